"""Making a jump of the state, and making one at given times."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.changes import moving_as
from .._core.types import Flag, Index, Seed, Time, Y
from .._model.jumps import landed
from .._model.sde import regime_params
from .._random import draws
from .clocks import Clock
from .outcome import Outcome
from .piece import Piece
from .problem import Problem
from .state import State
from .status import Status


@dataclasses.dataclass(frozen=True)
class Jumps(Piece):
    """Some of the model's kinds of jump. Its own state has their `counts`, and when the next is
    `due`."""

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
            after = model.jumps[kind].fn(t, state.y, regime_params(model, state.regime), key)
            return landed(f"jumps[{kind}]", after, state.y)

        # Unlike a select, a switch keeps the NaN of a jump not made out of the gradient.
        branches = [functools.partial(made, *pair) for pair in enumerate(self.kinds)]
        y = lax.switch(jnp.where(happens, which + 1, 0), [lambda: state.y, *branches])
        counts = own.counts + (happens & (jnp.arange(len(self.kinds)) == which))
        state = self.keep(state._replace(y=y), own._replace(counts=counts))
        return state.ended(happens & ~jnp.isfinite(y).all(), Status.INVALID_JUMP)

    def surprises(self, state: State) -> Flag:
        return self.own(state).due <= self.problem.t1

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
class Scheduled(Jumps):
    """One kind, at given times. On a switch, it is made in the new regime."""

    clock: Clock

    def start(self, state: State) -> State:
        t0, slack, resumes = self.problem.t0, self.problem.slack, self.problem.resumes
        first = jnp.searchsorted(self._times, t0 - slack)
        if resumes is not None:
            first = jnp.where(resumes, jnp.searchsorted(self._times, t0 + slack, "right"), first)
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


def scheduled_of(problem: Problem, seed: Seed, clock: Clock) -> list[Piece]:
    kinds = [i for i, jump in enumerate(problem.model.jumps) if jump.times is not None]
    return [Scheduled(problem, seed, (kind,), clock) for kind in kinds]
