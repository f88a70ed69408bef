"""A batch driven from the host: threads over chunks, progress, and regrouping of slow paths."""

import collections
import functools
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree
from tqdm import tqdm

from ..._core.lanes import total
from ..._core.types import Flag, Index
from ..._path.path import Outcome, run_path
from ..._path.problem import Problem
from ..._path.state import RUNNING
from ..._run.solve import output_bytes
from . import chunks
from .chunks import Devices, Runner

# One call runs several chunks when they are small, to spread Python's overhead.
_MAX_CHUNKS_PER_CALL = 64
_BYTES_PER_CALL = 2**21
# Paths taken on at a time. It bounds the memory for the indices of those that are put off.
_WINDOW = 2**20
CPU_OPTIONS = {
    # XLA otherwise leaves half of AVX-512 unused.
    "xla_cpu_prefer_vector_width": 512,
    # Compilation time goes by the number of kernels. These passes add dozens that save nothing.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}


class Piece(NamedTuple):
    """The result of one call. Only the rows that `done` marks hold finished paths."""

    indices: Int[np.ndarray, " rows"]
    done: Bool[np.ndarray, " rows"]
    outcome: Outcome


class _Layout(NamedTuple):
    """What a compiled call depends on, besides the problem's shapes."""

    runner: Runner
    devices: Devices
    lanes: int
    depth: int


def stream(
    problem: Problem,
    key: PRNGKeyArray,
    paths: range,
    devices: Devices | None,
    progress: bool | None,
    runner: Runner = run_path,
) -> Iterator[Piece]:
    """Run the paths. Pieces come in an order that does not depend on timing."""
    devices = devices or chunks.default_devices()
    threads = _cores() if len(devices) == 1 and devices[0].platform == "cpu" else 1
    with progress_bar(len(paths), progress) as bar:
        for start in range(0, len(paths), _WINDOW):
            window = paths[start : start + _WINDOW]
            pending: Any = window
            while len(pending):
                put_off = []
                layout = _lay_out(problem, len(pending), runner, devices, threads)
                for piece, asked in _one_pass(problem, key, pending, layout, threads):
                    put_off.append(piece.indices[:asked][~piece.done[:asked]])
                    bar.update(int(piece.done.sum()))
                    yield piece
                pending = np.concatenate(put_off)


def progress_bar(count: int | None, progress: bool | None, unit: str = " paths") -> tqdm:
    """A bar on stderr. By default it appears after a second, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown, asked = watched if progress is None else progress, bool(progress)
    return tqdm(
        total=count,
        unit=unit,
        unit_scale=bool(count),
        disable=not shown,
        delay=1 - asked,
        leave=asked,
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _lay_out(problem: Problem, n: int, runner: Runner, devices: Devices, threads: int) -> _Layout:
    lanes = chunks.widest_chunk(problem, devices[0])
    share = math.ceil(n / (threads * len(devices)))
    if devices[0].platform != "cpu":
        return _Layout(runner, devices, min(lanes, 2 ** max(share - 1, 1023).bit_length()), 1)
    if share <= 3 * chunks.NARROW:
        lanes = min(lanes, chunks.NARROW)
    depth = np.clip(_BYTES_PER_CALL // (lanes * output_bytes(problem)), 1, _MAX_CHUNKS_PER_CALL)
    return _Layout(runner, devices, lanes, int(depth))


def _one_pass(
    problem: Problem, key: PRNGKeyArray, paths: Any, layout: _Layout, threads: int
) -> Iterator[tuple[Piece, int]]:
    """Start every path once. Each piece comes with the number of its rows that were asked for."""
    shared, varying = chunks.split(problem)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    leaves, tree = jax.tree.flatten(rest)
    compiled = _compiled(layout, tree, tuple(leaves), jax.random.key_impl(key))
    inputs = arrays, jax.random.key_data(key)
    if len(layout.devices) == 1:
        inputs = jax.device_put(inputs, layout.devices[0])
    else:  # Host arrays are what every process of a cluster can pass alike.
        inputs = jax.device_get(inputs)
    varying = jax.device_get(varying)
    width = layout.lanes * len(layout.devices)
    rows = width * int(np.clip(len(paths) // (width * threads * 8), 1, layout.depth))
    # With few paths left there is nothing to gain from regrouping them again.
    patient = len(paths) <= chunks.NARROW * threads * len(layout.devices)
    x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]

    def call(start: int, count: int = rows) -> tuple[Piece, int]:
        some = paths[start : start + max(count, 1)]
        some = np.arange(some.start, some.stop) if isinstance(some, range) else some
        indices = np.resize(some, (layout.depth, width)).astype(np.uint32)
        own = jax.tree.map(lambda values: values[indices], varying)
        used = np.int32(math.ceil(min(count, len(some)) / width))
        with jax.enable_x64(x64):  # The setting is local to a thread.
            outcome = jax.device_get(compiled(*inputs, own, indices, used, np.bool_(patient)))
        status = outcome.solution.status.reshape(indices.size, -1)
        done = (status != RUNNING).all(axis=1) & (np.arange(indices.size) < len(some))
        return Piece(indices.ravel(), done, outcome), len(some)

    starts = range(0, len(paths), rows)
    if threads == 1 or len(starts) == 1:
        return map(call, starts)
    call(0, 0)  # Compile once, here, and not in every thread.
    return _in_threads(call, starts, threads)


def _in_threads(function: Callable, items: Iterable, threads: int) -> Iterator:
    """`map` on a pool that stays only a little ahead of the consumer."""
    pool, running = ThreadPoolExecutor(threads), collections.deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 4 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _mostly_idle(problem: Problem, running: Flag, t: Array) -> Flag:
    """Whether half the lanes have finished while the rest are under a third of the way.

    Those are then dropped, and start again in a chunk of their own kind. A path depends only on
    its index, so that costs the work done so far and changes nothing.
    """
    percent = jnp.where(running, 100 * (t - problem.t0) / (problem.t1 - problem.t0), 0)
    left = total(running)
    return (left <= total(~running)) & (total(percent.astype(jnp.int32)) < 33 * left)


@functools.lru_cache(maxsize=256)
def _compiled(layout: _Layout, tree: Any, leaves: tuple, key_impl: Any) -> Callable:
    rest = tree.unflatten(leaves)

    def run(arrays: PyTree, key: Array, own: PyTree, indices: Array, used: Index, patient: Flag):
        shared, key = eqx.combine(arrays, rest), jax.random.wrap_key_data(key, impl=key_impl)
        runner = functools.partial(layout.runner, give_up=lambda *a: ~patient & _mostly_idle(*a))

        @jax.jit
        def chunk(i: Index) -> Outcome:
            values = jax.tree.map(lambda x: x[i], own)
            return chunks.run_chunk(runner, shared, values, key, indices[i])

        def fill(i: Index, results: Outcome) -> Outcome:
            return jax.tree.map(
                lambda all_, x: lax.dynamic_update_index_in_dim(all_, x, i, 0), results, chunk(i)
            )

        shapes = jax.eval_shape(chunk, jnp.int32(0))
        blank = jax.tree.map(lambda x: jnp.zeros((layout.depth, *x.shape), x.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), used, fill, blank)

    options: dict[str, Any] = {}
    if layout.devices[0].platform == "cpu":
        options["compiler_options"] = CPU_OPTIONS
    if len(layout.devices) > 1:
        whole, parted = PartitionSpec(), PartitionSpec(None, chunks.AXIS)
        specs = (whole, whole, parted, parted, whole, whole)
        run = chunks.on_devices(run, layout.devices, specs, parted)
        options["out_shardings"] = NamedSharding(chunks.device_mesh(layout.devices), whole)

    return jax.jit(lambda *args: jax.tree.map(chunks.join_chunks, run(*args)), **options)
