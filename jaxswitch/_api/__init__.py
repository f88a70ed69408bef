"""`solve`, `simulate` and `choose_mesh`, and the checks on their arguments."""
