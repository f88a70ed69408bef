"""The arguments that name a data file and its columns."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from .._core.files import printable

if TYPE_CHECKING:
    from ..calibrate._data.observations import Observations


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a CSV, TSV, gzip or xlsx file (up to 10 million rows, 500 MB)"
    )
    group = parser.add_argument_group("reading the table")
    add = group.add_argument
    add(
        "--value",
        required=True,
        action="append",
        metavar="COL",
        help="the column of measurements; repeat the flag for a vector state",
    )
    add(
        "--time",
        metavar="COL",
        help="the column of times; dates are counted in days (default: rows are one unit apart)",
    )
    add("--id", metavar="COL", help="the column that names the individual (default: one series)")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read dates like 01/02/2024")
    add_format(group)


def add_format(group: Any) -> None:
    """The flags that say how any table is written."""
    add = group.add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="one more cell that stands for a missing value, such as -999, or COL=TEXT for one "
        "column; may be repeated",
    )
    add("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def format_of(args: argparse.Namespace) -> dict[str, Any]:
    missing = args.missing or ()
    return dict(decimal=args.decimal, missing=missing, encoding=args.encoding, sheet=args.sheet)


def read(args: argparse.Namespace) -> "Observations":
    """Read the table, and say on stderr what was left out."""
    # The other commands have to work without the calibrate extra.
    from ..calibrate._data.table import read_table

    data = read_table(
        args.file,
        value=args.value[0] if len(args.value) == 1 else args.value,
        time=args.time,
        id=args.id,
        date_order=args.date_order,
        **format_of(args),
    )
    note_left_out(data.left_out, len(data))
    if data.origin is not None:
        origin = str(data.origin.astype("datetime64[s]")).removesuffix("T00:00:00")
        note(f"the dates in '{data.names[0]}' are counted in days from {origin}.")
    return data


def note_left_out(left_out: dict[str, int], kept: int) -> None:
    if count := sum(left_out.values()):
        reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in left_out.items())
        note(f"left out {count:,} of {count + kept:,} rows ({reasons}).")


def note(message: str) -> None:
    print(f"jaxswitch: note: {printable(message)}", file=sys.stderr)
