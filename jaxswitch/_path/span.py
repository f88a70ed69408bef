"""Adding steps to the time, in floating point."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.types import Flag, Time
from .._meshes import Mesh
from .state import State


class Span(NamedTuple):
    """The times that a path covers, and how finely."""

    t0: Time
    t1: Time
    h_min: Time
    h_max: Time
    slack: Time  # A step that ends this near its target is stretched onto it, to leave no sliver.

    def rounding(self, t: Time) -> Time:
        """How far from `t` a user's own arithmetic may put the same time."""
        share = max(4 * float(jnp.finfo(t.dtype).eps), 1e-13)
        return share * jnp.maximum(jnp.abs(t), self.h_max)

    def towards(self, target: Time, state: State, h: Time) -> tuple[Time, Time, Flag]:
        """The end of a step of `h` that may not pass `target`, its lag, and whether it lands."""
        coarse = state.t.dtype == jnp.float32
        h = h + state.lag if coarse else h
        lands = state.t + h >= target - self.slack
        t = jnp.where(lands, target, state.t + h)
        return t, jnp.where(lands, 0, h - (t - state.t)) if coarse else state.lag, lands


def span_of(t0: Time, t1: Time, mesh: Mesh) -> Span:
    """The slack is how far rounding can move t, capped to keep the steps within their bounds."""
    h_min = mesh.h_max / mesh.rho
    shortest = jnp.where(h_min > 0, h_min, mesh.h_max)
    ulp = jnp.finfo(t0.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    accumulated = jnp.minimum(ulp * (t1 - t0) / shortest, 1e-6 * shortest)
    slack = jnp.minimum(jnp.maximum(2 * ulp, accumulated), shortest / 4)
    return Span(t0, t1, h_min, mesh.h_max, slack)
