"""The times at which a run saves, and at which its model changes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arrays import floating
from .._core.changes import moving_as
from .._core.per_path import for_each_path
from .._core.tracing import concrete
from .._model.jumps import Jump


def save_times(ts: Any, lead: int, t0: Any, t1: Any, dtype: Any) -> Any:
    """`lead` is the number of leading axes that run over paths."""
    if ts.ndim > lead + 1:
        raise ValueError(
            f"save_at must be a vector of times, but it has shape {ts.shape[lead:]}. For a vector "
            "for each path, wrap it in jsw.PerPath."
        )
    ts = floating(ts if ts.ndim > lead else ts[..., None])
    if not isinstance(ts, np.ndarray) or not ts.size:
        return ts.astype(dtype)
    if not np.isfinite(ts).all():
        raise ValueError("save_at contains NaN or infinite times.")
    if (falls := np.diff(ts) < 0).any():
        earlier, later = ts[..., :-1][falls][0], ts[..., 1:][falls][0]
        raise ValueError(f"save_at must be sorted, but {later} follows {earlier}.")
    # A grid built to end at t1 can miss it by rounding.
    slack = 4 * max(np.finfo(ts.dtype).eps, np.finfo(dtype).eps) * np.abs(ts).max(axis=-1)
    first = ts[..., 0] if (known := concrete(t0)) is None else known if lead else known.max()
    last = ts[..., -1] if (known := concrete(t1)) is None else known if lead else known.min()
    ends = np.stack(np.broadcast_arrays(ts[..., 0], ts[..., -1], first, last), axis=-1)
    for a, b, start, end in ends[(ts[..., 0] < first - slack) | (ts[..., -1] > last + slack)][:1]:
        raise ValueError(
            f"save_at runs from {a} to {b}, which is outside [t0, t1] = [{start}, {end}]."
        )
    return np.asarray(ts.astype(np.float64).clip(ends[..., 2:3], ends[..., 3:]), dtype)


def break_times(breaks: Any, t0: Any, t1: Any, dtype: Any) -> Any:
    """The breaks in the working precision, which must keep the length of each interval."""
    if breaks is None:
        return None
    if (known := concrete(breaks)) is not None:
        first, last = concrete(t0), concrete(t1)
        if first is not None and last is not None:
            known = known[(known >= first.min()) & (known <= last.max())]
        gaps, kept = np.diff(known), np.diff(known.astype(dtype))
        distinct = gaps > 1e-12 * np.abs(known[1:])
        for i in np.flatnonzero(distinct & (np.abs(kept - gaps) > 0.005 * gaps))[:1]:
            raise ValueError(
                f"{dtype} cannot resolve the interval between the breaks at {known[i]} and "
                f"{known[i + 1]}. Measure time from t0, or enable float64."
            )
    return breaks.astype(dtype)


def on_jumps(save_at: Any, jumps: list[Jump]) -> Any:
    """The save times, of which any that a jump follows by mere rounding is moved onto that jump."""

    def moved(ts: Any, times: Any) -> Any:
        xp = np if isinstance(ts, np.ndarray) and isinstance(times, np.ndarray) else jnp
        reach = ts + 4 * np.finfo(ts.dtype).eps * abs(ts)
        last = xp.asarray(times)[xp.maximum(xp.searchsorted(times, reach, side="right") - 1, 0)]
        onto: Any = xp.where((ts < last) & (last <= reach), last, ts)
        return onto if xp is np else moving_as(onto, jnp.asarray(ts))

    for jump in jumps:
        if save_at is not None and jump.times is not None:
            save_at = for_each_path(moved, save_at, jump.times)
    return save_at
