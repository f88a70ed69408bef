"""A path that is made to take one start, one switch or one jump whose chance is 0."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.types import Index, Scalar, Seed, Time, Y
from .._model import chain
from .._model.sde import jump_rates, rates_at
from .._random import draws
from .clocks import Clock, start_of
from .outcome import Outcome
from .piece import Piece
from .poisson import Poisson
from .problem import Problem
from .state import Alarm, State


class Fork(NamedTuple):
    """Where a path was offered its detour."""

    t: Time
    y: Y
    old: Index  # It is −1 for a start.
    new: Index  # Beyond the regimes, it counts the kinds of Poisson jump.
    weight: Scalar  # One over the density of this offer, or 0 if none was made.

    def chance(self, problem: Problem) -> Scalar:
        """The rate or the probability, which is 0."""
        model, start = problem.model, _start(problem)
        rates = jnp.zeros(problem.n_regimes, problem.dtype)
        if may_switch(problem):
            rates = rates_at(model, self.t, self.y)[self.old]
        rate = jnp.append(rates, jump_rates(model, self.t, self.y, jnp.maximum(self.old, 0)))[
            self.new
        ]
        return jnp.where(self.old < 0, start[self.new], rate) if start.ndim else rate


def may_switch(problem: Problem) -> bool:
    """Whether the switching rates have derivatives."""
    return problem.chain is None and not problem.model.generator_is_frozen


def _start(problem: Problem) -> Array:
    """The starting law, if it can have derivatives, or else a number."""
    fixed = problem.chain is not None or problem.regime0 is None and not may_switch(problem)
    return jnp.ones(()) if fixed else start_of(problem)


@dataclasses.dataclass(frozen=True)
class Detour(Piece):
    """The offer comes at a uniform time, or at the start. Whether the problem takes it changes
    nothing before then. Its own state is when the offer is due, and the `Fork`."""

    problem: Problem
    clock: Clock
    poisson: Poisson | None
    seed: Seed

    def start(self, state: State) -> State:
        problem, (whether, when, _) = self.problem, self._uniforms()
        never = jnp.broadcast_to(_start(problem) == 0, problem.n_regimes)
        new, count = self._choose(never & bool(_start(problem).ndim))
        now, span = (count > 0) & (whether < 0.5), problem.t1 - problem.t0
        weight = jnp.where(now, 2 * count, jnp.where(count > 0, 2 * span, span))
        due = jnp.where(now, jnp.inf, problem.t0 + when * span)
        state = state._replace(regime=jnp.where(now & problem.detour, new, state.regime))
        return self.keep(state, (due, Fork(state.t, state.y, jnp.int32(-1), new, weight)))

    def deadline(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.own(state)[0], horizon)

    def settle(self, state: State) -> State:
        (due, fork), regimes = self.own(state), jnp.arange(self.problem.n_regimes)
        rates = self.clock.alarm(state, jnp.zeros_like(state.t)).rates
        offered = (rates == 0) & (regimes != state.regime) & may_switch(self.problem)
        if self.poisson:
            offered = jnp.append(offered, self.poisson.rates(state, state.t) == 0)
        new, count = self._choose(offered)
        now = state.running & (state.t >= due)
        offer = jnp.inf, Fork(state.t, state.y, state.regime, new, fork.weight * count)
        own = jax.tree.map(lambda a, b: jnp.where(now, a, b), offer, (due, fork))
        alarm = Alarm(state.t, (regimes == new).astype(rates.dtype))
        taken = now & (count > 0) & self.problem.detour
        state, kind = self.keep(state, own), new - len(regimes)
        if self.poisson:
            state = self.poisson.jump(state, kind, taken & (kind >= 0), state.t)
        return self.clock.switch(state, alarm, taken & (kind < 0))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        due, fork = self.own(state)
        return outcome._replace(fork=fork._replace(weight=jnp.where(due < jnp.inf, 0, fork.weight)))

    def _choose(self, offered: Bool[Array, " offers"]) -> tuple[Index, Scalar]:
        weights = offered.astype(self.problem.dtype)
        return chain.choose(weights, self._uniforms()[2]), weights.sum()

    def _uniforms(self) -> Array:
        key = draws.key_of(self.seed, draws.Stream.DETOUR, 0)
        return jax.random.uniform(key, (3,), self.problem.dtype)
