"""When the regime changes, and to what: a sampled chain, a replayed one, or varying rates."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import summed
from .._core.lanes import select
from .._core.tracing import depends_on, forbid_derivative, holding_the_rest
from .._core.types import Flag, Index, Rates, Scalar, Seed, Time, Y
from .._meshes import Trial
from .._model import chain
from .._model.bounds import Bounds
from .._model.jumps import landed
from .._model.sde import all_params, rates_at
from .._random import draws
from .outcome import Outcome
from .piece import LIKELY, Piece
from .problem import MAX_STEPS, Problem
from .state import Alarm, State, Stride
from .status import Status
from .walk import Rarely

Row = Float[Array, " regimes"]

# Rates are held at a step's starting state, which is an error of first order.
_RATE_WEIGHT = 6

NO_PATHWISE_DERIVATIVE = (
    "A path has no derivative in {what}: a small change there makes a switch more or less likely, "
    "which no single path shows. Differentiate jsw.expectation, which accounts for that{other}."
)
NO_RATE_DERIVATIVE = NO_PATHWISE_DERIVATIVE.format(
    what="the generator", other=", or hold the rates constant with model.freeze_generator()"
)
_NO_STATE_DERIVATIVE = NO_PATHWISE_DERIVATIVE.format(
    what="anything that moves a state on which the rates depend", other=""
)


@dataclasses.dataclass(frozen=True)
class Clock(Piece, abc.ABC):
    """The chain. Its `start` sets it for the regime that the path has just entered."""

    problem: Problem
    seed: Seed

    @abc.abstractmethod
    def alarm(self, state: State, h: Time) -> Alarm:
        """The next switch, if the next step is at most `h`."""

    def is_due(self, state: State) -> Flag:
        return self.alarm(state, jnp.zeros_like(state.t)).time <= state.t

    def surprises(self, state: State) -> Flag | bool:
        t1, jumps = self.problem.t1, self.problem.model.on_switch is not None
        return jumps and self.alarm(state, t1 - state.t).time <= t1

    def switch(self, state: State, alarm: Alarm, happens: Flag) -> State:
        """The state after the switch, if it `happens`."""
        regime, after = self._leave(state, alarm)
        if self.problem.model.on_switch is not None:
            # Unlike a select, a cond keeps the NaN of a jump not made out of the gradient.
            y = lax.cond(happens, lambda: self.jump(state, regime), lambda: state.y)
            after = after._replace(y=y)
        after = after._replace(
            regime=regime,
            num_switches=state.num_switches + 1,
            earlier_steps=state.num_steps,
            step=jnp.zeros_like(state.step),
        )
        return select(happens, self.start(after), state)

    def _leave(self, state: State, alarm: Alarm) -> tuple[Index, State]:
        """The next regime, and the state with that choice scored."""
        regime = chain.next_regime(self.seed, state.num_switches, alarm.rates)
        if not self.problem.scored:
            return regime, state
        rate = alarm.rates.at[regime].get(mode="clip")
        return regime, state.scored(jnp.log(jnp.where(rate > 0, rate, 1)))

    def jump(self, state: State, new: Index) -> Y:
        """The state after `on_switch`, were the next switch to come now."""
        model = self.problem.model
        key = draws.key_of(self.seed, draws.Stream.JUMP, state.num_switches)
        after = model.on_switch(state.t, state.y, state.regime, new, all_params(model), key)
        return landed("on_switch", after, state.y)

    def _hazard(self, state: State) -> Scalar:
        return chain.holding_hazard(self.seed, state.num_switches, state.t.dtype)

    def _faults(self, state: State, rate: Scalar) -> dict[Status, Flag]:
        """What can keep the chain from going on at this rate."""
        problem, count = self.problem, state.num_switches
        pace = count.astype(state.t.dtype) * (problem.t1 - problem.t0)
        runs_away = (count >= problem.patience) & (pace > MAX_STEPS * (state.t - problem.t0))
        return {
            Status.INVALID_GENERATOR: ~jnp.isfinite(rate),
            Status.UNRESOLVED_STEP: (state.step == 0) & chain.is_too_brief(state.t, rate),
            Status.MAX_STEPS: runs_away,
        }


class _Visit(NamedTuple):
    start: Time
    end: Time


@dataclasses.dataclass(frozen=True)
class Sampled(Clock):
    """Constant rates, with exact exponential holding times."""

    rates: Rates

    def start(self, state: State) -> State:
        end = chain.time_of_switch(state.t, self._hazard(state), self._rate(state))
        return self.keep(state, _Visit(state.t, end))

    def alarm(self, state: State, h: Time) -> Alarm:
        return Alarm(self.own(state).end, self.rates.at[state.regime].get(mode="clip"))

    def settle(self, state: State) -> State:
        for status, fault in self._faults(state, self._rate(state)).items():
            state = state.ended(fault & (state.t < self.problem.t1), status)
        return state

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        if not self.problem.scored:
            return outcome
        return outcome._replace(log_likelihood=self._stayed(state).log_likelihood)

    def live(self, marks: State) -> State:
        return self.keep(marks, self.own(marks)._replace(start=marks.t))

    def _leave(self, state: State, alarm: Alarm) -> tuple[Index, State]:
        return super()._leave(self._stayed(state) if self.problem.scored else state, alarm)

    def _stayed(self, state: State) -> State:
        return state.scored(-self._rate(state) * (state.t - self.own(state).start))

    def _rate(self, state: State) -> Scalar:
        return self.rates.sum(axis=1).at[state.regime].get(mode="clip")


class Replayed(Clock):
    """A chain that is given."""

    def start(self, state: State) -> State:
        times = self.problem.chain.times
        return self.keep(
            state, times.at[state.num_switches + 1].get(mode="fill", fill_value=math.inf)
        )

    def alarm(self, state: State, h: Time) -> Alarm:
        return Alarm(self.own(state), jnp.zeros(self.problem.n_regimes, h.dtype))

    def _leave(self, state: State, alarm: Alarm) -> tuple[Index, State]:
        return self.problem.chain.regimes.at[state.num_switches + 1].get(mode="clip"), state


class _Wait(NamedTuple):
    hazard: Scalar  # What is left of the Exp(1).
    barred: Flag | None


@dataclasses.dataclass(frozen=True)
class Varying(Clock):
    """Rates that depend on time or state. The switch comes when their integral reaches an Exp(1).

    Within a step they are held at its midpoint in time and its starting state, so the moment of
    the switch is known before the noise is, and the mesh can land on it.
    """

    bounds: Bounds | None

    def start(self, state: State) -> State:
        barred = jnp.bool(False) if self.problem.scored else None
        own = state.own.get(self.name, _Wait(state.t, barred))
        return self.keep(state, own._replace(hazard=self._hazard(state)))

    def alarm(self, state: State, h: Time) -> Alarm:
        rates, left = self._rates(state, state.t + h / 2), jnp.maximum(self.own(state).hazard, 0)
        return Alarm(chain.time_of_switch(state.t, left, summed(rates)), rates)

    def paces(self, state: State, trial: Trial) -> list[Array]:
        return [pace_of(self._rates, state, trial)]

    def is_due(self, state: State) -> Flag:
        return jnp.bool(False)

    def surprises(self, state: State) -> Flag:
        return summed(self._rates(state, state.t)) * (self.problem.t1 - state.t) > LIKELY

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after, rate = stride.before, stride.after, summed(stride.step.alarm.rates)
        hazard, (left, barred) = rate * (after.t - before.t), self.own(before)
        if self.problem.scored:
            zeros = summed((stride.step.alarm.rates == 0).astype(rate.dtype))
            after, barred = after.scored(-hazard), barred | (zeros > 1)  # One is the diagonal's.
        after = self.keep(after, _Wait(left - lax.stop_gradient(hazard), barred))
        faults = self._faults(before, rate)

        def refuse() -> State:
            return functools.reduce(lambda s, x: s.ended(faults[x], x), faults, before)

        failed = functools.reduce(jnp.logical_or, faults.values())
        return stride._replace(after=rarely(failed, refuse, after))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return outcome.barring(self.own(state).barred)

    def _rates(self, state: State, t: Time) -> Row:
        """The rates out of the regime, or NaN if one is negative."""
        model, scored = self.problem.model, self.problem.scored
        generator = functools.partial(rates_at, model, t)
        y = state.y if self.bounds is None else self.bounds.clip(state.y)
        if not scored and depends_on(lambda y: model.generator(t, y, all_params(model)), y):
            y = forbid_derivative(y, _NO_STATE_DERIVATIVE)
        rates = holding_the_rest(generator, y) if model.generator_is_frozen else generator(y)
        row = sum(jnp.where(state.regime == i, row, 0) for i, row in enumerate(rates))
        row = jnp.where(row >= 0, row, jnp.nan)
        return possible(row) if scored else forbid_derivative(row, NO_RATE_DERIVATIVE)


def pace_of(rates: Callable[[State, Time], Row], state: State, trial: Trial) -> Scalar:
    """A rate that grows by q′ in unit time brings an event within about 1 / √q′."""
    y, h, move = lax.stop_gradient((state.y, trial.h, trial.move))
    now = rates(state._replace(y=y), trial.sde._inside(state.t))
    later = rates(state._replace(y=y + move), trial.sde._inside(state.t + h))
    return _RATE_WEIGHT * jnp.sqrt(summed(jnp.abs(later - now)) / h)


def possible(chances: Array) -> Array:
    """No path takes a chance of 0, so the likelihood has no derivative in it. A `Detour` has."""
    return jnp.where(chances == 0, 0, chances)


def clock_of(problem: Problem, seed: Seed, bounds: Bounds | None) -> Clock:
    if problem.chain is not None:
        return Replayed(problem, seed)
    if callable(generator := problem.model.generator):
        return Varying(problem, seed, bounds)
    rates = chain.off_diagonal(jnp.asarray(generator, problem.dtype))
    return Sampled(problem, seed, possible(rates) if problem.scored else rates)


def start_of(problem: Problem) -> Array:
    """The starting regime, or its law."""
    if problem.regime0 is not None:
        return problem.regime0
    return chain.stationary_law(jnp.asarray(problem.model.generator, problem.dtype))


def first_regime(problem: Problem, seed: Seed) -> tuple[Index, Flag, Scalar]:
    """The starting regime, whether `regime0` was valid, and the log-probability of that start."""
    certain = jnp.zeros((), problem.dtype)
    if problem.chain is not None:
        return problem.chain.regimes[0], jnp.bool(True), certain
    start = start_of(problem)
    regime, valid = chain.first_regime(start, problem.n_regimes, seed)
    scored = start.ndim and problem.scored
    return regime, valid, jnp.log(start[regime] / possible(start).sum()) if scored else certain
