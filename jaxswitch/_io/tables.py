"""A solution as text, as a data frame and as a labelled data set."""

import dataclasses
import importlib
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._solver.outcome import Result
from .._solver.status import Status, succeeded
from .._util.files import printable
from .._util.structure import Structure

R = TypeVar("R", bound=Result)

STATES = ("y", "ys", "absorbed_at")
_ENDS = ("t", "y", "regime", "status", "unstable", "stop_index", "absorbed_at")
_COUNTS = ("num_steps", "num_backstop", "num_switches")
_MOST_LINES = 8
_SAVED = {"ts": "t", "ys": "y", "regimes": "regime", "used_backstop": "used_backstop"}


def structure_of(solution: Result) -> Structure:
    return Structure.of(solution.y, np.ndim(solution.t))


def as_batch(solution: R) -> R:
    """The solution in NumPy, with one leading axis of paths, and a scalar or a vector state."""
    lead, count, structure = np.ndim(solution.t), np.size(solution.t), structure_of(solution)
    batch = jax.tree.map(lambda x: np.asarray(x).reshape(count, *np.shape(x)[lead:]), solution)

    def vectors(state: PyTree) -> np.ndarray | None:
        pairs = zip(jax.tree.leaves(state), structure.shapes, strict=False)
        parts = [x.reshape(*x.shape[: x.ndim - len(s)], math.prod(s)) for x, s in pairs]
        return np.concatenate(parts, axis=-1) if parts else None

    states = {} if structure.is_plain else {name: vectors(getattr(batch, name)) for name in STATES}
    return dataclasses.replace(batch, **states)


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
    lines += _describe_ends(s.y[ok | (not many)], structure_of(solution), many)
    lines[-1] += " (failed paths left out)" * bool(ok.any() and not ok.all())
    lines[-1] += "" if many else f", in regime {s.regime[0]}"
    steps, backstop, switches = (f"{getattr(s, name).mean():,.6g}" for name in _COUNTS)
    lines.append(
        f"  {'a path: ' * many}{steps} steps, {backstop} by the backstop, {switches} switches"
    )
    if s.num_jumps is not None and s.num_jumps.size:
        lines[-1] += f", {' + '.join(f'{x:,.6g}' for x in s.num_jumps.mean(axis=0))} jumps"
    return "\n".join(lines + ([] if s.ts is None else [f"  saved: {s.ts.shape[1]:,} times"]))


def _describe_ends(y: np.ndarray, structure: Structure, many: bool) -> list[str]:
    """A line for each of the first leaves of the state."""
    lines, leaves = [], jax.tree.leaves(structure.unpack(y.astype(float))) if len(y) else []
    for key, x in list(zip(structure.keys, leaves, strict=False))[:_MOST_LINES]:
        x = x.reshape(len(x), -1) if x.ndim > 2 else x
        with np.errstate(all="ignore"):
            values = f"mean {short(x.mean(0))}, sd {short(x.std(0), 4)}" if many else short(x[0])
        lines.append(f"  y{printable(key)}: {values}")
    return lines + [f"  and {len(leaves) - _MOST_LINES:,} more"] * (len(leaves) > _MOST_LINES)


def short(x: Any, digits: int = 6) -> str:
    """A number, or the two ends of an array."""
    formatter: Any = {"float_kind": lambda v: f"{v:.{digits}g}"}
    return np.array2string(np.asarray(x), threshold=6, edgeitems=2, formatter=formatter)


def columns(solution: Result, final: bool) -> dict[str, np.ndarray]:
    """A row for each saved point, or for each path's end. A vector takes a column a component."""
    s = as_batch(solution)
    if final or s.ts is None:
        fields = {"path": np.arange(len(s.t))} | {
            name: x
            for name in (*_ENDS, *_COUNTS, "num_jumps")
            if (x := getattr(s, name)) is not None
        }
    else:
        real = np.asarray(s.ts) < np.inf
        fields = {"path": np.nonzero(real)[0]}
        fields |= {
            new: x[real] for name, new in _SAVED.items() if (x := getattr(s, name)) is not None
        }
        fields |= {name: getattr(s, name)[fields["path"]] for name in ("status", "unstable")}
    table, components = {}, structure_of(solution).names
    for name, x in fields.items():
        if x.ndim == 1:
            table[name] = x
        else:
            parts = components if name in STATES else range(len(x.T))
            table |= {f"{name}_{part}": column for part, column in zip(parts, x.T, strict=True)}
    return table


def dataset(solution: Result) -> Any:
    s = as_batch(solution)
    common = s.ts is not None and s.used_backstop is None and (s.ts == s.ts[:1]).all()
    saved = ("path", "time" if common else "point", "component")
    fields: dict[str, tuple] = dict.fromkeys(
        _ENDS + _COUNTS, ("path", "component")
    ) | dict.fromkeys(_SAVED, saved)
    coordinates: dict[str, Any] = {"path": np.arange(len(s.t))}
    if not (structure := structure_of(solution)).is_plain:
        coordinates["component"] = structure.names
    if s.num_jumps is not None and s.num_jumps.size:
        fields["num_jumps"] = ("path", "jump")
    if common and s.ts is not None:
        coordinates["time"] = s.ts[0].copy()
        del fields["ts"]
    arrays = {name: x for name in fields if (x := getattr(s, name)) is not None}
    # Copies, because a view of JAX's array is read-only, and one of NumPy's is the solution's own.
    variables = {name: (fields[name][: x.ndim], x.copy()) for name, x in arrays.items()}
    return require("xarray").Dataset(variables, coordinates)


def require(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}. Install it with: pip install {name}") from error
