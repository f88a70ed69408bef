"""The times at which a run saves, and at which its model changes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.surrogates import moving_as
from .._jax.tracing import concrete, held
from .._util.arrays import floating
from .._util.per_path import bare, for_each_path, inside, is_per_path


def save_times(ts: Any, lead: int, t0: Any, t1: Any, dtype: Any) -> Any:
    """`lead` is the number of leading axes that run over paths. Known times are in float64."""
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
    return ts.astype(np.float64).clip(ends[..., 2:3], ends[..., 3:])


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


def jump_times(times: Any, t0: Any, t1: Any, rounding: float) -> Any:
    """Where all is known, those near an end are put on it, and those outside at infinity. The
    working precision might not tell them apart."""
    if not all(isinstance(x, np.ndarray) for x in (bare(times), t0, t1)):
        return times
    first, last = float(t0), float(t1)
    slack = rounding * max(abs(first), abs(last))

    def placed(ts: np.ndarray) -> np.ndarray:
        ts = np.where(abs(ts - last) <= slack, last, ts.astype(float))
        ts = np.where(abs(ts - first) <= slack, first, ts)
        return np.where(ts < first, -np.inf, np.where(ts > last, np.inf, ts))

    return inside(placed, times)


def beside_jumps(save_at: Any, times: Any, rounding: float, dtype: Any) -> Any:
    """The save times. One that a jump follows by mere rounding is moved onto that jump, and one
    that is meant to be earlier stays earlier in the working precision."""

    def moved(ts: Any, times: Any) -> Any:
        xp: Any = np if isinstance(ts, np.ndarray) and isinstance(times, np.ndarray) else jnp
        exact, times = held((ts, xp.concatenate([xp.array([-np.inf]), times, xp.array([np.inf])])))
        later = xp.searchsorted(times, exact + rounding * abs(exact), side="right")
        latest = xp.nextafter(times[later].astype(dtype), xp.array(-np.inf, dtype))
        found = xp.minimum(xp.maximum(exact, times[later - 1]), latest)
        return found if xp is np else moving_as(found.astype(ts.dtype), jnp.asarray(ts))

    if is_per_path(times):
        return for_each_path(moved, save_at, times)
    return inside(lambda ts: moved(ts, times), save_at)
