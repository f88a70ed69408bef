"""From a file or a DataFrame to observations."""

import dataclasses
import datetime
import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from ..observations import Observations
from .cells import Column, Table, option, quoted, shown, warn
from .dates import (
    ORDERS,
    are_compact_dates,
    are_durations,
    parse_dates,
    parse_durations,
    warn_of_lookalikes,
)
from .delimited import read_delimited
from .header import positions, present
from .ids import parse_ids
from .missing import warn_of_codes, without_missing
from .numbers import is_number, parse_numbers
from .source import read_bytes


def read_table(
    path: "str | os.PathLike | pd.DataFrame",
    *,
    value: str | Sequence[str],
    time: str | None = None,
    id: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read observations from a CSV, TSV, gzip or xlsx file, or from a DataFrame.

    The format, separator, header row, decimal mark and order of dates are taken from the content.
    Where it leaves one open, the error names the keyword that settles it. A file may have up to
    10 million rows, and 500 MB after decompression.

    ```python
    from pathlib import Path
    from jaxswitch import calibrate

    Path("birds.csv").write_text("Bird;Day;TL\\nA;30;5,8\\nA;5;6,1\\nB;5;NA\\n")
    data = calibrate.read_table("birds.csv", value="tl", time="day", id="bird")
    assert data.values.tolist() == [6.1, 5.8] and data.left_out == {"missing value": 1}
    ```

    Args:
        path: A local file, or a DataFrame.
        value: The column of measurements, or a list of columns for a vector state. Names match
            whatever their case and spacing.
        time: The column of times: numbers, or dates, which are counted in days from the
            earliest. Without it, each individual's rows are one unit apart.
        id: The column that names the individual. Without it, the rows are one series.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        decimal: The decimal mark in numbers such as 1,234.
        missing: More cells that stand for a missing value, such as -999. "length=0" applies
            to that column only.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
        sheet: The name of a workbook's sheet.

    Raises:
        ValueError: The table is ambiguous or too large, or has a bad cell or no such column.
        OSError: The file cannot be opened.
    """
    if date_order not in (None, *ORDERS):
        raise ValueError(f"{quoted(date_order)} is no order: use {option('date_order', *ORDERS)}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"{quoted(decimal)} is no decimal mark: use {option('decimal', *'.,')}.")
    values = _as_list(value)
    if not values:
        raise ValueError("value must name at least one column.")
    wanted = [*values, *(name for name in (time, id) if name is not None)]
    table = _load(path, wanted, len(values), encoding, sheet)
    if not table.columns[0].cells:
        raise ValueError("There are no observations: the table has column names but no rows.")

    columns = without_missing(table.columns, len(values), _as_list(missing))
    if id is not None:
        # An id such as 1.2 is no evidence for a decimal point.
        labels = table.columns[-1].cells[:100]
        table = dataclasses.replace(table, context=[c for c in table.context if c not in labels])
    measured = columns[: len(values)]
    y = np.column_stack([parse_numbers(column, table, decimal) for column in measured])
    for column, numbers in zip(measured, y.T, strict=True):
        warn_of_codes(column, numbers)
    ids = None if id is None else parse_ids(columns[-1], table.guessed_encoding)
    if time is None:
        times, time_name = _row_times(len(y), ids, table), "time"
        _warn_of_total(measured[0], y[:, 0])
    else:
        clock = _without_notes(columns[len(values)], y)
        times, time_name = _parse_times(clock, table, decimal, date_order), clock.name

    names = (time_name, [column.name for column in measured])
    data = Observations(times, y[:, 0] if np.ndim(value) == 0 else y, ids, names=names)
    data.left_out.update(table.left_out)
    return data


def read_columns(
    path: str | os.PathLike,
    known: list[str],
    *,
    decimal: str | None,
    missing: Sequence[str],
    encoding: str | None,
    sheet: str | None,
) -> tuple[dict[str, Float[np.ndarray, " rows"]], Table]:
    """The numbers in the columns that have `known` names. Every row must have them all."""
    table, found = _load(path, known, len(known), encoding, sheet, some=True), {}
    for column in without_missing(table.columns, len(known), missing):
        if not column.cells:
            raise ValueError("The table has column names but no rows.")
        numbers = parse_numbers(column, table, decimal)
        for row in np.flatnonzero(np.isnan(numbers))[:1]:
            raise ValueError(
                f"Row {shown(column.rows[row])}, column {quoted(column.name)} has no value. Fill "
                "it in, or remove the row."
            )
        warn_of_codes(column, numbers)
        found[present([column.name], known)[0]] = numbers
    return found, table


def _as_list(items: Any) -> list[Any]:
    return [items] if np.ndim(items) == 0 else list(items)


def _load(
    path: Any,
    wanted: list[Any],
    values: int,
    encoding: str | None,
    sheet: str | None,
    some: bool = False,
) -> Table:
    if isinstance(path, pd.DataFrame):
        return _from_frame(path, wanted)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"read_table takes a path or a DataFrame, not {type(path).__name__}.")
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        # Importing openpyxl takes longer than reading most CSV files.
        from .workbook import read_workbook

        return read_workbook(data, wanted, values, sheet, some)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "The file is an old .xls workbook, or has a password. Save it as plain xlsx or CSV."
        )
    if sheet is not None:
        raise ValueError("The file is not a workbook, so it has no sheets. Drop sheet (--sheet).")
    return read_delimited(data, wanted, encoding, some)


def _from_frame(frame: pd.DataFrame, wanted: list[Any]) -> Table:
    series: list[Any] = [frame.iloc[:, i] for i in range(frame.shape[1])]
    series += [
        frame.index.get_level_values(level)
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    names = [str(column.name).strip() for column in series]
    columns = []
    for index in positions(names, wanted):
        column = pd.Series(series[index])
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        cells = column.astype(object).where(column.notna(), None).tolist()
        if column.dtype == object:
            # A list cannot be hashed, and as text it is reported like any other bad cell.
            cells = [cell if isinstance(cell, Hashable) else str(cell) for cell in cells]
        columns.append(Column(names[index], cells, frame.index))
    return Table(columns, [cell for column in columns for cell in column.cells[:50]])


def _without_notes(clock: Column, y: Float[np.ndarray, "rows d"]) -> Column:
    """The times, without any words in the closing rows that have no values: those are notes."""
    present = np.flatnonzero(~np.isnan(y).all(axis=1))
    end = present[-1] + 1 if len(present) else 0
    notes = [None if re.search(r"[^\W\d]{2}", str(cell)) else cell for cell in clock.cells[end:]]
    return Column(clock.name, clock.cells[:end] + notes, clock.rows)


def _parse_times(
    column: Column, table: Table, decimal: str | None, date_order: str | None
) -> Shaped[np.ndarray, " rows"]:
    if isinstance(next(filter(None, column.cells), None), datetime.date | datetime.timedelta):
        native = pd.Series(column.cells)
        if native.dtype.kind in "mM":
            return native.to_numpy()
    top = column.distinct()[:1000]
    if are_durations(top):
        return parse_durations(column)
    if date_order and top and all(re.fullmatch(r"\d{6}", str(cell)) for cell in top):
        return parse_dates(column, date_order)
    # The majority decides, so that an error names the odd cell and not the sound ones.
    votes = Counter(is_number(cell) for cell in top if re.search(r"\d", str(cell)))
    if votes and (not votes.most_common(1)[0][0] or are_compact_dates(top)):
        return parse_dates(column, date_order)
    warn_of_lookalikes(top)
    times = parse_numbers(column, table, decimal)
    warn_of_codes(column, times)
    return times


def _warn_of_total(column: Column, y: Float[np.ndarray, " rows"]) -> None:
    """With no time column to lack, a closing total that has no label passes for a value."""
    rows = np.flatnonzero(y > 0)
    with np.errstate(over="ignore"):
        if len(rows) > 4 and np.isclose(y[rows[-1]], np.nansum(y[: rows[-1]]), rtol=1e-6, atol=0):
            row = shown(column.rows[rows[-1]])
            warn(f"Row {row} holds the sum of the values above it. If it is a total, remove it.")


def _row_times(
    rows: int, ids: Shaped[np.ndarray, " rows"] | None, table: Table
) -> Shaped[np.ndarray, " rows"]:
    if "empty row" in table.left_out and len(table.columns) == 1 and table.separator is None:
        warn(
            "Empty rows among the values were skipped and take up no time. If one stands for a "
            "missing value, write NA in it."
        )
    if ids is None:
        return np.arange(rows)
    codes = pd.factorize(ids)[0]
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()
