"""Tables in Excel workbooks."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string

from .body import collect
from .cells import Row, Table, listed, option, quoted, shown, warn
from .header import Header, find_header, has_all, positions, present
from .source import UNSUPPORTED, check_size

_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,9}):[A-Z]{1,3}(\d{1,9})"')
# A formula that was calculated and gave empty text has the type "str".
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]{1,3})(\d+)"(?: s="\d+")?(?: t="n")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(
    data: bytes, wanted: Sequence[Any], values: int, sheet: str | None, some: bool
) -> Table:
    """As `read_delimited`. The first `values` columns are measurements."""
    with _damage_reported(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(UNSUPPORTED)
    # zipfile never unpacks more than a member declares.
    check_size(size=sum(member.file_size for member in members))
    with warnings.catch_warnings():
        # These concern styles and extensions, which do not change any cell.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _damage_reported():
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
        with contextlib.closing(book):
            chosen, header = _choose(book.worksheets, wanted, sheet, some)
            wanted = present(header.names, wanted) if some else wanted
            indices = positions(header.names, wanted, f" That is sheet {quoted(chosen.title)}.")
            # openpyxl keeps merged ranges and formulas only when it holds every cell in memory.
            with _damage_reported(), chosen._get_source() as source:
                xml = source.read()
            _check_formulas(xml, indices)
            rows = (row for row in _rows(chosen) if row[0] > header.row)
            rows = _filled_down(rows, _merged_ranges(xml), indices[values:])
            columns, left_out = collect(rows, header, indices, may_shift=False)
    return Table(
        columns,
        [cell for row in header.below for cell in row],
        left_out=left_out,
        names=header.names,
    )


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    # openpyxl lets through whatever its zip, XML and type conversions raise.
    except Exception as error:
        raise ValueError(f"The xlsx file is damaged or incomplete ({shown(error)}).") from None


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs declare a range that is too small, and openpyxl would cut the table to it.
    sheet.reset_dimensions()
    with _damage_reported():
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = list(values)
            while cells and cells[-1] is None:
                cells.pop()
            yield number, ["" if c is None else str(c) if type(c) is bool else c for c in cells]


def _merged_ranges(xml: bytes) -> dict[tuple[int, int], int]:
    """The last row of each merged range, by its first row and its column from 0."""
    return {
        (int(top), column_index_from_string(letters.decode()) - 1): int(bottom)
        for letters, top, bottom in _MERGED.findall(xml)
    }


def _check_formulas(xml: bytes, indices: Sequence[int]) -> None:
    for cell in _UNCALCULATED.finditer(xml) if b"</f>" in xml else ():
        if column_index_from_string(cell[1].decode()) - 1 in indices:
            warn(
                f"Formulas with no saved value, as in cell {(cell[1] + cell[2]).decode()}, were "
                "taken as missing. Open the workbook in a spreadsheet and save it again."
            )
            return


def _filled_down(
    rows: Iterable[Row], merged: dict[tuple[int, int], int], indices: Sequence[int]
) -> Iterator[Row]:
    """The rows, with an id or a time that is merged over several rows given to each of them."""
    spans: dict[int, tuple[int, Any]] = {}
    for number, cells in rows:
        for index in indices if merged and cells else ():
            cells = [*cells, *[""] * (index + 1 - len(cells))]
            if (number, index) in merged:
                spans[index] = merged[number, index], cells[index]
            elif index in spans and number <= spans[index][0]:
                cells[index] = spans[index][1]
        yield number, cells


def _choose(
    sheets: Sequence[Any], wanted: Sequence[Any], name: str | None, some: bool
) -> tuple[Any, Header]:
    """The named sheet, or the only one that has the wanted columns."""
    if name is not None:
        titles = [sheet.title for sheet in sheets]
        sheets = [s for s in sheets if s.title.strip().casefold() == str(name).strip().casefold()]
        if not sheets:
            raise ValueError(f"There is no sheet {quoted(name)}. The sheets are {listed(titles)}.")
    found = [(sheet, header) for sheet in sheets if (header := find_header(_rows(sheet), wanted))]
    if not found:
        raise ValueError(f"The {'workbook' if name is None else 'sheet'} is empty.")
    titles = [
        sheet.title
        for sheet, header in found
        if (header.matches if some else has_all(header, wanted))
    ]
    if len(titles) > 1:
        raise ValueError(
            f"Several sheets have these columns: {listed(titles)}. Choose one, as in "
            f"{option('sheet', shown(titles[0]))}."
        )
    return max(found, key=lambda pair: pair[1].matches)
