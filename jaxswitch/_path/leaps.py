"""Derivatives where a jump takes a path across a barrier.

If the barrier has noise, a path that lands just short of it meets it at once, so nothing is lost
between that and landing just beyond. If it has none, or no time is left, the derivative is refused.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._core.types import Flag, Y
from .._model.coefficients import in_regime
from .barriers import Barriers
from .piece import Piece
from .problem import Problem
from .state import State, Step, Stride
from .walk import Rarely
from .walls import approach


class _Last(NamedTuple):
    y: Y
    jumped: Flag  # Whether it got there by a jump.


@dataclasses.dataclass(frozen=True)
class Leaps(Piece):
    """It sees a step before the barriers do, and a landing after the jumps."""

    problem: Problem
    barriers: Barriers

    def start(self, state: State) -> State:
        return self.keep(state, _Last(lax.stop_gradient(state.y), jnp.bool(False)))

    def revise(self, step: Step) -> Step:
        return step._replace(sudden=self.own(step.before).jumped)

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        return stride._replace(after=self.start(stride.after))

    def settle(self, state: State) -> State:
        (t, y), start = lax.stop_gradient((state.t, state.y)), self.own(state).y
        walls = self.barriers.walls(state)
        gaps = functools.partial(walls.gaps, t)
        before, after = gaps(start), gaps(y)
        # Landing exactly on a barrier, as a count or a default does, is no matter of degree.
        crossed = walls.active() & (before > 0) & (after < 0)
        shares = jnp.where(crossed, before / (before - after), 1)
        met = start + shares.min() * (y - start)
        sde = in_regime(self.problem.model, state.regime, self.barriers.bounds)
        sigmas = [
            approach(gaps, x, sde.diffusion(t, x), self.barriers.noise_shape).sigmas[
                shares.argmin()
            ]
            for x in (met, start)
        ]
        quiet = ~(sigmas[0] > jnp.finfo(t.dtype).eps ** 0.4 * sigmas[1]) | (t >= self.problem.t1)
        state = self.keep(state, _Last(y, (after != before).any()))
        return self.barriers.blinded(state, state.running & crossed.any() & quiet)
