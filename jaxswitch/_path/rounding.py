"""Compensated summation of the state, for float32.

The default mesh can take 500,000 steps, each of which moves a slow component by less than its
rounding. So small a move is Euler's to far better than that, whichever scheme made it, and the
difference is carried to the next step.
"""

import jax.numpy as jnp
from jax import lax

from .piece import Piece
from .state import State, Stride
from .walk import Rarely

# A move of up to this many units in the last place counts as small.
_SMALL = 32


class Rounding(Piece):
    """Its own state is what rounding has kept out of each component."""

    def start(self, state: State) -> State:
        return self.keep(state, jnp.zeros_like(state.y))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after, sde, dw = stride.before, stride.after, stride.step.sde, stride.dw
        move = dw.h * sde.drift(before.t, before.y) + sde.noise(before.t, before.y, dw)
        unit = jnp.finfo(before.y.dtype).eps * jnp.abs(before.y)
        lost = self.own(before) + (move - (after.y - before.y))
        small = (jnp.abs(move) <= _SMALL * unit) & (jnp.abs(lost) <= 2 * unit)
        lost = lax.stop_gradient(jnp.where(small, lost, 0))
        y = after.y + lost
        left = lax.stop_gradient(lost - (y - after.y))
        return stride._replace(after=self.keep(after._replace(y=y), left))
