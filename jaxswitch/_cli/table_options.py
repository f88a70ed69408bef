"""The arguments that name a data file and its columns."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._util.files import printable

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
        action="append",
        metavar="COL",
        help="the column of measurements; repeat the flag for a vector state",
    )
    add(
        "--time",
        metavar="COL",
        help="the column of times; dates are counted in days (default: rows are one unit apart)",
    )
    add(
        "--id",
        metavar="COL",
        help="the column that names the individual (default: one series, or "
        "with --wide, one individual a row)",
    )
    add(
        "--wide",
        action="append",
        metavar="COL=TIME",
        help="in place of --value and --time, for a table with a row for each individual: a "
        "visit's column and its time; repeat the flag, or give a list such as d5=5,d30=30",
    )
    add(
        "--partial",
        action="store_true",
        help="keep a row that has only some of the --value columns",
    )
    add(
        "--not-missing",
        action="append",
        metavar="TEXT",
        help="a word such as NA that names an individual or a group, or COL=TEXT for one column; "
        "may be repeated",
    )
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


def read(args: argparse.Namespace, covariates: Sequence[str] = ()) -> "Observations":
    """Read the table, and say on stderr what was left out."""
    # The other commands have to work without the calibrate extra.
    from ..calibrate import read_table

    _check_columns(args)
    data = read_table(
        args.file,
        value=args.value[0] if args.value and len(args.value) == 1 else args.value,
        time=args.time,
        id=args.id,
        covariates=covariates,
        wide=_visits(args.wide) if args.wide else None,
        partial=args.partial,
        date_order=args.date_order,
        not_missing=args.not_missing or (),
        **format_of(args),
    )
    note_sheet(data._sheet)
    note_left_out(data.left_out, len(data), "entries" if args.wide else "rows")
    if data.origin is not None:
        origin = str(data.origin.astype("datetime64[s]")).removesuffix("T00:00:00")
        note(f"the dates in '{data.names[0]}' are counted in days from {origin}.")
    return data


def _check_columns(args: argparse.Namespace) -> None:
    if not args.wide and not args.value:
        raise ValueError(
            "Name the column of measurements with --value COL, or the column of each visit with "
            "--wide COL=TIME."
        )
    if args.wide and (args.value or args.time is not None):
        raise ValueError("--wide gives both the values and their times. Drop --value and --time.")
    if args.wide and args.partial:
        raise ValueError("Drop --partial: --wide keeps every visit that was measured.")


def _visits(flags: Sequence[str]) -> dict[str, float]:
    """The time of each column. A name may hold commas, so only one after "=number" ends an item."""
    visits = {}
    for flag in flags:
        if re.search(r"=\s*[-+]?\d+,\d+\s*(,|$)", flag):
            raise ValueError(f"--wide '{printable(flag)}': write times with a decimal point.")
        items = re.findall(r"(.+?=\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*(?=,|$)|.+),?", flag, re.DOTALL)
        for item in items or [flag]:
            name, _, text = (part.strip() for part in item.rpartition("="))
            try:
                time = float(text)
            except ValueError:
                time = math.nan
            if not name or not math.isfinite(time):
                raise ValueError(
                    f"--wide takes a column and its time as a number, as in --wide TL_d5=5, not "
                    f"'{printable(item)}'."
                )
            if name in visits:
                raise ValueError(f"--wide names the column '{printable(name)}' twice.")
            visits[name] = time
    return visits


def note_sheet(sheet: str | None) -> None:
    if sheet is not None:
        note(f"read the sheet '{sheet}'.")


def note_left_out(left_out: dict[str, int], kept: int, unit: str = "rows") -> None:
    if count := sum(left_out.values()):
        reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in left_out.items())
        note(f"left out {count:,} of {count + kept:,} {unit} ({reasons}).")


def note(message: str) -> None:
    print(f"jaxswitch: note: {printable(message)}", file=sys.stderr)
