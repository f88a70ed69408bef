"""The derivatives of a mean in rates and starting probabilities that are exactly 0.

No path takes such a chance, so some more are made to. The derivative is what that changes, summed
over the times at which it could happen. It is one-sided, since a chance cannot fall below 0.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.arrays import irregular
from .._core.changes import change, only_for_derivatives
from .._core.contexts import unvarying
from .._core.lanes import anywhere
from .._core.per_path import bare, join, some_paths, split
from .._core.reversible import along
from .._core.snapshots import Snapshot
from .._core.tracing import held, reads
from .._core.trees import pick, take_apart
from .._core.types import Flag
from .._core.watching import any_moves, watched
from .._engines.host import reporter
from .._path.detours import Fork
from .._path.problem import Problem
from .._path.status import Status
from .._run.report import warn
from .._run.traced import collect
from .values import real_values, weighted

# There is a detour for every so many paths, once there are enough.
_PATHS_PER_DETOUR, _ENOUGH = 4, 256
_MOST_BYTES = 2**25


@eqx.filter_jit
@unvarying
def with_detours(
    means: PyTree, fn: Snapshot, problem: Problem, key: PRNGKeyArray, n_paths: int, barred: Flag
) -> PyTree:
    """The same means. `barred` is whether the paths met a varying rate, or a jump's, that was 0."""
    switches = problem.chain is None and problem.n_regimes > 1
    if not switches and all(jump.rate is None for jump in problem.model.jumps):
        return means

    def check(order: int, arguments: tuple, moves: tuple) -> None:
        if order > 1 and any(jax.tree.leaves(moves)):
            _warn(_has_zeros(moves[0], *held(arguments)), jnp.array([order]))

    def terms(moves: tuple, fn: Snapshot, problem: Problem, key: Any, barred: Flag) -> PyTree:
        run = functools.partial(_terms, fn, problem, moves[1], key, n_paths)
        return lax.cond(_has_zeros(moves[1], problem, barred), run, lambda: nothing)

    nothing = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), means)
    problem, barred = watched((_only_chances(problem), barred), check)
    zeros = only_for_derivatives(terms, means, held(fn), problem, key, barred)
    return jax.tree.map(lambda mean, zero: mean + change(zero), means, zeros)


def _chances(problem: Problem, forks: Fork) -> Array:
    shared, own = split(problem)
    return jax.vmap(lambda own, fork: fork.chance(join(shared, own)))(own, forks)


def _only_chances(problem: Problem) -> Problem:
    """The problem, with derivatives only in what the rates and the starting law are made of."""
    (arrays, frame), index = take_apart(problem), jnp.zeros(1, jnp.int32)
    t, y = jnp.zeros(1, problem.dtype), jnp.zeros((1, *problem.shape), problem.dtype)
    chance = lambda *x: _chances(some_paths(frame.fill(x), index), Fork(t, y, index, index, t))  # noqa: E731
    used = reads(jax.make_jaxpr(chance)(*arrays).jaxpr)
    return frame.fill([x if is_used else held(x) for x, is_used in zip(arrays, used, strict=True)])


def _has_zeros(moves: Problem, problem: Problem, barred: Flag) -> Flag:
    """Whether a chance that has a derivative is 0."""
    rates, found = bare(problem.model.generator), barred & any_moves(moves.model)
    if any_moves(moves.model.generator) and not callable(rates):
        found |= ((rates == 0) & ~np.eye(problem.n_regimes, dtype=bool)).any()
    if any_moves(moves.regime0):
        found |= (jax.tree.leaves(problem.regime0)[0] == 0).any()
    return anywhere(found)


def rising_from_zero(problem: Problem, moves: Problem, forks: Fork) -> Array:
    """Which chances are 0 and have a derivative. An empty population's death rate has none."""
    arrays, frame = take_apart(held(problem))
    flags = pick(jax.tree.leaves(moves), [x is None for x in frame.others])
    moving = tuple(flag and eqx.is_inexact_array(x) for flag, x in zip(flags, arrays, strict=True))
    some = pick(arrays, moving)
    ways: Any = [irregular(x.size, i, x.dtype).reshape(x.shape) for i, x in enumerate(some)]
    (chances,), (slopes,) = along(lambda x: [_chances(frame.fill(x), forks)], arrays, moving, ways)
    return (chances == 0) & (slopes != 0)


def _terms(
    fn: Snapshot, problem: Problem, moves: Problem, key: PRNGKeyArray, n_paths: int
) -> PyTree:
    count = max(n_paths // _PATHS_PER_DETOUR, min(n_paths, _ENOUGH))
    count = min(count, math.ceil(_MOST_BYTES / problem.output_bytes))
    of_rows, key = jax.random.split(jax.random.fold_in(key, n_paths))
    problem = some_paths(problem, jax.random.randint(of_rows, (count,), 0, n_paths))
    run = lambda taken: collect(problem.plain().but(detour=taken), key, count, None)  # noqa: E731
    both = lax.map(run, jnp.array([True, False]))
    forks = jax.tree.map(lambda x: x[0], both.fork)
    values = jax.vmap(jax.vmap(functools.partial(real_values, fn)))(both.result)
    gains = jax.tree.map(lambda x: x[0] - x[1], values)
    sound = (both.result.status <= Status.STOPPED.value).all(axis=0)
    for x in jax.tree.leaves(gains):
        sound &= jnp.isfinite(x).reshape(count, -1).all(axis=1)
    lost = ~sound & (forks.weight > 0) & rising_from_zero(problem, moves, forks)
    _warn(anywhere(lost), jnp.array([1]))
    gains = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), gains)
    chances = change(_chances(problem, forks))
    return weighted(jnp.where(sound & (forks.weight > 0), forks.weight * chances, 0) / count, gains)


@reporter
def _warn(order: np.ndarray) -> None:
    cause = "Paths that took it failed" if order[0] == 1 else "That has no second derivative here"
    warn(
        f"A rate or a starting probability is exactly 0. {cause}, so the derivative is "
        "right only if that 0 is a constant. If it is not, start from a small positive value."
    )
