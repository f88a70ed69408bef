"""One path: its inputs, its state, the loop, and what the loop calls."""
