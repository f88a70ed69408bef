"""Tables in DataFrames."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from .cells import WORDS, Column, Table, Text
from .header import Wanted


def read_frame(frame: pd.DataFrame, wanted: Wanted) -> Table:
    """The wanted columns, of which a named level of the index may be one."""
    series: list[Any] = [frame.iloc[:, i] for i in range(frame.shape[1])]
    series += [
        frame.index.get_level_values(level)
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    names = [str(column.name).strip() for column in series]
    columns = []
    for index in wanted.positions(names):
        column = pd.Series(series[index])
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        cells = column.astype(object).where(column.notna(), None).tolist()
        if column.dtype.kind in "OU":
            cells = list(map(_cell, cells))
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        columns.append(Column(names[index], cells, frame.index, categorical))
    return Table(columns, [cell for column in columns for cell in column.cells[:50]])


def _cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return Text(cell) if cell.strip().lower() in WORDS else cell
    # A list cannot be hashed, and as text it is reported like any other bad cell.
    return cell if isinstance(cell, Hashable) else str(cell)
