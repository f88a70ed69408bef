"""Jumps of the state: at given times, at constant rates, and at rates that vary."""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import safe_sqrt, summed
from .._core.changes import moving_as
from .._core.tracing import forbid_derivative
from .._core.types import Flag, Index, Scalar, Seed, Time, Y
from .._meshes import Trial
from .._model import chain
from .._model.sde import jump_rates, regime_params
from .._random import draws
from .clocks import Clock, pace_of, possible
from .outcome import Outcome
from .piece import Piece
from .problem import MAX_STEPS, PATIENCE, Problem
from .state import State, Step, Stride
from .status import Status
from .walk import Rarely

Row = Float[Array, " kinds"]

_NO_RATE_DERIVATIVE = (
    "A path has no derivative in a jump's rate, nor in anything that moves it: a small change "
    "there makes a jump more or less likely, which no single path shows. Differentiate "
    "jsw.expectation, which accounts for that, or put the rate in jax.lax.stop_gradient."
)


@dataclasses.dataclass(frozen=True)
class _Jumps(Piece):
    """Some of the model's kinds of jump. Its own state has their `counts`."""

    problem: Problem
    seed: Seed
    kinds: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"Jumps{self.kinds}"

    def jump(self, state: State, which: Index | int, happens: Flag, t: Time) -> State:
        """The state after a jump of one of these kinds, if it `happens`."""
        model, own = self.problem.model, self.own(state)

        def made(i: int, kind: int) -> Y:
            key = draws.key_of(self.seed, draws.Stream.JUMP_SIZE, own.counts[i], kind)
            y = jnp.asarray(
                model.jumps[kind].fn(t, state.y, regime_params(model, state.regime), key)
            )
            if y.shape != state.y.shape:
                raise ValueError(
                    f"jumps[{kind}] returned shape {y.shape}, but y has {state.y.shape}."
                )
            return y.astype(state.y.dtype)

        # Unlike a select, a switch keeps the NaN of a jump not made out of the gradient.
        branches = [functools.partial(made, *pair) for pair in enumerate(self.kinds)]
        y = lax.switch(jnp.where(happens, which + 1, 0), [lambda: state.y, *branches])
        counts = own.counts + (happens & (jnp.arange(len(self.kinds)) == which))
        state = self.keep(state._replace(y=y), own._replace(counts=counts))
        return state.ended(happens & ~jnp.isfinite(y).all(), Status.INVALID_JUMP)

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        assert outcome.result.num_jumps is not None
        counts = dict(enumerate(outcome.result.num_jumps))
        counts.update(zip(self.kinds, self.own(state).counts, strict=True))
        return outcome.but(num_jumps=jnp.stack([*counts.values()]))


class _Diary(NamedTuple):
    counts: Int[Array, " 1"]
    first: Index  # How many times lie before t0.
    due: Time


@dataclasses.dataclass(frozen=True)
class Scheduled(_Jumps):
    """One kind, at given times. On a switch, it is made in the new regime."""

    clock: Clock

    def start(self, state: State) -> State:
        first = jnp.searchsorted(self._times, self.problem.t0 - self.problem.slack)
        state = state.ended(jnp.isnan(self._times[-1]), Status.INVALID_TIMES)
        return self._noted(state, _Diary(jnp.zeros(1, jnp.int32), first.astype(jnp.int32), state.t))

    def deadline(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.own(state).due, horizon)

    def is_due(self, state: State) -> Flag:
        return self.own(state).due <= state.t

    def settle(self, state: State) -> State:
        happens = state.running & self.is_due(state) & ~self.clock.is_due(state)
        state = self.jump(state, 0, happens, moving_as(self.own(state).due, state.t))
        return self._noted(state, self.own(state))

    @property
    def _times(self) -> Float[Array, " times"]:
        return jnp.asarray(self.problem.model.jumps[self.kinds[0]].times)

    def _noted(self, state: State, diary: _Diary) -> State:
        t0, t1 = self.problem.t0, self.problem.t1
        t = self._times.at[diary.first + diary.counts[0]].get(mode="fill", fill_value=math.inf)
        due = jnp.where(t <= t1 + self.problem.slack, jnp.clip(t, t0, t1), jnp.inf)
        return self.keep(state, diary._replace(due=due))


class _Ramp(NamedTuple):
    """The total rate within a step, and the jump that ends it, if one does."""

    rate: Scalar
    slope: Scalar | float
    due: Time


class _Wait(NamedTuple):
    counts: Int[Array, " kinds"]
    draws: Index
    hazard: Scalar  # What is left of the Exp(1) at the time `since`.
    since: Time
    rate: Scalar
    due: Time
    barred: Flag | None  # Whether a rate has been 0.


class Poisson(_Jumps, abc.ABC):
    """All the kinds that have a rate. A jump comes when the integral of their sum reaches an
    Exp(1), and is of each kind in proportion to its rate. What rounding the jump's time leaves over
    counts towards the next, so that a rate may be too high for the time to resolve."""

    @abc.abstractmethod
    def _ramp(self, step: Step) -> _Ramp: ...

    def start(self, state: State) -> State:
        counts, zero = jnp.zeros(len(self.kinds), jnp.int32), jnp.zeros((), state.t.dtype)
        barred = jnp.bool(False) if self.problem.scored else None
        hazard = self._draws(number := jnp.int32(0))[1]
        return self.keep(state, _Wait(counts, number, hazard, zero, zero, zero + jnp.inf, barred))

    def rates(self, state: State, t: Time) -> Row:
        """Each kind's rate, or NaN if it is negative."""
        bounds = self.problem.bounds
        y = state.y if bounds is None else bounds.clip(state.y)
        row = jump_rates(self.problem.model, t, y, state.regime)
        row = jnp.where(row >= 0, row, jnp.nan)
        return possible(row) if self.problem.scored else forbid_derivative(row, _NO_RATE_DERIVATIVE)

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        """The step's likelihood. It is that of the whole step, even if a barrier cuts it short."""
        if not self.problem.scored:
            return stride
        before, after, ramp = stride.before, stride.after, self._ramp(stride.step)
        h, wait = after.t - before.t, self.own(after)
        zeros = (self.rates(before, stride.step.sde._inside(before.t)) == 0).any()
        after = self.keep(after, wait._replace(barred=wait.barred | zeros))
        after, fires = after.scored(-h * (ramp.rate + ramp.slope * h / 2)), ramp.due <= after.t

        def density() -> State:  # It grows with the stretch of the time around it.
            rate = (ramp.rate + ramp.slope * h) * jnp.where(self.problem.stretched & (h > 0), h, 1)
            return after.scored(jnp.log(jnp.where(fires & (rate > 0), rate, 1)))

        return stride._replace(after=rarely(fires, density, after))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return super().finish(state, outcome).barring(self.own(state).barred)

    def _fired(self, state: State, rates: Row, carried: Scalar) -> State:
        """The state after the jump that is due. There is none if the rates have just become 0."""
        problem, wait, rate = self.problem, self.own(state), summed(rates)
        choice, hazard = self._draws(wait.draws + 1)
        which, happens = chain.choose(rates, choice), rate > 0
        if problem.scored and len(self.kinds) > 1:
            share = jnp.where(happens, rates[which], 1) / jnp.where(happens, rate, 1)
            state = state.scored(jnp.log(share))
        # Without a limit or a stop of the user's, a pace that would pass the limit counts as it.
        judged = (wait.draws >= PATIENCE) & (problem.max_steps == MAX_STEPS) & (not problem.stops)
        runs_away = judged & (rate * (problem.t1 - state.t) > MAX_STEPS)
        state = state.ended(runs_away | (wait.draws >= problem.max_steps), Status.MAX_STEPS)
        wait = wait._replace(draws=wait.draws + 1, hazard=hazard + carried, due=wait.due + jnp.inf)
        return self.jump(self.keep(state, wait), which, happens & state.running, state.t)

    def _is_usable(self, rate: Scalar) -> Flag:
        """Whether fewer jumps than the limit on steps fall within the rounding of the time."""
        return rate * self.problem.slack < MAX_STEPS

    def _checked(self, state: State, rate: Scalar) -> State:
        status = jnp.where(jnp.isnan(rate), Status.INVALID_RATE.value, Status.MAX_STEPS.value)
        return state.ended(~self._is_usable(rate), status)

    def _draws(self, number: Index) -> tuple[Scalar, Scalar]:
        choice, hazard = draws.event_draws(self.seed, number, draws.Stream.JUMP_TIME)
        return choice, hazard.astype(self.problem.dtype)


class Steady(Poisson):
    """Rates that depend on the regime alone. The times are exact, and the same on every mesh."""

    def deadline(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.own(state).due, horizon)

    def settle(self, state: State) -> State:
        rates, t = self.rates(state, state.t), lax.stop_gradient(state.t)
        old, rate = self.own(state), lax.stop_gradient(summed(rates))
        left = old.hazard - old.rate * (t - old.since)

        def wound() -> State:
            now = self.keep(self._checked(state, rate), old._replace(hazard=left))
            fires = now.running & (old.due <= t)
            now = lax.cond(fires, lambda: self._fired(now, rates, left), lambda: now)
            due = jnp.maximum(chain.time_of_switch(t, self.own(now).hazard, rate), t)
            return self.keep(now, self.own(now)._replace(since=t, rate=rate, due=due))

        return lax.cond((old.due <= t) | (rate != old.rate), wound, lambda: state)

    def _ramp(self, step: Step) -> _Ramp:
        return _Ramp(summed(self.rates(step.before, step.before.t)), 0.0, self.own(step.before).due)


class Varying(Poisson):
    """Rates that depend on the time or the state. Within a step their sum moves in a straight line,
    to its value where the drift leads. So the jump's time is known before the noise is, and without
    noise it is of second order. `since` is counted from the present."""

    def paces(self, state: State, trial: Trial) -> list[Array]:
        return [pace_of(self.rates, state, trial)]

    def revise(self, step: Step) -> Step:
        before, sde = step.before, step.sde
        t, h, wait = before.t, lax.stop_gradient(step.t - before.t), self.own(before)
        # An explicit guess would overshoot where the scheme is not explicit.
        guesses = ~step.backstop & self.problem.scheme.explicit
        y = before.y + jnp.where(guesses, h * sde.drift(t, before.y), 0)
        rate = summed(self.rates(before, sde._inside(t)))
        later = summed(self.rates(before._replace(y=y), sde._inside(t + h)))
        slope = jnp.where(self._is_usable(later), later - rate, 0) / jnp.where(h > 0, h, 1)

        t, now, rise = lax.stop_gradient((t, rate, slope))
        left = wait.hazard + wait.since * now
        fires = left < h * (now + rise * h / 2)
        delay = jnp.where(left == 0, 0, 2 * left / (now + safe_sqrt(now**2 + 2 * rise * left)))
        due = jnp.where(fires, jnp.clip(t + delay, t, step.t), jnp.inf)
        step = step.noting(self.name, (_Ramp(rate, slope, due), left, delay))
        step = step._replace(lands=step.lands | fires, lag=jnp.where(fires, 0, step.lag))
        return step.ending(jnp.minimum(due, step.t))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after = stride.before, super().follow(stride, rarely).after
        (rate, slope, due), left, delay = lax.stop_gradient(stride.step.notes[self.name])
        h = lax.stop_gradient(after.t - before.t)
        fires, hazard = due <= after.t, jnp.maximum(left - h * (rate + slope * h / 2), 0)
        since, due = jnp.where(fires, delay - h, 0), jnp.where(fires, due, jnp.inf)
        after = self.keep(after, self.own(after)._replace(hazard=hazard, since=since, due=due))
        refuse = lambda: self._checked(before, rate)  # noqa: E731
        return stride._replace(after=rarely(~self._is_usable(rate), refuse, after))

    def settle(self, state: State) -> State:
        def fire() -> State:
            rates = self.rates(state, state.t)
            return self._fired(self._checked(state, summed(rates)), rates, jnp.zeros_like(state.t))

        return lax.cond(state.running & (self.own(state).due <= state.t), fire, lambda: state)

    def _ramp(self, step: Step) -> _Ramp:
        return step.notes[self.name][0]


def poisson_of(problem: Problem, seed: Seed) -> Poisson | None:
    kinds = tuple(i for i, jump in enumerate(problem.model.jumps) if jump.rate is not None)
    return (Varying if problem.jump_rates_vary else Steady)(problem, seed, kinds) if kinds else None


def scheduled_of(problem: Problem, seed: Seed, clock: Clock) -> list[Piece]:
    kinds = [i for i, jump in enumerate(problem.model.jumps) if jump.times is not None]
    return [Scheduled(problem, seed, (kind,), clock) for kind in kinds]
