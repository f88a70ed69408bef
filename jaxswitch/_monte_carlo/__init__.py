"""Quantities estimated from many paths: expectations, multilevel sums, convergence studies."""
