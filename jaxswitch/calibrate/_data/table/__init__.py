"""Reading observations from tables as people save them."""

from .read import read_columns, read_table

__all__ = ["read_columns", "read_table"]
