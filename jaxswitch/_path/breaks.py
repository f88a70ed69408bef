"""Times that must be mesh points."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.types import Flag, Time
from .._model.coefficients import Coefficients
from .piece import Piece
from .span import Span
from .state import State


class _Interval(NamedTuple):
    start: Time
    end: Time


@dataclasses.dataclass(frozen=True)
class Landings(Piece):
    """Makes given times mesh points."""

    ts: Float[Array, " times"]

    def start(self, state: State) -> State:
        return self.settle(state)

    def settle(self, state: State) -> State:
        ts, later = jnp.asarray(self.ts), jnp.searchsorted(self.ts, state.t, side="right")
        start = jnp.where(later > 0, ts.at[later - 1].get(mode="clip"), -math.inf)
        end = jnp.where(later < len(ts), ts.at[later].get(mode="clip"), math.inf)
        return self.keep(state, _Interval(start, end))

    def deadline(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.own(state).end, horizon)


@dataclasses.dataclass(frozen=True)
class Breaks(Landings):
    """Times at which the model jumps. Between two, it is read from that interval alone."""

    span: Span

    def surprises(self, state: State) -> Flag:
        return self.own(state).end < self.span.t1 - self.span.slack

    def restrict(self, state: State, sde: Coefficients) -> Coefficients:
        start, end = self.own(state)
        start, end = jnp.maximum(start, self.span.t0), jnp.minimum(end, self.span.t1)
        middle = start + (end - start) / 2
        earliest = jnp.minimum(start + self.span.rounding(start), middle)
        latest = jnp.maximum(end - self.span.rounding(end), middle)
        return dataclasses.replace(sde, _earliest=earliest, _latest=latest)
