"""The translation of each primitive. Importing this package fills `translate.RULES`."""

from . import control, elementwise, indexing, linear_algebra, random, reductions

__all__ = ["control", "elementwise", "indexing", "linear_algebra", "random", "reductions"]
