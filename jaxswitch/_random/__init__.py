"""Random numbers: addressed draws, Brownian increments, and whole Brownian paths."""
