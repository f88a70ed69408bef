"""Tables in text: CSV, TSV and their relatives."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, islice
from typing import Any

from .body import collect
from .cells import Row, Table, option
from .header import (
    SEARCHED_ROWS,
    Header,
    Wanted,
    filled,
    find_header,
    has_all,
    is_comment,
)
from .quotes import SEPARATORS, lines_of, split_rows, with_doubled_quotes
from .source import UNSUPPORTED, check_size, decode

_NAME_THE_ENCODING = f"name its encoding, as in {option('encoding', 'cp1251')}."


def read_delimited(data: bytes, wanted: Wanted, encoding: str | None) -> Table:
    text, guessed = decode(data, encoding)
    if re.match(r'\s*(<[!?]|<html|<table|[\[{][\s\[{]*"[^"\n]*"\s*:)', text, re.IGNORECASE):
        raise ValueError(UNSUPPORTED)
    check_size(rows=text.count("\n") - 1)
    # StringIO would hold four bytes for each character.
    content = with_doubled_quotes(text).encode(errors="replace")
    separator, header = _layout(content, wanted.names)
    advice = f" The file is not UTF-8: if those look wrong, {_NAME_THE_ENCODING}" if guessed else ""
    if not header.below and any("\n" in name for name in header.names):
        advice += f' Look for a quote (") in row {header.row} that is not closed.'
    indices = wanted.positions(header.names, advice)
    rows = dropwhile(lambda row: row[0] <= header.row, split_rows(content, separator, indices))
    columns, left_out = collect(_aligned(rows, header, separator), header, indices, may_shift=True)
    context = [cell for row in header.below for cell in row]
    # One column shows no separator, so it says nothing about the decimal mark.
    separator = separator if len(header.cells) > 1 else None
    return Table(columns, context, separator, left_out, guessed, header.names)


def _layout(content: bytes, wanted: Sequence[Any]) -> tuple[str, Header]:
    """The separator under which the wanted names head a table, and that header."""
    declared = re.match(rb'"?sep=([,;\t| ])"?\n', content, re.IGNORECASE)
    options = []
    for separator in declared[1].decode() if declared else SEPARATORS:
        top: list[Row] = []
        # A fault further down is reported when the table is read with the right separator.
        with suppress(ValueError):
            top.extend(islice(split_rows(content, separator), bool(declared), SEARCHED_ROWS))
        if header := find_header(top, wanted):
            if separator == " " and header.cells[0] == "#":
                # NumPy's savetxt writes the names as a comment.
                header = header._replace(cells=header.cells[1:])
            if _has_row_names(content, header):
                header = header._replace(cells=["", *header.cells], fits=True)
            width = len(header.cells)
            even = 2 * sum(len(row) - width in (0, 1) for row in header.below) > len(header.below)
            # Spaces also occur inside names and cells, so they separate only as a last resort.
            if separator != " " or even or declared:
                complete = has_all(header, wanted)
                split = width > 1 and even and (separator != " " or not _has_separators(header))
                rank = (header.matches, complete and header.fits, split, separator != " ", width)
                options.append((rank, separator, header))
    if not options:
        for _ in split_rows(content, ","):
            pass
        raise ValueError("The file is empty.")
    return max(options, key=lambda found: found[0])[1:]


def _has_separators(header: Header) -> bool:
    return any(mark in name for name in header.names for mark in SEPARATORS)


def _has_row_names(content: bytes, header: Header) -> bool:
    """Whether R's write.table began each row with a quoted name that has no header."""
    if not header.below or any(len(row) != len(header.cells) + 1 for row in header.below):
        return False
    lines = list(islice(lines_of(content), header.row - 1, header.row + 1))
    return all(line.startswith('"') for line in lines) and all(row[-1] for row in header.below)


def _aligned(rows: Iterable[Row], header: Header, separator: str) -> Iterator[Row]:
    """The rows, as long as their cells lie under the right names."""
    width = len(header.cells)
    # Some programs end each row, but not the header, with a separator.
    padded = min(map(len, header.below), default=width)
    for row in rows:
        number, cells = row
        if len(cells) != width and filled(cells) and not _is_remark(cells, header):
            if separator == " ":
                shifted = cells != ["```"]
            else:
                split_number = separator == "," and len(cells) > max(width, padded)
                shifted = split_number or bool(filled(cells[width:]))
            if shifted:
                raise ValueError(
                    f"Row {number} has {len(cells)} cells, but the header in row {header.row} has "
                    f"{width}. Name every column, write NA for a missing value, and put quotes "
                    f"around any cell that contains {separator!r}."
                )
        yield row


def _is_remark(cells: Sequence[str], header: Header) -> bool:
    return is_comment(cells) and header.has_comments
