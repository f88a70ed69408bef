"""What a pilot path records. It lands on its times, so it compiles to half of what saving does."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.types import Index, Time, Y
from .._path.outcome import Outcome
from .._path.piece import Piece
from .._path.saving import NOWHERE, Saved, fill
from .._path.state import State, Stride
from .._path.walk import Rarely, Record


class _Next(NamedTuple):
    row: Index
    t: Time
    squares: Y  # The integral of y² so far.


@dataclasses.dataclass(frozen=True)
class Glances(Piece):
    """Records the state at distinct mesh points, and in the last row its mean square."""

    ts: Float[Array, " saved"]
    t0: Time
    t1: Time

    def start(self, state: State) -> State:
        return self.keep(state, _Next(jnp.int32(0), self.ts[0], jnp.zeros_like(state.y)))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after = stride.before, stride.after
        index, t, squares = self.own(before)
        row = Saved(ys=before.y, regimes=before.regime)

        def record() -> tuple[Index, Time, Record]:
            later = self.ts.at[index + 1].get(mode="fill", fill_value=math.inf)
            return index + 1, later, (index, row)

        index, t, recorded = rarely(t <= before.t, record, (index, t, (jnp.int32(NOWHERE), row)))
        squares += (after.t - before.t) * (before.y**2 + after.y**2) / 2
        return stride._replace(after=self.keep(after, _Next(index, t, squares)), record=recorded)

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        index, _, squares = self.own(state)
        mean = (squares + (self.t1 - state.t) * state.y**2) / (self.t1 - self.t0)
        ys = fill(fill(outcome.result.ys, index, state.y), len(self.ts) - 1, mean)
        return outcome.but(ys=ys, regimes=fill(outcome.result.regimes, index, state.regime))
