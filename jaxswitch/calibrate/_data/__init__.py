"""Measurements: reading them, checking them and laying them out."""
