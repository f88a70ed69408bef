"""The names of individuals."""

import re
import unicodedata
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .cells import Column, option, quoted, warn

# 007 and 7 may be two birds, so only plainly written integers become numbers.
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:\.0)?").fullmatch


def parse_ids(column: Column, guessed_encoding: bool) -> Shaped[np.ndarray, " rows"]:
    """Integers if every id is one, so that text and spreadsheets sort alike; otherwise text."""
    names = {cell: unicodedata.normalize("NFC", str(cell)) for cell in column.distinct()}
    integers = {cell: int(match[1]) for cell, name in names.items() if (match := _INTEGER(name))}
    if len(integers) == len(names):
        return column.mapped(integers, object)

    if guessed_encoding and (odd := [name for name in names.values() if not name.isascii()]):
        warn(
            f"The file is not UTF-8, so ids such as {quoted(odd[0])} were read as Windows-1252. "
            f"If that is wrong, name the encoding, as in {option('encoding', 'cp1251')}."
        )
    seen: dict[str, Any] = {}
    for name in names.values():
        if (twin := seen.setdefault(name.casefold().replace(" ", "").lstrip("0"), name)) != name:
            warn(f"The ids {quoted(twin)} and {quoted(name)} are taken as different individuals.")
            break
    return column.mapped(names, object)
