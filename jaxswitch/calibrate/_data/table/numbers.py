"""Numbers written with either decimal mark, and with or without thousands separators."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from .cells import Column, Table, option, warn

_OTHER = {".": ",", ",": "."}
# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("−–－＋．，\xa0\u202f\u2009’", "---+.,   '")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    ).fullmatch
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
_CHOOSE = f"Give the decimal mark with {option('decimal', '.', ',')}."
IF_MISSING = f"Correct it, or declare it a missing value with {option('missing', 'TEXT')}."


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return hasattr(cell, "__float__")
    return any(matches(_plain(cell)) for matches in _NUMBER.values())


def parse_numbers(column: Column, table: Table, decimal: str | None) -> Float[np.ndarray, " rows"]:
    """The column's numbers, with NaN where they are missing."""
    if (plain := _plain_numbers(column.cells, decimal)) is not None:
        return plain
    cells = column.distinct()
    texts = {cell: _plain(cell) for cell in cells if isinstance(cell, str)}
    mark = decimal or _decimal_mark(column, texts, table)
    matches, other = _NUMBER[mark], _OTHER[mark]
    parsed = {}
    for cell in cells:
        text = texts.get(cell)
        if text is not None and matches(text):
            bare = text.replace(other, "").replace(" ", "").replace("'", "")
            parsed[cell] = float(bare.replace(",", "."))
        elif text is None and is_number(cell) and not isinstance(cell, complex):
            # float() raises on an integer that is too large, but not on its text.
            parsed[cell] = float(str(cell) if type(cell) is int else cell)
        elif text is not None and is_number(cell):
            source = "was asked for" if decimal else "the other cells use"
            raise column.error(cell, f"does not have the decimal mark '{mark}' that {source}.")
        else:
            raise column.error(cell, f"is not a number. {IF_MISSING}")
        if math.isinf(parsed[cell]):
            raise column.error(cell, f"is not finite. {IF_MISSING}")
    return column.mapped(parsed, np.float64)


def _plain_numbers(cells: list[Any], decimal: str | None) -> Float[np.ndarray, " rows"] | None:
    """The usual column in bulk: floats alone, or text with one mark that is surely decimal."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {str}:
        texts = list(filter(None, cells))
        joined = "".join(texts)
        mark = decimal or ("," if "," in joined else ".")
        if re.search(rf"[^-+{mark}0-9eE]", joined):
            return None
        marked = (text for text in texts if mark in text)
        if not decimal and any(map(_EITHER, texts)) and all(map(_EITHER, marked)):
            return None
        if mark == ",":
            cells = [cell and cell.replace(",", ".") for cell in cells]
    elif not kinds <= {int, float}:
        return None
    try:
        numbers = np.array(cells, dtype=object).astype(np.float64)
    except (ValueError, OverflowError):
        return None
    return None if np.isinf(numbers).any() else numbers


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def _marks_shown(texts: Iterable[str]) -> list[str]:
    """The decimal mark of each number that can be read in one way only."""
    point, comma = _NUMBER["."], _NUMBER[","]
    return [
        "." if by_point else ","
        for text in texts
        if (by_point := point(text) is not None) != (comma(text) is not None)
    ]


def _decimal_mark(column: Column, texts: dict[str, str], table: Table) -> str:
    """The mark that the column shows, or else the one that the table around it shows."""
    unclear = [cell for cell, text in texts.items() if _EITHER(text)]
    if not unclear and not any("," in text or text.count(".") > 1 for text in texts.values()):
        return "."
    if marks := _marks_shown(texts.values()):
        mark = max(_OTHER, key=marks.count)
        other = _OTHER[mark]
        # Among 0.594 and 0.74, a lone 1,234 is more likely a slip than a thousand.
        grouped = [cell for cell, text in texts.items() if other in text and _NUMBER[mark](text)]
        if grouped and all(_EITHER(texts[cell]) for cell in grouped):
            raise _ambiguous(column, grouped[0])
        return mark
    if not unclear:
        return "."

    used = {texts[cell][-4] for cell in unclear}
    around = set(_marks_shown(_plain(c.strip()) for c in table.context if isinstance(c, str)))
    customary = {",": {"."}, ";": {","}}.get(table.separator or "", set())
    # A column with 4500 in it does not separate thousands.
    ungrouped = any(re.fullmatch(r"[-+]?\d{4,}", text) for text in texts.values())
    if len(used) == 1:
        if ungrouped or around == used:
            return used.pop()
        if len(around) == 1 and around == customary:
            return around.pop()
        if used == {"."} and table.separator == ",":
            return "."
        if used == {"."} and not around and table.separator != ";":
            reading = "was read with a decimal point. If the point separates thousands, pass"
            warn(str(column.error(unclear[0], f"{reading} {option('decimal', ',')}.")))
            return "."
    raise _ambiguous(column, unclear[0])


def _ambiguous(column: Column, cell: str) -> ValueError:
    return column.error(cell, f"may have a decimal mark or a thousands separator. {_CHOOSE}")
