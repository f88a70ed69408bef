"""Where a path's Brownian increments come from."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.types import Index, Scalar, Seed, Time
from .._random import draws, increments
from .._random.increments import Increment, LevyArea
from .state import State


class Noise(Protocol):
    def draw(self, seed: Seed, address: tuple[Index, Index]) -> Increment | None:
        """The part of a step's noise that can be drawn before its length is known."""
        ...

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        """The increment over a step."""
        ...

    def within(
        self, state: State, whole: Increment, since: tuple[Time, Array], t: Time
    ) -> Increment:
        """The part of `whole` up to the save time `t`, given the part up to an earlier time."""
        ...


@dataclasses.dataclass(frozen=True)
class Fresh:
    """The default: an independent draw for each step."""

    shape: tuple[int, ...]
    levy_area: LevyArea
    terms: Scalar

    def draw(self, seed: Seed, address: tuple[Index, Index]) -> Increment:
        return increments.unit(seed, address, self.shape, self.levy_area, self.terms)

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        assert drawn is not None
        return increments.stretch(drawn, t_next - t)

    def within(
        self, state: State, whole: Increment, since: tuple[Time, Float[Array, "*m"]], t: Time
    ) -> Increment:
        assert state.saved is not None
        h, (t_before, w_before) = t - state.now.t, since
        rest = whole.h - (t_before - state.now.t)
        u = jnp.clip((t - t_before) / jnp.where(rest > 0, rest, 1), 0, 1)
        z = draws.normal(state.seed, draws.Stream.SAVE, state.saved.done, 0, self.shape)
        w = w_before + u * (whole.w - w_before) + jnp.sqrt(jnp.abs(rest) * u * (1 - u)) * z
        # The areas take their mean given w. That error is of the scheme's order and is not carried.
        integral = None if whole.integral is None else h * w / 2
        return Increment(h, w, integral, None if whole.area is None else 0 * whole.area)


@dataclasses.dataclass(frozen=True)
class Given:
    """Increments read off a `BrownianPath`."""

    history: Callable[[Time], Increment]

    def draw(self, seed: Seed, address: tuple[Index, Index]) -> None:
        return None

    def over(self, drawn: Increment | None, t: Time, t_next: Time) -> Increment:
        both = jax.lax.map(self.history, jnp.stack([t, t_next]))
        first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        return dataclasses.replace(increments.remainder(first, second), h=t_next - t)

    def within(
        self, state: State, whole: Increment, since: tuple[Time, Array], t: Time
    ) -> Increment:
        return self.over(None, state.now.t, t)
