"""Full truncation (Lord, Koekkoek and van Dijk, 2010) at clipped bounds.

Where the noise vanishes on a bound, pushing the state back adds a bias that hardly shrinks with
the step. So the overshoot is remembered, and the drift must make it up before the state leaves the
bound. The rest of the path sees only the clipped state.
"""

import dataclasses

import jax.numpy as jnp

from .._core.types import Time, Y
from .._model.bounds import Side
from .._model.coefficients import variances
from .outcome import Outcome
from .piece import Piece
from .state import Point, State, Stride
from .walk import Rarely

# The noise on a bound counts as none if the overshoot is ten times its move in the longest step.
_NEGLIGIBLE = 0.1


@dataclasses.dataclass(frozen=True)
class Truncation(Piece):
    """Its own state is how far beyond a bound each component is."""

    sides: list[Side]
    h_max: Time
    inherited: Y | None = None

    def start(self, state: State) -> State:
        return self.keep(
            state, jnp.zeros_like(state.y) if self.inherited is None else self.inherited
        )

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return outcome if self.inherited is None else outcome._replace(overshoot=self.own(state))

    def live(self, marks: State) -> State:
        return self.keep(marks, True)

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after, sde = stride.before, stride.after, stride.step.sde
        beyond = self.own(before)
        quiet = variances(sde.diffusion(before.t, before.y)) * self.h_max
        # A drift that pushes outwards is the model's own, and no error of the scheme.
        inwards = beyond * sde.drift(before.t, before.y) <= 0
        owed = (quiet <= (_NEGLIGIBLE * beyond) ** 2) & inwards
        beyond = jnp.where(owed & after.running, beyond, 0)
        y = after.y + beyond
        gaps = [(side.sign, side.gap(y)) for side in self.sides]
        overshoot = sum(sign * jnp.where(gap < 0, gap, 0) for sign, gap in gaps)

        def between(since: Point, t: Time) -> Point:
            point = stride.between(since, t)
            return point._replace(y=point.y + beyond)

        return stride._replace(after=self.keep(after._replace(y=y), overshoot), between=between)
