"""Picking what to draw out of a solution."""

import numpy as np

from .._run.solution import Solution
from .._run.tables import as_batch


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


def label(batch: Solution, component: int) -> str:
    return f"y[{component}]" if batch.y.ndim > 1 else "y"
