"""Cells that stand for a missing value."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .cells import MISSING, Column, option, quoted, shown, warn
from .header import key

_USUAL_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, 999, 9999, 99999, 999999)


def without_missing(
    columns: Sequence[Column], values: int, declared: Sequence[Any]
) -> list[Column]:
    """The columns with their text trimmed, and None for each missing cell.

    The first `values` columns are measurements.
    """
    everywhere: set[str] = set()
    own: dict[str, set[str]] = {key(column.name): set() for column in columns}
    for item in map(str, declared):
        name, equals, code = item.rpartition("=")
        if equals and key(name) in own:
            own[key(name)].add(_code(code))
        else:
            everywhere.add(_code(item))

    # The 0 or 99 that marks a missing value may also be a real time or id.
    plausible = set(filter(str.isdecimal, everywhere))
    for column in columns[values:] if plausible else ():
        if hits := plausible.intersection(map(_code, column.distinct())):
            only = option("missing", shown(f"{columns[0].name}={min(hits)}"))
            warn(
                f"{quoted(min(hits))} was also taken as missing in column {quoted(column.name)}. "
                f"To apply it to one column, use {only}."
            )
    return [_without(column, everywhere | own[key(column.name)]) for column in columns]


def warn_of_codes(column: Column, numbers: Float[np.ndarray, " rows"]) -> None:
    """Warn about a number such as -999 that lies far from all the others."""
    coded = np.isin(numbers, _USUAL_CODES)
    others = numbers[~coded & ~np.isnan(numbers)]
    if len(others) < 2:
        return
    low, high = float(others.min()), float(others.max())
    far = (numbers < 0) & (low >= 0) | (np.abs(numbers) > 5 * max(-low, high))
    for row in np.flatnonzero(coded & far)[:1]:
        advice = f"If it stands for a missing value, pass {option('missing', f'{numbers[row]:g}')}."
        warn(str(column.error(column.cells[row], f"was read as a number. {advice}")))


def _without(column: Column, codes: set[str]) -> Column:
    trimmed = (cell.strip() if isinstance(cell, str) else cell for cell in column.cells)
    cells = [None if isinstance(c, str) and c.lower() in MISSING else c for c in trimmed]
    if codes:
        cells = [None if _code(cell) in codes else cell for cell in cells]
    return Column(column.name, cells, column.rows)


def _code(cell: Any) -> str:
    # -999 also has to match -999.0, -999,00 and -9.99e+02, but 1 must not match 1,000.
    text = str(cell).strip().lower().replace("−", "-")
    if re.fullmatch(r"-?\d[.,]\d+e\+?\d\d?", text):
        text = str(float(text.replace(",", ".")))
    number = re.fullmatch(r"(-?\d+)(?:\.|,(?!\d{3}$))(\d+)", text)
    return f"{number[1]}.{number[2].rstrip('0')}".rstrip(".") if number else text
