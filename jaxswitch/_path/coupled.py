"""A fine and a coarse path on one chain and one Brownian motion, for multilevel Monte Carlo.

Time advances to whichever path's next mesh point comes first. The noise drawn up to there is added
to what each path has pending, and a path steps once its own mesh point is reached. The idea is
Giles, Lester and Whittle's; it needs no Brownian tree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.lanes import select
from .._core.types import Flag, Index, Time
from .._engines.xla import loop
from .._random import increments
from .._random.increments import Increment
from .path import GiveUp, Outcome, begin, finish
from .problem import Problem
from .state import Position, State, Step


class _Tick(NamedTuple):
    """The part of a pair's state that ordinary steps change."""

    t: Time
    step: Index  # The draws made so far.
    positions: tuple[Position, ...]
    pending: tuple[Increment, ...]


class _Pair(NamedTuple):
    tick: _Tick
    states: tuple[State, ...]

    @property
    def running(self) -> Flag:
        return self.states[0].running | self.states[1].running


def run_pair(problem: Problem, key: PRNGKeyArray, give_up: GiveUp) -> Outcome:
    """The outcomes on the problem's mesh and on one twice as coarse, along a leading axis."""
    paths = [begin(problem.but(mesh=problem.mesh._scaled(factor)), key) for factor in (1, 2)]
    methods, noise, seed = (
        [path.method for path in paths],
        paths[0].method.noise,
        paths[0].start.seed,
    )

    def draw(step: Index) -> Increment | None:
        return noise.draw(seed, (jnp.int32(0), step))

    def block(pair: _Pair, repeat: loop.Repeat) -> tuple[_Pair, tuple[loop.Record, ...]]:
        states, legs = zip(
            *(m.enter(s) for m, s in zip(methods, pair.states, strict=True)), strict=True
        )

        def advance(tick: _Tick, drawn: Increment | None) -> tuple[_Tick, list[tuple]]:
            """Move to either path's next mesh point, and give each the arguments of a step."""
            here = [s._replace(now=now) for s, now in zip(states, tick.positions, strict=True)]
            steps: list[Step] = [methods[i].plan(legs[i], here[i]) for i in (0, 1)]
            ends = [jnp.where(here[i].running, steps[i].t_next, problem.t1) for i in (0, 1)]
            t = jnp.maximum(tick.t, jnp.minimum(*ends))
            dw = noise.over(drawn, tick.t, t)
            pending = tuple(increments.join(earlier, dw) for earlier in tick.pending)
            due = [here[i].running & (steps[i].t_next <= t) for i in (0, 1)]
            moved = tick._replace(t=t, step=tick.step + (t > tick.t), pending=pending)
            return moved, list(zip(legs, here, steps, pending, due, strict=True))

        def stepped(tick: _Tick, before: _Tick, positions: list[Position]) -> _Tick:
            """A path that has moved has used up its pending noise."""
            used = [positions[i].t > before.positions[i].t for i in (0, 1)]
            pending = tuple(select(used[i], empty, tick.pending[i]) for i in (0, 1))
            return tick._replace(positions=tuple(positions), pending=pending)

        def ordinary(before: _Tick, drawn: Increment | None, own: Flag) -> _Tick:
            tick, arguments = advance(before, drawn)
            positions = [
                method.ordinary_step(leg, here, step, lambda _, dw=dw: dw, due)
                for method, (leg, here, step, dw, due) in zip(methods, arguments, strict=True)
            ]
            return select(own & (tick.step > before.step), stepped(tick, before, positions), before)

        before = pair.tick._replace(positions=tuple(state.now for state in states))
        before = repeat(ordinary, draw, before, pair.running)
        tick, arguments = advance(before, draw(before.step))
        after, records = zip(*(methods[i].full_step(*arguments[i]) for i in (0, 1)), strict=True)
        tick = stepped(tick, before, [state.now for state in after])
        after = tuple(select(pair.states[i].running, after[i], pair.states[i]) for i in (0, 1))
        return _Pair(tick, after), records

    starts = tuple(path.start for path in paths)
    empty = jax.tree.map(jnp.zeros_like, noise.over(draw(jnp.int32(0)), problem.t0, problem.t0))
    tick = _Tick(problem.t0, jnp.int32(0), (starts[0].now, starts[1].now), (empty, empty))
    blanks = tuple(path.method.saver.blank(path.start) for path in paths)
    pair, saved = loop.run(
        block, _Pair(tick, starts), blanks, lambda pair: give_up(problem, pair.running, pair.tick.t)
    )
    outcomes = [finish(paths[i], pair.states[i], saved[i]) for i in (0, 1)]
    return jax.tree.map(lambda *both: jnp.stack(both), *outcomes)
