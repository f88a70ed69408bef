"""A path that is made to take one start or one switch whose chance is 0."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.types import Index, Scalar, Seed, Time, Y
from .._model import chain
from .._model.sde import rates_at
from .._random import draws
from .clocks import Clock, start_of
from .outcome import Outcome
from .piece import Piece
from .problem import Problem
from .state import Alarm, State


class Fork(NamedTuple):
    """Where a path was offered its detour."""

    t: Time
    y: Y
    old: Index  # It is −1 for a start.
    new: Index
    weight: Scalar  # One over the density of this offer, or 0 if none was made.

    def chance(self, problem: Problem) -> Scalar:
        """The rate or the probability, which is 0."""
        rate = rates_at(problem.model, self.t, self.y)[self.old, self.new]
        start = start_of(problem)
        return jnp.where(self.old < 0, start[self.new], rate) if start.ndim else rate


@dataclasses.dataclass(frozen=True)
class Detour(Piece):
    """The offer comes at a uniform time, or at the start. Whether the problem takes it changes
    nothing before then. Its own state is when the offer is due, and the `Fork`."""

    problem: Problem
    clock: Clock
    seed: Seed

    def start(self, state: State) -> State:
        problem, (whether, when, _) = self.problem, self._uniforms()
        never = jnp.broadcast_to(start_of(problem) == 0, problem.n_regimes)
        new, count = self._choose(never & bool(start_of(problem).ndim))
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
        new, count = self._choose((rates == 0) & (regimes != state.regime))
        now = state.running & (state.t >= due)
        offer = jnp.inf, Fork(state.t, state.y, state.regime, new, fork.weight * count)
        own = jax.tree.map(lambda a, b: jnp.where(now, a, b), offer, (due, fork))
        alarm = Alarm(state.t, (regimes == new).astype(rates.dtype))
        taken = now & (count > 0) & self.problem.detour
        return self.clock.switch(self.keep(state, own), alarm, taken)

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        due, fork = self.own(state)
        return outcome._replace(fork=fork._replace(weight=jnp.where(due < jnp.inf, 0, fork.weight)))

    def _choose(self, offered: Bool[Array, " regimes"]) -> tuple[Index, Scalar]:
        weights = offered.astype(self.problem.dtype)
        return chain.choose(weights, self._uniforms()[2]), weights.sum()

    def _uniforms(self) -> Array:
        key = draws.key_of(self.seed, draws.Stream.DETOUR, 0)
        return jax.random.uniform(key, (3,), self.problem.dtype)
