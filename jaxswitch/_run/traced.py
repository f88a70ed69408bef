"""Paths inside `jit`, `grad` or `vmap`. A batch is a scan over chunks, on each device."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._core.contexts import unvarying
from .._core.per_path import join, split, spread
from .._engines.choice import Traced
from .._engines.devices import AXIS, Devices, on_devices
from .._engines.xla import chunks
from .._path.outcome import Outcome, Result
from .._path.problem import Problem
from .derivatives import guarded, restricted
from .roughness import checked
from .ties import minding_ties

T = TypeVar("T")
_FEW = 128  # The paths that are checked for crossing a jump in the model.
# Runs a chunk. It also tells which lanes hold paths of their own, and not repeats that fill it up.
RunChunk = Callable[[PyTree], tuple[Outcome, Bool[Array, " lanes"]]]


@eqx.filter_jit
@unvarying
def one_path(problem: Problem, key: PRNGKeyArray) -> Outcome:
    problem = restricted(checked(problem, key, lambda *path: one_path(*path).result))
    return guarded(problem, Traced(problem, key, None, many=False).one(problem, key))


@dataclasses.dataclass(frozen=True)
class Batch:
    """The paths of a problem, laid out in chunks of equal size."""

    problem: Problem
    key: PRNGKeyArray
    n_paths: int
    devices: Devices | None
    # The most paths that the caller can reduce at once, or None if it keeps every outcome.
    most: int | None

    def over_devices(self, work: Callable[[RunChunk, PyTree], T]) -> T:
        """Call `work(run, a device's chunks)` on each device, and concatenate the results."""
        n, few = self.n_paths, min(self.n_paths, _FEW)

        def run_a_few(problem: Problem, key: PRNGKeyArray) -> Result:
            return collect(problem, key, few, None).result

        problem = checked(self.problem, self.key, run_a_few, spread(few, n))
        problem = restricted(minding_ties(problem))
        engine = Traced(problem, self.key, self.devices, many=True)
        shared, varying = split(problem)
        widest = engine.widest_chunk(n, self.most)
        count, lanes = chunks.shape_for(n, widest, len(self.devices or [None]))

        def run(chunk: PyTree) -> tuple[Outcome, Array]:
            indices, own = chunk[0] + jnp.arange(lanes, dtype=jnp.uint32), chunk[1]
            guard = jax.vmap(lambda own, outcome: guarded(join(shared, own), outcome))
            return guard(own, engine.many(shared, own, self.key, indices % n)), indices < n

        own = jax.tree.map(lambda x: chunks.lay_out(x, count, lanes), varying)
        laid_out = lanes * jnp.arange(count, dtype=jnp.uint32), own
        if self.devices is None:
            return work(run, laid_out)
        spec = PartitionSpec(AXIS)
        return on_devices(lambda own: work(run, own), self.devices, spec, spec)(laid_out)


@eqx.filter_jit
@unvarying
def collect(problem: Problem, key: PRNGKeyArray, n_paths: int, devices: Devices | None) -> Outcome:
    """Every path's outcome."""
    batch = Batch(problem, key, n_paths, devices, None)
    outcomes = batch.over_devices(lambda run, own: lax.map(lambda chunk: run(chunk)[0], own))
    return jax.tree.map(lambda x: chunks.join_chunks(x)[:n_paths], outcomes)
