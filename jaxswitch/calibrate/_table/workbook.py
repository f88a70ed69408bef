"""Tables in Excel workbooks."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import openpyxl

from .body import collect
from .cells import Row, Table, listed, option, quoted, shown
from .header import Header, find_header, has_all, positions
from .source import UNSUPPORTED, check_size


def read_workbook(data: bytes, wanted: Sequence[Any], sheet: str | None) -> Table:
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
            chosen, header = _choose(book.worksheets, wanted, sheet)
            indices = positions(header.names, wanted, f" That is sheet {quoted(chosen.title)}.")
            rows = (row for row in _rows(chosen) if row[0] > header.row)
            columns, left_out = collect(rows, header, indices)
    return Table(columns, [cell for row in header.below for cell in row], left_out=left_out)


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


def _choose(sheets: Sequence[Any], wanted: Sequence[Any], name: str | None) -> tuple[Any, Header]:
    """The named sheet, or the only one that has the wanted columns."""
    if name is not None:
        titles = [sheet.title for sheet in sheets]
        sheets = [s for s in sheets if s.title.strip().casefold() == str(name).strip().casefold()]
        if not sheets:
            raise ValueError(f"There is no sheet {quoted(name)}. The sheets are {listed(titles)}.")
    found = [(sheet, header) for sheet in sheets if (header := find_header(_rows(sheet), wanted))]
    if not found:
        raise ValueError(f"The {'workbook' if name is None else 'sheet'} is empty.")
    titles = [sheet.title for sheet, header in found if has_all(header, wanted)]
    if len(titles) > 1:
        raise ValueError(
            f"Several sheets have these columns: {listed(titles)}. Choose one, as in "
            f"{option('sheet', shown(titles[0]))}."
        )
    return max(found, key=lambda pair: pair[1].matches)
