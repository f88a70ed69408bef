"""Given times that coincide are one mesh point, which a derivative cannot pull apart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.per_path import bare, for_each_path
from .._core.tracing import held
from .._core.types import Flag
from .._core.watching import watched
from .._path.problem import Problem
from .._path.stretching import nearness
from .report import warner

_MESSAGE = (
    "A time that is differentiated coincides with a save time, a break or a jump's time, or a jump "
    "lies on t0 or t1. The derivative is right only if the two move together. If they do not, keep "
    "them apart, and give the times that stay fixed as constants, in a Jump of their own."
)
_warn = warner("ties", [_MESSAGE])


def minding_ties(problem: Problem) -> Problem:
    """The problem, whose derivative warns if it moves one of two equal times."""

    def check(order: int, problem: Problem, moves: Problem) -> None:
        moving = [any(jax.tree.leaves(x)) for x in moves.times]
        if order == 1 and any(moving):
            jumps = sum(jump.times is not None for jump in problem.model.jumps)
            tied = for_each_path(functools.partial(_tied, moving, jumps), *held(problem.times))
            _warn(bare(tied).any()[None])

    return problem if problem.knots is None else watched(problem, check)


def _tied(moving: list[bool], jumps: int, t0: Array, t1: Array, *given: Array) -> Flag:
    """The last vectors are the times of `jumps` kinds. Other times may lie on an end."""
    ts, sizes, near = jnp.concatenate(given), [*map(len, given)], nearness(t0, t1)
    moves = np.repeat(moving[2:], sizes)
    is_jump = np.repeat(np.arange(len(given)) >= len(given) - jumps, sizes)
    ends = [
        (abs(ts - t) <= near) & (moves | flag) for t, flag in zip((t0, t1), moving, strict=False)
    ]
    order = jnp.argsort(ts)
    ts, moves = ts[order], jnp.asarray(moves)[order]
    inside = (ts[1:] > t0 + near) & (ts[1:] < t1 - near)
    pairs = inside & (jnp.diff(ts) <= near) & (moves[1:] | moves[:-1])
    return pairs.any() | (is_jump & (ends[0] | ends[1])).any()
