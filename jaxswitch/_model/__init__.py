"""The equation: its coefficients, its chain and its bounds."""
