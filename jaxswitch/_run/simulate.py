"""`simulate`, the entry point for a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.arrays import as_count
from .._core.tracing import is_eager
from .._engines.xla import eager, traced
from .._engines.xla.chunks import Devices, as_devices
from .._model.sde import SwitchingSDE
from .._path.path import Outcome
from .._path.problem import PerPath, Problem, prepare
from .._random.draws import as_key
from .solution import Solution
from .solve import conclude


def simulate(
    model: SwitchingSDE,
    y0: ArrayLike | Sequence | Callable | PerPath,
    t1: ArrayLike | PerPath,
    *,
    key: PRNGKeyArray,
    n_paths: int,
    progress: bool | None = None,
    devices: Sequence | int | None = None,
    **solve_options: Any,
) -> Solution:
    """Solve a batch of paths, on all cores or devices.

    Path `i` equals `solve(..., key=jax.random.fold_in(key, i))` to rounding, whatever `n_paths`
    and the devices. It works under `jit` and `grad`, but is fastest when called directly: only
    then can it use host threads, regroup slow paths and show progress.

    Args:
        model: The equation.
        y0: As in `solve`. `y0`, `regime0`, `t0`, `t1`, `chain` and `brownian` may be `PerPath`.
        t1: The end time.
        key: A JAX key, typed or legacy.
        n_paths: The number of paths.
        progress: Whether to show a bar. By default, long runs do in a terminal or notebook.
        devices: The devices to use, or how many. The default is all local devices, or under a
            transformation the default device. Pass `jax.devices()` to span several processes.
        **solve_options: Any keyword of `solve`.

    Example:
        ```python
        key = jax.random.key(0)
        paths = jsw.simulate(jsw.models.telomere(), 1000.0, 30.0, key=key, n_paths=1000)
        paths.y.mean()
        ```
    """
    n_paths = as_count("n_paths", n_paths)
    problem = prepare(model, y0, t1, n_paths, **solve_options)
    key, chosen = as_key(key), as_devices(devices)
    if not is_eager():
        return conclude(problem, n_paths, lambda p: traced.collect(p, key, n_paths, chosen))
    return conclude(problem, n_paths, lambda p: gather(p, key, range(n_paths), chosen, progress))


def gather(
    problem: Problem,
    key: PRNGKeyArray,
    paths: range,
    devices: Devices | None,
    progress: bool | None,
) -> Outcome:
    """The outcomes of the paths with these indices, in order."""
    leaves, tree = [], None
    for piece in eager.stream(problem, key, paths, devices, progress):
        parts, tree = jax.tree.flatten(piece.outcome)
        leaves = leaves or [_aligned((len(paths), *x.shape[1:]), x.dtype) for x in parts]
        rows = np.flatnonzero(piece.done)
        places = piece.indices[rows] - paths.start
        if len(rows) and rows[-1] + 1 == len(rows) == places[-1] - places[0] + 1:
            rows, places = slice(len(rows)), slice(places[0], places[-1] + 1)
        for whole, part in zip(leaves, parts, strict=True):
            whole[places] = part[rows]
    assert tree is not None
    return tree.unflatten(jax.device_put(leaves, may_alias=True))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
