"""The time of each row: from a column of numbers, dates or durations, or from the rows' order."""

import datetime
import re
from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .cells import Column, Table, warn
from .dates import (
    are_compact_dates,
    are_durations,
    parse_dates,
    parse_durations,
    warn_of_lookalikes,
)
from .missing import warn_of_codes
from .numbers import is_number, parse_numbers


def without_notes(clock: Column, y: Float[np.ndarray, "rows d"]) -> Column:
    """The times, without any words in the closing rows that have no values: those are notes."""
    present = np.flatnonzero(~np.isnan(y).all(axis=1))
    end = present[-1] + 1 if len(present) else 0
    notes = [None if re.search(r"[^\W\d]{2}", str(cell)) else cell for cell in clock.cells[end:]]
    return Column(clock.name, clock.cells[:end] + notes, clock.rows)


def parse_times(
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


def row_times(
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
