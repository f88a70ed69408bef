"""A batch inside `jit`, `grad` or `vmap`: a scan over chunks, on each device."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ..._path.path import Outcome, run_path
from ..._path.problem import Problem
from . import chunks
from .chunks import Devices

T = TypeVar("T")
# Runs a chunk. It also tells which lanes hold paths of their own, and not repeats that fill it up.
RunChunk = Callable[[PyTree], tuple[Outcome, Bool[Array, " lanes"]]]


@dataclasses.dataclass(frozen=True)
class Batch:
    """The paths of a problem, laid out in chunks of equal size."""

    problem: Problem
    key: PRNGKeyArray
    n_paths: int
    devices: Devices | None

    def over_devices(self, work: Callable[[RunChunk, PyTree], T]) -> T:
        """Call `work(run, a device's chunks)` on each device, and concatenate the results."""
        n, n_devices = self.n_paths, len(self.devices or [None])
        widest = chunks.widest_chunk(self.problem, (self.devices or chunks.default_devices())[0])
        count = n_devices * math.ceil(n / (n_devices * widest))
        lanes = math.ceil(n / count)
        lanes = min(widest, -(-lanes // 16) * 16) if lanes > 16 else lanes  # Whole vectors.
        shared, varying = chunks.split(self.problem)

        def lay_out(values: Array) -> Array:
            return jnp.asarray(values)[jnp.arange(count * lanes).reshape(count, lanes) % n]

        def run(chunk: PyTree) -> tuple[Outcome, Array]:
            indices = chunk[0] + jnp.arange(lanes, dtype=jnp.uint32)
            return chunks.run_chunk(run_path, shared, chunk[1], self.key, indices % n), indices < n

        laid_out = lanes * jnp.arange(count, dtype=jnp.uint32), jax.tree.map(lay_out, varying)
        if self.devices is None:
            return work(run, laid_out)
        spec = PartitionSpec(chunks.AXIS)
        return chunks.on_devices(lambda own: work(run, own), self.devices, spec, spec)(laid_out)


@eqx.filter_jit
def collect(problem: Problem, key: PRNGKeyArray, n_paths: int, devices: Devices | None) -> Outcome:
    """Every path's outcome."""
    batch = Batch(problem, key, n_paths, devices)
    outcomes = batch.over_devices(lambda run, own: lax.map(lambda chunk: run(chunk)[0], own))
    return jax.tree.map(lambda x: chunks.join_chunks(x)[:n_paths], outcomes)
