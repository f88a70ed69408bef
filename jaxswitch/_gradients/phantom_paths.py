"""Phantom paths: paths that are made to take one start, switch or jump whose chance is 0.

`phantom_derivative.py` makes a derivative from them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.types import Flag, Index, Scalar, Seed, Time, Y
from .._model import chain
from .._model.sde import jump_rates, rates_at
from .._random import draws
from .._solver.hook import Hook
from .._solver.outcome import Outcome
from .._solver.parts import Parts
from .._solver.poisson import PoissonJumps
from .._solver.problem import Extension, Problem
from .._solver.state import NextSwitch, State
from .._solver.switching import Clock, start_of

OFFER = "offer"  # The output that holds a path's `Offer`.


class Offer(NamedTuple):
    """Where a path was offered its transition, and which that was."""

    t: Time
    y: Y
    old: Index  # It is −1 for a start.
    new: Index  # Beyond the regimes, it counts the kinds of Poisson jump.
    weight: Scalar  # One over the density of this offer, or 0 if none was made.

    def chance(self, problem: Problem) -> Scalar:
        """Return the transition's rate or probability, which is 0 but may have a derivative."""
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
class PhantomTransition(Hook):
    """The hook that makes the offer, at the start or at a uniform time, among the transitions whose
    chance is 0.

    Whether it is `taken` changes nothing before then, so the two runs share their past. The hook's
    state is the time when the offer is due, and the `Offer`.
    """

    problem: Problem
    clock: Clock
    poisson: PoissonJumps | None
    seed: Seed
    taken: Flag

    def start(self, state: State) -> State:
        problem, (whether, when, _) = self.problem, self._uniforms()
        never = jnp.broadcast_to(_start(problem) == 0, problem.n_regimes)
        new, count = self._choose(never & bool(_start(problem).ndim))
        now, span = (count > 0) & (whether < 0.5), problem.t1 - problem.t0
        weight = jnp.where(now, 2 * count, jnp.where(count > 0, 2 * span, span))
        due = jnp.where(now, jnp.inf, problem.t0 + when * span)
        state = state._replace(regime=jnp.where(now & self.taken, new, state.regime))
        return self.with_state(state, (due, Offer(state.t, state.y, jnp.int32(-1), new, weight)))

    def next_mesh_point(self, state: State, horizon: Time) -> Time:
        return jnp.minimum(self.state_of(state)[0], horizon)

    def at_event(self, state: State) -> State:
        (due, offer), regimes = self.state_of(state), jnp.arange(self.problem.n_regimes)
        rates = self.clock.next_switch(state, jnp.zeros_like(state.t)).rates
        offered = (rates == 0) & (regimes != state.regime) & may_switch(self.problem)
        if self.poisson:
            offered = jnp.append(offered, self.poisson.rates(state, state.t) == 0)
        new, count = self._choose(offered)
        now = state.running & (state.t >= due)
        made = jnp.inf, Offer(state.t, state.y, state.regime, new, offer.weight * count)
        own = jax.tree.map(lambda a, b: jnp.where(now, a, b), made, (due, offer))
        next_switch = NextSwitch(state.t, (regimes == new).astype(rates.dtype))
        taken = now & (count > 0) & self.taken
        state, kind = self.with_state(state, own), new - len(regimes)
        if self.poisson:
            state = self.poisson.jump(state, kind, taken & (kind >= 0), state.t)
        return self.clock.switch(state, next_switch, taken & (kind < 0))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        due, offer = self.state_of(state)
        return outcome.with_output(
            OFFER, offer._replace(weight=jnp.where(due < jnp.inf, 0, offer.weight))
        )

    def _choose(self, offered: Bool[Array, " offers"]) -> tuple[Index, Scalar]:
        weights = offered.astype(self.problem.dtype)
        return chain.choose(weights, self._uniforms()[2]), weights.sum()

    def _uniforms(self) -> Array:
        key = draws.key_of(self.seed, draws.Stream.PHANTOM, 0)
        return jax.random.uniform(key, (3,), self.problem.dtype)


class Phantom(Extension):
    """Offer each path one transition whose chance is 0. All paths take it, or none does."""

    taken: Flag

    def extend(self, hooks: list[Hook], parts: Parts) -> list[Hook]:
        poisson = next((hook for hook in hooks if isinstance(hook, PoissonJumps)), None)
        first = PhantomTransition(parts.problem, parts.clock, poisson, parts.seed, self.taken)
        return [first, *hooks]
