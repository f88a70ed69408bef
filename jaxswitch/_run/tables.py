"""A solution as text, as a data frame and as a labelled data set."""

import importlib
from typing import Any, TypeVar

import jax
import numpy as np

from .._path.outcome import Result
from .._path.status import Status, succeeded

R = TypeVar("R", bound=Result)

_ENDS = ("t", "y", "regime", "status", "unstable", "stop_index", "absorbed_at")
_COUNTS = ("num_steps", "num_backstop", "num_switches")
_SAVED = {"ts": "t", "ys": "y", "regimes": "regime", "used_backstop": "used_backstop"}


def as_batch(solution: R) -> R:
    """The solution in NumPy, with exactly one leading axis of paths."""
    lead, count = np.ndim(solution.t), np.size(solution.t)
    return jax.tree.map(lambda x: np.asarray(x).reshape(count, *np.shape(x)[lead:]), solution)


def describe(solution: Result) -> str:
    """A few lines."""
    if not np.size(solution.t):
        return "Solution of 0 paths"
    s = as_batch(solution)
    many, ok = np.ndim(solution.t) > 0, succeeded(s.status)
    statuses = zip(*np.unique(s.status, return_counts=True), strict=True)
    ended = [f"{count:,} " * many + Status(status).name for status, count in statuses]
    ended += [f"{n:,} unstable"] if (n := s.unstable.sum()) else []
    ended += (
        [f"{n:,} absorbed"]
        if (n := (s.absorbed_at.reshape(len(ok), -1) < np.inf).any(1).sum())
        else []
    )
    lines = [f"Solution of {len(ok):,} path{'s' * many}: {', '.join(ended)}"]
    times = dict.fromkeys(f"{t:.6g}" for t in (s.t.min(), s.t.max()))
    lines.append(f"  t: {' to '.join(times)}")
    if not many:
        lines.append(f"  y: {short(s.y[0])}, in regime {s.regime[0]}")
    elif ok.any():
        with np.errstate(all="ignore"):
            y, among = s.y[ok].astype(float), "" if ok.all() else " (failed paths left out)"
            lines.append(f"  y: mean {short(y.mean(0))}, sd {short(y.std(0), 4)}{among}")
    steps, backstop, switches = (f"{getattr(s, name).mean():,.6g}" for name in _COUNTS)
    lines.append(
        f"  {'a path: ' * many}{steps} steps, {backstop} by the backstop, {switches} switches"
    )
    return "\n".join(lines + ([] if s.ts is None else [f"  saved: {s.ts.shape[1]:,} times"]))


def short(x: Any, digits: int = 6) -> str:
    """A number, or the two ends of an array."""
    formatter: Any = {"float_kind": lambda v: f"{v:.{digits}g}"}
    return np.array2string(np.asarray(x), threshold=6, edgeitems=2, formatter=formatter)


def columns(solution: Result, final: bool) -> dict[str, np.ndarray]:
    """A row for each saved point, or for each path's end. A vector takes a column a component."""
    s = as_batch(solution)
    if final or s.ts is None:
        fields = {"path": np.arange(len(s.t))} | {
            name: getattr(s, name) for name in _ENDS + _COUNTS
        }
    else:
        real = np.asarray(s.ts) < np.inf
        fields = {"path": np.nonzero(real)[0]}
        fields |= {
            new: x[real] for name, new in _SAVED.items() if (x := getattr(s, name)) is not None
        }
        fields |= {name: getattr(s, name)[fields["path"]] for name in ("status", "unstable")}
    table = {}
    for name, x in fields.items():
        table |= {name: x} if x.ndim == 1 else {f"{name}_{i}": part for i, part in enumerate(x.T)}
    return table


def dataset(solution: Result) -> Any:
    s = as_batch(solution)
    common = s.ts is not None and s.used_backstop is None and (s.ts == s.ts[:1]).all()
    saved = ("path", "time" if common else "point", "component")
    fields = dict.fromkeys(_ENDS + _COUNTS, ("path", "component")) | dict.fromkeys(_SAVED, saved)
    coordinates: dict[str, Any] = {"path": np.arange(len(s.t))}
    if common and s.ts is not None:
        coordinates["time"] = s.ts[0]
        del fields["ts"]
    arrays = {name: x for name in fields if (x := getattr(s, name)) is not None}
    variables = {name: (fields[name][: x.ndim], x) for name, x in arrays.items()}
    return require("xarray").Dataset(variables, coordinates)


def require(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}. Install it with: pip install {name}") from error
