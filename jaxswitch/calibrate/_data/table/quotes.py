"""Splitting text into rows of cells, where not every quote is one that the csv module expects."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence

from .cells import MISSING, WORDS, Row, Text
from .header import is_numeric

SEPARATORS = ",;\t| "
_QUOTED = re.compile(r'(?<![^,;\t| \n])"(?:[^"]++|"")*+"(?![^,;\t| \n])')
_QUOTED_WORD = re.compile(f'"({"|".join(sorted(WORDS))})"', re.IGNORECASE)


def with_doubled_quotes(text: str) -> str:
    r"""The text with "" for the \" of R's write.table, where that pairs up the quotes.

    R does not escape a backslash, so the csv module's escapechar would misread "C:\data\". Of all
    the ways to read the quotes, this takes the one that leaves the fewest stray.
    """
    if '\\"' not in text or not (stray := _QUOTED.sub("", text).count('"')):
        return text
    readings = [(stray, ()), *(_reading(text, x) for x in SEPARATORS if x in text)]
    escapes = min(readings, key=lambda found: found[0])[1]
    cuts = [len(text)]
    while escapes:
        place, escapes = escapes
        cuts.append(place)
    return '"'.join(text[a + 1 : b] for a, b in itertools.pairwise([-1, *reversed(cuts)]))


def _reading(text: str, separator: str) -> tuple[float, tuple]:
    """How many quotes are stray, and the backslashes that escape one, as a linked list."""
    ends, never = ("", "\n", separator), (math.inf, ())
    outside, inside = (0.0, ()), never  # The best so far that ends outside a cell, and in one.
    for i in (match.start() for match in re.finditer('"', text)):
        before, after = text[i - 1 : i], text[i + 1 : i + 2]
        opened = outside if before in ends else never
        escaped = (inside[0], (i - 1, inside[1])) if before == "\\" else never
        closed, stray = inside if after in ends else never, (outside[0] + 1, outside[1])
        outside = closed if closed[0] <= stray[0] else stray
        inside = escaped if escaped[0] < opened[0] else opened
    return outside


def lines_of(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")


def split_rows(content: bytes, separator: str, wanted: Sequence[int] = ()) -> Iterator[Row]:
    """The rows of a text. A ditto mark in one of the `wanted` columns is an error."""
    # Spaces alone must not pass for the "" that marks a missing value.
    source = ("\n" if line.isspace() else line for line in lines_of(content))
    if separator == " ":
        source = (line.strip().replace("\t", " ") + "\n" for line in source)
    lines: list[str] = []
    recorded = (lines.append(line) or line for line in source)
    reader = csv.reader(recorded, delimiter=separator, skipinitialspace=True)
    number, width, reach = 1, 0, max(wanted, default=-1) + 1
    while True:
        lines.clear()
        try:
            if (cells := next(reader, None)) is None:
                return
            if len(lines) > 1 or len(cells) != width:
                _check(cells, lines, separator, width)
                joined = len(cells) < width and any(separator in cell for cell in cells[:reach])
                if joined and len(lines) == 1 and _is_malformed(lines, separator):
                    raise csv.Error("a quote joins its cells")
        except csv.Error as error:
            # Many programs write tab-separated text with no quoting, so a quote is just text.
            if separator != "\t" or not any("\t" in line and '"' in line for line in lines):
                raise ValueError(
                    f'Row {number} cannot be read: {error}. Look for a quote (") that is not '
                    "closed."
                ) from None
            yield from (_unquoted(number + i, line, wanted) for i, line in enumerate(lines))
        else:
            has_word = '"' in lines[0] and _QUOTED_WORD.search("".join(lines))
            yield number, _with_text_marked(cells, lines, separator) if has_word else cells
            width = len(cells) or width
        number += len(lines)


def _check(cells: Sequence[str], lines: Sequence[str], separator: str, width: int) -> None:
    """Raise if a pair of quotes has joined cells or rows. `width` is that of the row above."""
    if separator == "\t" and width > 1 and all(line.count("\t") == width - 1 for line in lines):
        lone = any(cell.strip() == '"' for line in lines for cell in line.split("\t"))
        if lone or len(lines) > 1:
            raise csv.Error("a quote joins its cells")
    if len(lines) == 1:
        return
    long = [cell for cell in cells if "\n" in cell]
    wide = [
        cell
        for cell in long
        if cell.count(separator) >= len(cells) - 1
        and any(map(is_numeric, re.split(f"[\n{separator}]", cell)))
    ]
    # Any one sign also occurs in an honest note of several lines.
    signs = bool(wide) + _is_malformed(lines, separator) + _holds_rows(cells, separator, width)
    if signs > 1 or any(cell.lstrip(" ")[0] in ("\n", separator) for cell in wide):
        raise csv.Error("it runs on into the next rows")


def _is_malformed(lines: Sequence[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _holds_rows(cells: Sequence[str], separator: str, width: int) -> bool:
    """Whether several of a row's lines, without their quotes, have numbers where the row has."""
    numeric = [i for i, cell in enumerate(cells) if "\n" not in cell and is_numeric(cell)]
    bare = (cell if "\n" in cell else cell.replace(separator, "") for cell in cells)
    first, *rest = (line.split(separator) for line in separator.join(bare).split("\n"))
    rows = [
        line
        for line in [first, *(line for line in rest if len(line) <= max(len(cells), width))]
        if len(line) > max(numeric, default=len(line))
        and any(is_numeric(line[i]) for i in numeric)
        and all(is_numeric(line[i]) or line[i].strip().lower() in MISSING for i in numeric)
    ]
    return len(rows) > 1


def _unquoted(number: int, line: str, wanted: Sequence[int]) -> Row:
    cells = [cell.strip() for cell in line.split("\t")] if line.strip() else []
    for index in wanted:
        if cells[index : index + 1] == ['"']:
            raise ValueError(
                f'Row {number} has a ditto mark (") in column {index + 1}. Write out what it '
                "stands for."
            )
    return number, [c[1:-1].replace('""', '"') if _QUOTED.fullmatch(c) else c for c in cells]


def _with_text_marked(cells: list[str], lines: Sequence[str], separator: str) -> list[str]:
    """R quotes the text "NA", and not a missing value. Where all is quoted, that says nothing."""
    if not re.search(r"\d", _QUOTED.sub("", "".join(lines))):
        return cells
    # The csv module does not tell which cells were quoted, so they are changed and read again.
    changed = (_QUOTED_WORD.sub(r'"\1!"', line) for line in lines)
    again = next(csv.reader(changed, delimiter=separator, skipinitialspace=True))
    return [Text(c) if other == f"{c}!" else c for c, other in zip(cells, again, strict=True)]
