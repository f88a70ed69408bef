"""Barriers: stop conditions and bounds, which a path can meet between its mesh points."""
