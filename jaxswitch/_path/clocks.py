"""When the regime changes, and to what: a sampled chain, a replayed one, or varying rates."""

import dataclasses
from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.tracing import depends_on, forbid_derivative, holding_the_rest
from .._core.types import Index, Rates, Scalar, Time, Y
from .._model import chain as _chain
from .._model.bounds import Bounds
from .._model.sde import SwitchingSDE, all_params
from .problem import Problem
from .state import State, Step

Row = Float[Array, " regimes"]

NO_PATHWISE_DERIVATIVE = (
    "A path has no derivative in {what}: a small change there makes a switch more or less likely, "
    "which no single path shows. Differentiate jsw.expectation, which accounts for that{other}."
)
_NO_RATE_DERIVATIVE = NO_PATHWISE_DERIVATIVE.format(
    what="the generator", other=", or hold the rates constant with model.freeze_generator()"
)
_NO_STATE_DERIVATIVE = NO_PATHWISE_DERIVATIVE.format(
    what="anything that moves a state on which the rates depend", other=""
)


class Clock(Protocol):
    def wind(self, state: State) -> Scalar:
        """The alarm of a path that has just entered its regime."""
        ...

    def rate(self, regime: Index) -> Scalar | None:
        """The rate of leaving a regime, or None if it varies."""
        ...

    def destination(self, state: State, step: Step) -> tuple[Index, Scalar]:
        """The next regime, and the rate of going there."""
        ...


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Constant rates, with exact exponential holding times."""

    rates: Rates

    def wind(self, state: State) -> Scalar:
        hazard = _chain.holding_hazard(state.seed, state.num_switches, state.now.t.dtype)
        return _chain.time_of_switch(state.now.t, hazard, self.rate(state.regime))

    def rate(self, regime: Index) -> Scalar:
        return self.rates.sum(axis=1).at[regime].get(mode="clip")

    def destination(self, state: State, step: Step) -> tuple[Index, Scalar]:
        return _choose(state, self.rates.at[state.regime].get(mode="clip"))


@dataclasses.dataclass(frozen=True)
class Replayed:
    """A chain that is given."""

    chain: _chain.ChainPath

    def wind(self, state: State) -> Scalar:
        return self.chain.times.at[state.num_switches + 1].get(mode="fill", fill_value=float("inf"))

    def rate(self, regime: Index) -> Scalar:
        return jnp.zeros((), self.chain.times.dtype)

    def destination(self, state: State, step: Step) -> tuple[Index, Scalar]:
        regime = self.chain.regimes.at[state.num_switches + 1].get(mode="clip")
        return regime, jnp.ones((), self.chain.times.dtype)


@dataclasses.dataclass(frozen=True)
class Varying:
    """Rates that depend on time or state. The switch comes when their integral reaches an Exp(1).

    Within a step they are held at its midpoint in time and its starting state, so the moment of
    the switch is known before the noise is, and the mesh can land on it.
    """

    model: SwitchingSDE
    bounds: Bounds | None
    scored: bool

    def wind(self, state: State) -> Scalar:
        return _chain.holding_hazard(state.seed, state.num_switches, state.now.t.dtype)

    def rate(self, regime: Index) -> None:
        return None

    def rates(self, state: State, h: Time) -> Row:
        """The rates out of the regime over the next step, or NaN if one is negative."""
        model, t = self.model, state.now.t + h / 2

        def generator(y: Y) -> Array:
            return jnp.asarray(model.generator(t, y, all_params(model)))

        y = state.now.y if self.bounds is None else self.bounds.clip(state.now.y)
        if not self.scored and depends_on(generator, y):
            y = forbid_derivative(y, _NO_STATE_DERIVATIVE)
        matrix = holding_the_rest(generator, y) if model.generator_is_frozen else generator(y)
        rates = _chain.off_diagonal(_chain.as_generator(matrix)).astype(y.dtype)
        row = sum(jnp.where(state.regime == i, row, 0) for i, row in enumerate(rates))
        row = jnp.where(row >= 0, row, jnp.nan)
        return row if self.scored else forbid_derivative(row, _NO_RATE_DERIVATIVE)

    def destination(self, state: State, step: Step) -> tuple[Index, Scalar]:
        assert step.rates is not None
        return _choose(state, step.rates)


def _choose(state: State, rates: Row) -> tuple[Index, Scalar]:
    regime = _chain.next_regime(state.seed, state.num_switches, rates)
    return regime, rates.at[regime].get(mode="clip")


def constant_rates(problem: Problem) -> Rates:
    """The off-diagonal rates, with a derivative only where one can be right."""
    model = problem.model
    rates = _chain.off_diagonal(jnp.asarray(model.generator, problem.dtype))
    if model.generator_is_frozen or len(rates) == 1:
        return lax.stop_gradient(rates)
    if problem.scored:  # No path makes a switch whose rate is 0, so none can tell its effect.
        return jnp.where(rates == 0, 0, rates)
    return forbid_derivative(rates, _NO_RATE_DERIVATIVE)
