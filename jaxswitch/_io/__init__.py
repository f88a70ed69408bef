"""`Solution`, and its forms as text, tables and files."""
