"""A chunk: the paths that run side by side, in the lanes of one `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.analysis import values_in
from ..._jax.traced_functions import traced_functions_in
from ..._random import brownian
from ..._solver.problem import Problem
from ..._util.per_path import PerPath
from .blocks import REVERSIBLE_RUN

# A CPU chunk stays in cache. 512 lanes would put every array on the same cache sets.
WIDE, NARROW = 448, 64
_CPU_CHUNK_BYTES = 2**28
MAX_ACCELERATOR_LANES = 2**20
_EVALUATIONS = 4


def widest_chunk(problem: Problem, device: Any, reverse: bool = False) -> int:
    """How many lanes suit the device: what fits a CPU's cache, or an accelerator's memory.

    With `reverse`, there is room for a gradient too.
    """
    size = math.prod(problem.shape)
    # The outputs twice over, a Jacobian for the backstop, and room for the step's own work.
    per_path = 2 * problem.output_bytes + problem.dtype.itemsize * (3 * size**2 + 64 * size + 256)
    path = problem.brownian.value if isinstance(problem.brownian, PerPath) else None
    if path is not None and path.levy_area == "space-space":
        per_path += 8 * 2 ** brownian.depth(path) * path.shape[0] * (path.shape[0] + 1)
    if device.platform == "cpu":
        return int(np.clip(_CPU_CHUNK_BYTES // per_path, 1, WIDE if size <= 16 else NARROW))
    # A step evaluates the model several times, and reverse mode keeps all that for a whole block.
    evaluation = sum(values_in(x.program.jaxpr) for x in traced_functions_in(problem.model))
    step = _EVALUATIONS * evaluation + 64 * size + 256
    per_path += problem.dtype.itemsize * step * (1 + REVERSIBLE_RUN * reverse)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return 2 ** int(math.log2(np.clip(memory // 4 // per_path, 1, MAX_ACCELERATOR_LANES)))


def shape_for(n: int, widest: int, n_devices: int = 1) -> tuple[int, int]:
    """The number of chunks and the lanes in each, for `n` paths and an equal share a device."""
    count = n_devices * math.ceil(n / (n_devices * widest))
    lanes = math.ceil(n / count)
    return count, min(widest, -(-lanes // 16) * 16) if lanes > 16 else lanes  # Whole vectors.


def lay_out(values: Array, count: int, lanes: int) -> Array:
    """Rows as chunks. The last is filled up with the first rows again."""
    if count * lanes == len(values):
        return jnp.reshape(values, (count, lanes, *values.shape[1:]))
    return jnp.asarray(values)[jnp.arange(count * lanes).reshape(count, lanes) % len(values)]


def join_chunks(x: Array) -> Array:
    """Merge the axes of chunks and of lanes."""
    return x.reshape(math.prod(x.shape[:2]), *x.shape[2:])


def map_in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, widest: int) -> PyTree:
    """`vmap`, a chunk at a time. A remainder would be compiled as a second loop, so it has none."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= widest:
        return jax.vmap(function)(rows)
    chunks = jax.tree.map(lambda x: lay_out(x, *shape_for(n, widest)), rows)
    return jax.tree.map(lambda x: join_chunks(x)[:n], lax.map(jax.vmap(function), chunks))
