"""Formulas that no spreadsheet has calculated, in workbooks that programs wrote."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import iterparse

from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.xml.constants import SHEET_MAIN_NS

from .cells import Column, Row, warn
from .xlsx import damage_reported

_ROW, _FORMULA, _VALUE = (f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "f", "v"))
_FIX = "Open the workbook in a spreadsheet, recalculate it and save it again."
# Stands in a cell until it is known whether its row is data, and not a total.
_UNCALCULATED = object()


class Formulas:
    """The rows of the formulas in the wanted columns whose stored results cannot be trusted."""

    def __init__(self, xml: bytes, indices: Sequence[int], awaited: bool) -> None:
        results: dict[int, dict[int, str | None]] = {index: {} for index in indices}
        with damage_reported():
            for row, index, result in _results(xml, indices):
                results[index][row] = result
        self.absent: dict[int, set[int]] = {}
        self.doubtful: dict[int, set[int]] = {}
        for index, stored in results.items():
            # XlsxWriter and others store 0 for a result that they were not given.
            zeros = {row for row, result in stored.items() if result == "0"}
            empty = {row for row, result in stored.items() if result == ""}
            self.absent[index] = {row for row, result in stored.items() if result is None}
            has_results = len(zeros) + len(empty) + len(self.absent[index]) < len(stored)
            if awaited and not has_results:
                self.absent[index] |= zeros | empty
            elif awaited or len(zeros) == len(stored) > 1:
                self.doubtful[index] = zeros

    def marked(self, rows: Iterable[Row]) -> Iterator[Row]:
        affected = {index: numbers for index, numbers in self.absent.items() if numbers}
        for number, cells in rows:
            for index, numbers in affected.items():
                if number in numbers:
                    cells = [*cells, *[""] * (index + 1 - len(cells))]
                    cells[index] = _UNCALCULATED
            yield number, cells

    def checked(self, column: Column, index: int) -> Column:
        """The column with its marked cells missing, and a warning if there are any."""
        letter = get_column_letter(index + 1)
        if zeros := self.doubtful.get(index, set()).intersection(column.rows):
            warn(
                f"Formulas such as the one in cell {letter}{min(zeros)} were read as 0, but may "
                f"never have been calculated. {_FIX}"
            )
        if not self.absent[index] or _UNCALCULATED not in column.cells:
            return column
        cell = f"{letter}{column.rows[column.cells.index(_UNCALCULATED)]}"
        problem = f"Formulas such as the one in cell {cell} were never calculated"
        cells = ["" if cell is _UNCALCULATED else cell for cell in column.cells]
        if all(cell == "" for cell in cells):
            raise ValueError(f"{problem}, so they have no saved value. {_FIX}")
        warn(f"{problem}. With no saved value, they were taken as missing. {_FIX}")
        return Column(column.name, cells, column.rows)


def _results(xml: bytes, indices: Sequence[int]) -> Iterator[tuple[int, int, str | None]]:
    """The row, the column from 0 and the stored result of each cell that a formula fills."""
    if not re.search(rb"<(?:\w+:)?f[\s/>]", xml):
        return
    number = 0
    # An array formula is written in its first cell only. These are the last rows that it fills.
    arrays: dict[int, int] = {}
    for _, row in iterparse(io.BytesIO(xml)):
        if row.tag != _ROW:
            continue
        number, index = int(float(row.get("r", number + 1))), -1
        found: dict[int, str | None] = {}
        for cell in row:
            index = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if cell.get("r") else index + 1
            formula = cell.find(_FORMULA)
            if formula is not None and formula.get("t") in ("array", "dataTable"):
                bounds: Any = range_boundaries(formula.get("ref") or cell.attrib["r"])
                left, _, right, bottom = bounds
                arrays |= {i: bottom for i in indices if left <= i + 1 <= right}
            if index in indices and (formula is not None or number <= arrays.get(index, 0)):
                found[index] = _stored(cell)
        found = {i: None for i, bottom in arrays.items() if number <= bottom} | found
        yield from ((number, i, result) for i, result in found.items())
        row.clear()


def _stored(cell: Any) -> str | None:
    if cell.get("t") == "inlineStr":
        return "text"
    text = cell.findtext(_VALUE)
    if cell.get("t") == "str":
        # Empty text is a result, as of =IF(A1="", "", A1).
        return text
    if not text:
        return None
    if cell.get("t", "n") != "n":
        return "text"
    return "0" if float(text) == 0 else text
