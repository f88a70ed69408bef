"""Picking what to draw out of a solution."""

import numpy as np

from .._io.solution import Solution
from .._io.tables import as_batch, structure_of
from .._util.files import printable
from ._style import literal


def whole(solution: Solution) -> Solution:
    """A batch without failures. A distribution of the survivors alone would mislead."""
    batch = as_batch(solution)
    if failed := np.count_nonzero(~np.asarray(batch.ok)):
        raise ValueError(
            f"{failed:,} paths failed, so their distribution is unknown. See `status`."
        )
    return batch


def saved(batch: Solution, component: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The saved times, states and regimes, each with a row for each path."""
    if batch.ts is None:
        raise ValueError("This plot needs saved values. Solve with save_at.")
    return np.asarray(batch.ts), one_component(batch.ys, 2, component), np.asarray(batch.regimes)


def one_component(states: object, lead: int, component: int) -> np.ndarray:
    values = np.asarray(states)
    values = values if values.ndim > lead else values[..., None]
    if not 0 <= component < values.shape[-1]:
        raise ValueError(f"component is {component}, but the state has {values.shape[-1]}.")
    return values[..., component]


def find(solution: Solution, component: int | str) -> tuple[int, str]:
    """The index of a component that is given by index or by name, and its label."""
    structure = structure_of(solution)
    names = structure.names
    if component not in (names if isinstance(component, str) else range(len(names))):
        known = "" if structure.is_plain else f": {printable(', '.join(names[:20]))}"
        raise ValueError(f"component is {component!r}, but the state has {len(names)}{known}.")
    index = names.index(component) if isinstance(component, str) else component
    if not structure.is_array:
        return index, literal(names[index])
    return index, f"y[{names[index].replace('_', ', ')}]" if structure.shape else "y"
