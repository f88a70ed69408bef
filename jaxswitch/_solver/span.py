"""The time interval of a path, and adding steps to the time in floating point."""

from typing import NamedTuple

import jax.numpy as jnp

from .._jax.types import Flag, Time
from .._meshes import Mesh
from .state import State


class Span(NamedTuple):
    """The interval [t0, t1], and the bounds on a step's length."""

    t0: Time
    t1: Time
    h_min: Time
    h_max: Time
    slack: Time  # A step that ends this near its target is stretched onto it, to leave no sliver.

    def rounding(self, t: Time) -> Time:
        """Return how far from `t` a user's own arithmetic may put the same time."""
        share = max(4 * float(jnp.finfo(t.dtype).eps), 1e-13)
        return share * jnp.maximum(jnp.abs(t), self.h_max)

    def towards(self, target: Time, state: State, h: Time) -> tuple[Time, Time, Flag]:
        """Step by `h` without passing `target`.

        Return the end, its rounding error, and whether it is `target`.

        In float32 the time is summed with compensation: what rounding drops from one step is added
        to the next.
        """
        coarse = state.t.dtype == jnp.float32
        h = h + state.time_error if coarse else h
        lands = state.t + h >= target - self.slack
        t = jnp.where(lands, target, state.t + h)
        return t, jnp.where(lands, 0, h - (t - state.t)) if coarse else state.time_error, lands


def span_of(t0: Time, t1: Time, mesh: Mesh) -> Span:
    """Return a path's span.

    Its slack is the rounding that t can accumulate over the steps, which is capped at a quarter of
    the shortest step.
    """
    h_min = mesh.h_max / mesh.rho
    shortest = jnp.where(h_min > 0, h_min, mesh.h_max)
    ulp = jnp.finfo(t0.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    accumulated = jnp.minimum(ulp * (t1 - t0) / shortest, 1e-6 * shortest)
    slack = jnp.minimum(jnp.maximum(2 * ulp, accumulated), shortest / 4)
    return Span(t0, t1, h_min, mesh.h_max, slack)
