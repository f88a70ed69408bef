"""Derivatives where a jump takes a path across a barrier.

If the barrier has noise, a path that lands just short of it meets it at once, so nothing is lost
between that and landing just beyond. If it has none, or no time is left, the derivative is refused.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax

from .._model.coefficients import in_regime
from .barriers import Barriers
from .piece import Piece
from .problem import Problem
from .state import State, Stride
from .walk import Rarely
from .walls import approach


@dataclasses.dataclass(frozen=True)
class Leaps(Piece):
    """Its own state is where the path was before any jump."""

    problem: Problem
    barriers: Barriers

    def start(self, state: State) -> State:
        return self.keep(state, lax.stop_gradient(state.y))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        after = stride.after
        return stride._replace(after=rarely(stride.step.lands, lambda: self.start(after), after))

    def settle(self, state: State) -> State:
        (t, y), start = lax.stop_gradient((state.t, state.y)), self.own(state)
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
        return self.barriers.blinded(self.start(state), state.running & crossed.any() & quiet)
