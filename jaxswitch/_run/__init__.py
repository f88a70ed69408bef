"""The front door: argument checks, `solve` and `simulate`, and what they return."""
