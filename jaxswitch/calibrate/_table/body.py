"""Telling the rows of data from the other rows under a header."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

from .cells import MISSING, Column, Row
from .header import Header, filled, is_numeric
from .source import check_size

_SUMMARIES = frozenset(
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"]
    + ["mean", "average", "median", "sd", "std", "stdev"]
)


def collect(
    rows: Iterable[Row], header: Header, indices: Sequence[int]
) -> tuple[list[Column], dict[str, int]]:
    """The cells of the wanted columns, and a count of the rows that are not data."""
    width, pick = max(indices) + 1, itemgetter(*indices, 0)
    numbers: list[int] = []
    picked: list[tuple[Any, ...]] = []
    summaries: list[tuple[int, str]] = []
    left_out: Counter[str] = Counter()
    empty = 0
    for number, cells in rows:
        first = str(cells[0]).strip() if cells else ""
        first = first or next((str(cell).strip() for cell in filled(cells)), "")
        # A lone "" is how CSV writers tell a missing value from an empty line.
        if (not first and not (len(header.cells) == 1 and cells == [""])) or first == "```":
            empty += 1
            check_size(rows=empty)
        elif cells == header.cells:
            left_out["repeated header"] += 1
        elif not numbers and _is_units(cells, header, indices):
            left_out["units row"] += 1
        else:
            if empty and numbers:
                left_out["empty row"] += empty
            empty = 0
            if (label := first.lower().rstrip(":")) in _SUMMARIES:
                summaries.append((len(numbers), label))
            numbers.append(number)
            picked.append(pick(cells if len(cells) >= width else [*cells, *[""] * width]))
    totals = _closing_summaries(summaries, picked)
    if count := len(numbers[totals]):
        left_out["summary row"] = count
        del numbers[totals], picked[totals]
    columns = [
        Column(header.names[index], list(map(itemgetter(i), picked)), numbers)
        for i, index in enumerate(indices)
    ]
    return columns, dict(left_out)


def _is_units(cells: Sequence[Any], header: Header, indices: Sequence[int]) -> bool:
    """Whether a row has only words, where the rows below have numbers."""
    if any(map(is_numeric, filled(cells))):
        return False
    words = [
        cell.strip()
        for i, cell in enumerate(cells)
        if cell.strip().lower() not in MISSING
        and any(i < len(row) and is_numeric(row[i]) for row in header.below)
        and (i in indices or not re.search(r"\d", cell))
    ]
    if any(re.fullmatch(r"\(\D.*\)|\[\D.*\]", word) for word in words):
        return True
    # One bare word could as well be a bad cell, which has to be reported.
    return sum(not re.search(r"\d", word) for word in words) > 1


def _closing_summaries(summaries: list[tuple[int, str]], picked: list[tuple[Any, ...]]) -> slice:
    """The totals below the data and above any notes. A label that recurs is a name."""
    end = len(picked)
    labels, uses = dict(summaries), Counter(label for _, label in summaries)
    while end and end - 1 not in labels and not any(map(is_numeric, picked[end - 1])):
        end -= 1
    start = end
    while start - 1 in labels and uses[labels[start - 1]] == 1:
        start -= 1
    # Without a mean or a total above it, SD may be someone's initials.
    return slice(start + (start < end and labels[start] == "sd"), end)
