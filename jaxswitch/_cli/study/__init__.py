"""Kelly and O'Donovan's telomere study: its experiments, their exact answers, and its figures."""
