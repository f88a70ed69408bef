"""How many paths run at once."""
