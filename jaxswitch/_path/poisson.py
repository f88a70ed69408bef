"""Jumps at constant rates, and at rates that vary."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import safe_sqrt, summed
from .._core.tracing import forbid_derivative
from .._core.types import Flag, Index, Scalar, Seed, Time
from .._meshes import Trial
from .._model import chain
from .._model.coefficients import apply
from .._model.sde import jump_rates
from .._random import draws
from .clocks import pace_of, possible
from .jumps import Jumps
from .outcome import Outcome
from .piece import LIKELY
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


class _Ramp(NamedTuple):
    """The rates within a step, and the jump that ends it, if one does."""

    rates: Row
    slopes: Row
    due: Time

    def integral(self, h: Time) -> Scalar:
        return h * (summed(self.rates) + summed(self.slopes) * h / 2)


class _Wait(NamedTuple):
    counts: Int[Array, " kinds"]
    draws: Index
    hazard: Scalar  # What is left of the Exp(1) at the time `since`.
    since: Time
    rate: Scalar
    due: Time
    which: Index
    barred: Flag | None  # Whether a rate has been 0.


class Poisson(Jumps, abc.ABC):
    """All the kinds that have a rate. A jump comes when the integral of their sum reaches an
    Exp(1), and is of each kind in proportion to its rate. What rounding the jump's time leaves over
    counts towards the next, so that a rate may be too high for the time to resolve."""

    @abc.abstractmethod
    def _ramp(self, step: Step) -> _Ramp: ...

    def start(self, state: State) -> State:
        counts, zero = jnp.zeros(len(self.kinds), jnp.int32), jnp.zeros((), state.t.dtype)
        barred = jnp.bool(False) if self.problem.scored else None
        hazard = self._draws(number := jnp.int32(0))[1]
        return self.keep(
            state, _Wait(counts, number, hazard, zero, zero, zero + jnp.inf, number, barred)
        )

    def rates(self, state: State, t: Time) -> Row:
        """Each kind's rate, or NaN if it is negative."""
        bounds = self.problem.bounds
        y = state.y if bounds is None else bounds.clip(state.y)
        row = jump_rates(self.problem.model, t, y, state.regime)
        row = jnp.where(row >= 0, row, jnp.nan)
        return possible(row) if self.problem.scored else forbid_derivative(row, _NO_RATE_DERIVATIVE)

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        """Choose the kind of any jump that ends the step, and score the step. Both were drawn
        before its noise, so they count even if a barrier cuts it short."""
        after, ramp, problem = stride.after, self._ramp(stride.step), self.problem
        h, wait, fires = after.t - stride.before.t, self.own(after), ramp.due <= after.t
        if problem.scored:
            wait = wait._replace(barred=wait.barred | (ramp.rates == 0).any())
            after = self.keep(after, wait).scored(-ramp.integral(h))
        elif len(self.kinds) == 1:
            return stride

        def chosen() -> State:
            rates = ramp.rates + ramp.slopes * h
            which = chain.choose(rates, self._draws(wait.draws + 1)[0])
            state = self.keep(after, wait._replace(which=which))
            # A jump's density grows with the stretch of the time around it.
            density = rates[which] * jnp.where(problem.stretched & (h > 0), h, 1)
            term = jnp.log(jnp.where(fires & (density > 0), density, 1))
            return state.scored(term) if problem.scored else state

        return stride._replace(after=rarely(fires, chosen, after))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return super().finish(state, outcome).barring(self.own(state).barred)

    def _fired(self, state: State) -> State:
        """The state after the jump that is due."""
        problem, wait = self.problem, self.own(state)
        # Without a limit or a stop of the user's, a pace that would pass the limit counts as it.
        judged = (wait.draws >= PATIENCE) & (problem.max_steps == MAX_STEPS) & (not problem.stops)
        runs_away = judged & (wait.rate * (problem.t1 - state.t) > MAX_STEPS)
        state = state.ended(runs_away | (wait.draws >= problem.max_steps), Status.MAX_STEPS)
        hazard = wait.hazard + self._draws(wait.draws + 1)[1]
        wait = wait._replace(draws=wait.draws + 1, hazard=hazard, due=wait.due + jnp.inf)
        return self.jump(self.keep(state, wait), wait.which, state.running, state.t)

    def _is_usable(self, rate: Scalar) -> Flag:
        """Whether fewer jumps than the limit on steps fall within the rounding of the time."""
        return rate * self.problem.slack < MAX_STEPS

    def _checked(self, state: State, rate: Scalar) -> State:
        invalid = jnp.isnan(rate) | (rate == jnp.inf) & (self.own(state).draws == 0)
        status = jnp.where(invalid, Status.INVALID_RATE.value, Status.MAX_STEPS.value)
        return state.ended(~self._is_usable(rate), status)

    def _draws(self, number: Index) -> tuple[Scalar, Scalar]:
        choice, hazard = draws.event_draws(self.seed, number, draws.Stream.JUMP_TIME)
        return choice, hazard.astype(self.problem.dtype)


class Steady(Poisson):
    """Rates that depend on the regime alone. The times are exact, and the same on every mesh."""

    def deadline(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.own(state).due, horizon)

    def settle(self, state: State) -> State:
        t, rate = lax.stop_gradient((state.t, summed(self.rates(state, state.t))))
        old = self.own(state)

        def wound() -> State:
            left = old.hazard - old.rate * (t - old.since)
            now = self.keep(self._checked(state, rate), old._replace(hazard=left))
            now = lax.cond(now.running & (old.due <= t), self._fired, lambda now: now, now)
            due = jnp.maximum(chain.time_of_switch(t, self.own(now).hazard, rate), t)
            return self.keep(now, self.own(now)._replace(since=t, rate=rate, due=due))

        return lax.cond((old.due <= t) | (rate != old.rate), wound, lambda: state)

    def _ramp(self, step: Step) -> _Ramp:
        rates = self.rates(step.before, step.before.t)
        return _Ramp(rates, jnp.zeros_like(rates), self.own(step.before).due)


@dataclasses.dataclass(frozen=True)
class Varying(Poisson):
    """Rates that depend on the time or the state. Within a step they move in a straight line, to
    their mean at its end. So the jump's time is known before the noise is, and without noise it is
    of second order. `since` is counted from the present."""

    noise_shape: tuple[int, ...]

    def paces(self, state: State, trial: Trial) -> list[Array]:
        return [pace_of(self.rates, state, trial)]

    def surprises(self, state: State) -> Flag:
        return summed(self.rates(state, state.t)) * (self.problem.t1 - state.t) > LIKELY

    def revise(self, step: Step) -> Step:
        before, wait = step.before, self.own(step.before)
        t, h = lax.stop_gradient((before.t, step.t - before.t))
        rates, later = self.rates(before, step.sde._inside(before.t)), self._expected(step, h)
        slopes = jnp.where(self._is_usable(later), later - rates, 0) / jnp.where(h > 0, h, 1)

        now, rise = lax.stop_gradient((summed(rates), summed(slopes)))
        left = wait.hazard + wait.since * now
        fires = left < h * (now + rise * h / 2)
        delay = jnp.where(left == 0, 0, 2 * left / (now + safe_sqrt(now**2 + 2 * rise * left)))
        due = jnp.where(fires, jnp.clip(t + delay, t, step.t), jnp.inf)
        step = step.noting(self.name, (_Ramp(rates, slopes, due), left, delay))
        step = step._replace(lands=step.lands | fires, lag=jnp.where(fires, 0, step.lag))
        return step.ending(jnp.minimum(due, step.t))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after = stride.before, super().follow(stride, rarely).after
        ramp, left, delay = lax.stop_gradient(stride.step.notes[self.name])
        h, rate = lax.stop_gradient(after.t - before.t), summed(ramp.rates)
        fires = ramp.due <= after.t
        wait = self.own(after)._replace(
            hazard=jnp.where(fires, 0, jnp.maximum(left - ramp.integral(h), 0)),
            since=jnp.where(fires, delay - h, 0),
            rate=rate,
            due=jnp.where(fires, ramp.due, jnp.inf),
        )
        refuse = lambda: self._checked(before, rate)  # noqa: E731
        return stride._replace(after=rarely(~self._is_usable(rate), refuse, self.keep(after, wait)))

    def settle(self, state: State) -> State:
        fires = state.running & (self.own(state).due <= state.t)
        return lax.cond(fires, self._fired, lambda state: state, state)

    def _ramp(self, step: Step) -> _Ramp:
        return step.notes[self.name][0]

    def _expected(self, step: Step, h: Time) -> Row:
        """The rates after Euler's step, averaged over two opposite values of its noise."""
        before, sde, signs = step.before, step.sde, jnp.ones((), h.dtype)
        if self.noise_shape:
            z = draws.normal(self.seed, draws.Stream.JUMP_RATE, *before.address, self.noise_shape)
            signs = jnp.sign(z).astype(h.dtype)
        drift = h * sde.drift(before.t, before.y)
        noise = jnp.sqrt(h) * apply(sde.diffusion(before.t, before.y), signs)
        # An explicit guess would overshoot where the scheme is not explicit.
        guesses = ~step.backstop & self.problem.scheme.explicit
        ends = (before.y + jnp.where(guesses, move, 0) for move in (drift + noise, drift - noise))
        up, down = (self.rates(before._replace(y=y), sde._inside(before.t + h)) for y in ends)
        return (up + down) / 2


def poisson_of(problem: Problem, seed: Seed, noise_shape: tuple[int, ...]) -> Poisson | None:
    kinds = tuple(i for i, jump in enumerate(problem.model.jumps) if jump.rate is not None)
    if problem.jump_rates_vary:
        return Varying(problem, seed, kinds, noise_shape)
    return Steady(problem, seed, kinds) if kinds else None
