"""Where a path's Brownian increments come from."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.arrays import safe_sqrt
from .._core.types import Index, Scalar, Seed, Time
from .._random import draws, increments
from .._random.increments import Increment, LevyArea
from .state import Point


class Noise(Protocol):
    def draw(self, address: tuple[Index, Index]) -> Increment | None:
        """The part of a step's noise that can be drawn before its length is known."""
        ...

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        """The increment over a step."""
        ...

    def within(self, start: Time, whole: Increment, since: Point, t: Time) -> Increment:
        """The part of a step's increment up to `t`, given the part up to an earlier point."""
        ...


@dataclasses.dataclass(frozen=True)
class Fresh:
    """The default: an independent draw for each step."""

    seed: Seed
    shape: tuple[int, ...]
    levy_area: LevyArea
    terms: Scalar
    stretched: bool  # Whether even an empty step has a derivative in its length.

    def draw(self, address: tuple[Index, Index], given: Array | None = None) -> Increment:
        return increments.unit(self.seed, address, self.shape, self.levy_area, self.terms, given)

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        assert drawn is not None
        return increments.stretch(drawn, t_next - t, safe_sqrt if self.stretched else jnp.sqrt)

    def within(self, start: Time, whole: Increment, since: Point, t: Time) -> Increment:
        h, rest = t - start, whole.h - (since.t - start)
        u = jnp.clip((t - since.t) / jnp.where(rest > 0, rest, 1), 0, 1)
        z = draws.normal(self.seed, draws.Stream.SAVE, since.number, 0, self.shape)
        w = since.w + u * (whole.w - since.w) + safe_sqrt(jnp.abs(rest) * u * (1 - u)) * z
        # The areas take their mean given w. That error is of the scheme's order and is not carried.
        integral = None if whole.integral is None else h * w / 2
        return Increment(h, w, integral, None if whole.area is None else 0 * whole.area)


@dataclasses.dataclass(frozen=True)
class Given:
    """Increments read off a `BrownianPath`."""

    history: Callable[[Time], Increment]

    def draw(self, address: tuple[Index, Index]) -> None:
        return None

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        both = jax.lax.map(self.history, jnp.stack([t, t_next]))
        first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        return dataclasses.replace(increments.remainder(first, second), h=t_next - t)

    def within(self, start: Time, whole: Increment, since: Point, t: Time) -> Increment:
        return self.over(None, start, t)
