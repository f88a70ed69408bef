"""A chunk: the paths that run side by side, in the lanes of one `vmap`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._path.path import Outcome
from ..._path.problem import PerPath, Problem
from ..._random import brownian, draws
from ..._run.solve import output_bytes

Runner = Callable[..., Outcome]
Devices = tuple[Any, ...]

AXIS = "paths"
# A CPU chunk stays in cache. 512 lanes would put every array on the same cache sets.
WIDE, NARROW = 448, 64
_CPU_CHUNK_BYTES = 2**28
_MAX_ACCELERATOR_LANES = 2**20


def split(problem: Problem) -> tuple[Problem, Problem]:
    """The part of a problem that all paths share, and the part with a leading axis of paths."""
    marked = lambda x: isinstance(x, PerPath)  # noqa: E731
    varying, shared = eqx.partition(problem, marked, is_leaf=marked)
    return shared, jax.tree.map(lambda x: x.value, varying, is_leaf=marked)


def run_chunk(
    runner: Runner, shared: Problem, own: Problem, key: PRNGKeyArray, indices: Int[Array, " lanes"]
) -> Outcome:
    """Run the paths with these indices. `own` holds their `PerPath` values."""

    def one(own: Problem, index: Int[Array, ""]) -> Outcome:
        problem = jax.tree.map(
            lambda a, b: b if a is None else a, shared, own, is_leaf=lambda x: x is None
        )
        return runner(problem, draws.fold_in(key, index))

    return jax.vmap(one)(own, indices)


def widest_chunk(problem: Problem, device: Any) -> int:
    """How many lanes suit the device: what fits a CPU's cache, or an accelerator's memory."""
    size = math.prod(problem.shape)
    # The outputs twice over, a Jacobian for the backstop, and room for the step's own work.
    per_path = 2 * output_bytes(problem) + problem.dtype.itemsize * (3 * size**2 + 64 * size + 256)
    path = problem.brownian.value if isinstance(problem.brownian, PerPath) else None
    if path is not None and path.levy_area == "space-space":
        per_path += 8 * 2 ** brownian.depth(path) * path.shape[0] * (path.shape[0] + 1)
    if device.platform == "cpu":
        return int(np.clip(_CPU_CHUNK_BYTES // per_path, 1, WIDE if size <= 16 else NARROW))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return 2 ** int(math.log2(np.clip(memory // 4 // per_path, 1, _MAX_ACCELERATOR_LANES)))


def as_devices(devices: Sequence | int | None) -> Devices | None:
    """Check `devices=`. A count stands for that many local devices."""
    local = jax.local_devices()
    if isinstance(devices, int) and not isinstance(devices, bool):
        if not 1 <= devices <= len(local):
            raise ValueError(f"devices={devices}, but this process has {len(local)} devices.")
        return tuple(local[:devices])
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not listed or not all(d in jax.devices(getattr(d, "platform", None)) for d in listed):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if len(set(listed)) != len(listed):
        raise ValueError("devices lists a device twice.")
    return listed


def default_devices() -> Devices:
    """All of this process's devices, unless `jax.default_device` has singled one out."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def device_mesh(devices: Devices) -> DeviceMesh:
    return DeviceMesh(np.array(devices), (AXIS,))


def join_chunks(x: Array) -> Array:
    """Merge the axes of chunks and of lanes."""
    return x.reshape(math.prod(x.shape[:2]), *x.shape[2:])


def on_devices(function: Callable[..., PyTree], devices: Devices, specs: Any, out: Any) -> Callable:
    """Run `function` on each device's share of the paths. Nothing in it communicates."""
    mesh = device_mesh(devices)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)
