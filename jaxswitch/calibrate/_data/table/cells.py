"""What every kind of table is reduced to: columns of cells that know their rows."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

from ...._core.files import printable

MISSING = frozenset(
    ["", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n"]
    + ["nan", "-nan", "nat", "null", "none", "missing"]
)

# A row's number as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, Sequence[Any]]


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells (text, numbers, dates, or None where missing) and the label of each one's row."""

    name: str
    cells: list[Any]
    rows: Any

    def distinct(self) -> list[Any]:
        """Each cell that is present, once, in the order of the rows."""
        return [cell for cell in dict.fromkeys(self.cells) if cell is not None]

    def mapped(self, parsed: Mapping[Any, Any], dtype: Any) -> Shaped[np.ndarray, " rows"]:
        return np.array(list(map(parsed.get, self.cells)), dtype=dtype)

    def error(self, cell: Any, problem: str) -> ValueError:
        row = self.rows[self.cells.index(cell)]
        return ValueError(f"Row {shown(row)}, column {quoted(self.name)}: {quoted(cell)} {problem}")


@dataclasses.dataclass(frozen=True)
class Table:
    """The wanted columns, and what the rest of the file says about how to read them.

    `context` holds cells from the top of the table, which may show the decimal mark.
    """

    columns: list[Column]
    context: list[Any] = dataclasses.field(default_factory=list)
    separator: str | None = None
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    guessed_encoding: bool = False
    names: Sequence[str] = ()  # Of all the columns, wanted or not.


def shown(text: object) -> str:
    text = str(text)
    return printable(text if len(text) <= 60 else text[:57] + "...")


def quoted(text: object) -> str:
    return f"'{shown(text)}'"


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - 50:,} more" if len(names) > 50 else ""
    return ", ".join(map(quoted, names[:50])) + more


def option(keyword: str, *choices: str) -> str:
    """A keyword's settings, as Python and the command line spell them."""
    python = " or ".join(f'{keyword}="{choice}"' for choice in choices)
    flag = f"--{keyword.replace('_', '-')} {' or '.join(map(_shell, choices))}"
    return f"{python} ({flag} on the command line)"


def _shell(choice: str) -> str:
    return choice if choice.isalnum() else f"'{choice}'"


def warn(message: str) -> None:
    """Warn from the line that called the reader."""
    frames = inspect.stack(context=0)
    depth = sum(os.path.dirname(frame.filename) == os.path.dirname(__file__) for frame in frames)
    warnings.warn(message, stacklevel=depth + 1)
