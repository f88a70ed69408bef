"""A fine and a coarse path on one chain and one Brownian motion, for multilevel Monte Carlo.

Time advances to whichever path's next mesh point comes first. The noise drawn up to there is added
to what each path has pending, and a path steps once its own mesh point is reached. The idea is
Giles, Lester and Whittle's; it needs no Brownian tree.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._core.lanes import select
from .._core.types import Flag, Index, Scalar, Time
from .._model.coefficients import Coefficients
from .._random import increments
from .._random.increments import Increment
from .barriers import can_end
from .dips import follow_dip
from .outcome import Outcome
from .path import Path, begin
from .problem import Problem
from .state import State, Step
from .walk import Rarely, Record, Wrap, only_if


class _Both(NamedTuple):
    t: Time
    step: Index  # The draws made so far.
    states: tuple[State, ...]
    pending: tuple[Increment, ...]
    lows: tuple[Scalar, ...]  # How far each pending increment dipped towards a barrier.

    @property
    def running(self) -> Flag:
        return self.states[0].running | self.states[1].running


class _Tick(NamedTuple):
    """The move to either path's next mesh point."""

    before: _Both
    t: Time
    steps: list[Step]

    @property
    def is_plain(self) -> Flag:
        fine, coarse = (step.is_plain | ~self.is_due(step) for step in self.steps)
        return fine & coarse

    def as_plain(self) -> "_Tick":
        return self._replace(steps=[step.as_plain() for step in self.steps])

    def ending(self, t: Time) -> "_Tick":
        return self._replace(t=t)

    def is_due(self, step: Step) -> Flag:
        return step.before.running & (step.t <= self.t)


@dataclasses.dataclass(frozen=True)
class Pair:
    """The `Walk` of two paths. Its outcome has a leading axis: the fine one, then the coarse."""

    paths: tuple[Path, ...]

    def start(self) -> _Both:
        states, zero = tuple(path.start() for path in self.paths), jnp.int32(0)
        t, noise = states[0].t, self.paths[0].method.noise
        empty = jax.tree.map(jnp.zeros_like, noise.over(noise.draw((zero, zero)), t, t))
        return _Both(t, zero, states, (empty, empty), (jnp.zeros_like(t),) * 2)

    def room(self) -> tuple[PyTree, ...]:
        return self.paths[0].room() * 2

    def equation(self, both: _Both) -> list[Coefficients]:
        return [path.equation(state) for path, state in zip(self.paths, both.states, strict=True)]

    def draw(self, both: _Both, step: Index) -> Increment | None:
        return self.paths[0].method.noise.draw((jnp.int32(0), step))

    def choose(self, sdes: list[Coefficients], both: _Both) -> _Tick:
        steps = list(map(Path.choose, self.paths, sdes, both.states))
        t1 = self.paths[0].problem.t1
        ends = [jnp.where(step.before.running, step.t, t1) for step in steps]
        return _Tick(both, jnp.maximum(both.t, jnp.minimum(*ends)), steps)

    def take(
        self, tick: _Tick, drawn: Increment | None, rarely: Rarely
    ) -> tuple[_Both, tuple[Record, ...]]:
        both, each = tick.before, []
        new = self.paths[0].method.noise.over(drawn, both.t, tick.t)
        for path, step, earlier, low in zip(
            self.paths, tick.steps, both.pending, both.lows, strict=True
        ):
            before, dw = step.before, increments.join(earlier, new)
            due, dip = tick.is_due(step), None
            # A dip would depend on the integral and the areas, as a path's own draw does not.
            if dw.integral is None and dw.area is None:
                for barriers in can_end(path.method.pieces):
                    low, dip = follow_dip(barriers, step, both.step, low, earlier, dw)
            step = step.ending(jnp.where(due, step.t, before.t))
            step = step._replace(lag=select(due, step.lag, before.lag), dip=dip)
            after, (record,) = path.advance(step, increments.only(due, dw), only_if(due, rarely))
            waits = after.t <= before.t
            low = low if dip is None else jnp.where(waits, low, 0)
            each.append((after, increments.only(waits, dw), low, record))
        *parts, records = zip(*each, strict=True)
        return _Both(tick.t, both.step + (tick.t > both.t), *parts), records

    def finish(self, both: _Both, rows: tuple[PyTree, ...]) -> Outcome:
        outcomes = map(Path.finish, self.paths, both.states, zip(rows))
        return jax.tree.map(lambda *each: jnp.stack(each), *outcomes)


def begin_pair(problem: Problem, key: PRNGKeyArray, wrap: Wrap) -> Pair:
    """The paths on the problem's mesh and on one twice as coarse."""
    meshes = problem.mesh, problem.mesh._scaled(2)
    return Pair(tuple(begin(problem.but(mesh=mesh), key, wrap) for mesh in meshes))
