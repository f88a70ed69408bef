"""What a path records on its way. Saving never changes the path."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.changes import moving_as
from .._core.lanes import select
from .._core.types import Index, Time
from .outcome import Outcome
from .piece import Piece
from .problem import Problem
from .state import Point, State, Stride
from .walk import Rarely, Record

NOWHERE = 2**31 - 1


class Saved(NamedTuple):
    """One saved point, or all of them."""

    ts: Any = None
    ys: Any = None
    regimes: Any = None
    used_backstop: Any = None


class _Bookmark(NamedTuple):
    last: Point  # Its number is how many times have been saved.
    next: Time


@dataclasses.dataclass(frozen=True)
class AtTimes(Piece):
    """Saves at given times. Each belongs to the step that starts at or before it."""

    ts: Float[Array, " saved"]
    noise_shape: tuple[int, ...]

    def start(self, state: State) -> State:
        w, y = jnp.zeros(self.noise_shape, state.t.dtype), lax.stop_gradient(state.y)
        return self._marked(state, Point(jnp.int32(0), state.t, w, y))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after = stride.before, stride.after
        last, t = self.own(before)
        due = (t < after.t) & after.sound

        def save() -> tuple[State, Record]:
            start = last._replace(t=before.t, w=jnp.zeros_like(last.w), y=before.y)
            since = select(last.t > before.t, last, start)
            point = stride.between(since, jnp.where(due, t, since.t))
            # A time that is listed twice has one value.
            y = jnp.where(t > since.t, point.y, since.y)
            point = point._replace(number=last.number + 1, y=y)
            # A step with several save times is taken again, the same, until all are recorded.
            state = select(self._time(point.number) < after.t, before, after)
            return self._marked(state, point), (last.number, Saved(ys=y, regimes=before.regime))

        nothing = jnp.int32(NOWHERE), Saved(ys=jnp.zeros_like(after.y), regimes=before.regime)
        after, record = rarely(due, save, (after, nothing))
        return stride._replace(after=after, record=record)

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        n, done, result = len(self.ts), self.own(state).last.number, outcome.result
        ys = fill(result.ys, done, jnp.where(state.sound, state.y, jnp.nan))
        regimes = fill(result.regimes, done, jnp.where(state.sound, state.regime, -1))
        return outcome.but(ts=self.ts, ys=ys[:n], regimes=regimes[:n])

    def live(self, marks: State) -> State:
        return self.keep(marks, _Bookmark(Point(False, marks.t, True, True), marks.t))  # pyright: ignore

    def _marked(self, state: State, last: Point) -> State:
        return self.keep(state, _Bookmark(last, self._time(last.number)))

    def _time(self, index: Index) -> Time:
        return jnp.append(self.ts, jnp.inf).at[index].get(mode="clip")


class EveryStep(Piece):
    """Saves the mesh. Each step records the point that it starts from."""

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, before = stride.step, stride.before
        index = rarely(step.moves, lambda: before.num_steps, jnp.int32(NOWHERE))
        row = Saved(before.t, before.y, before.regime, step.backstop)
        return stride._replace(record=(index, row))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        n, result = state.num_steps, outcome.result
        return outcome.but(
            ts=fill(fill(result.ts, n, state.t), n + 1, jnp.full_like(state.t, jnp.inf)),
            ys=fill(result.ys, n, state.y),
            regimes=fill(result.regimes, n, state.regime),
            used_backstop=fill(result.used_backstop, n, jnp.bool(False)),
        )


def savers_of(problem: Problem, noise_shape: tuple[int, ...]) -> list[Piece]:
    if problem.save_at is None:
        return [EveryStep()] if problem.mesh_room else []
    ts = jnp.asarray(problem.save_at)
    inside = jnp.clip(ts, problem.t0, problem.t1)
    return [AtTimes(moving_as(inside, ts) if problem.stretched else inside, noise_shape)]


def room_for(problem: Problem) -> Saved:
    """The shapes of the arrays that hold the saved points."""

    def rows(dtype: Any, shape: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((max(problem.saved_rows, 1), *shape), dtype)

    room = Saved(ys=rows(problem.dtype, problem.shape), regimes=rows(jnp.int32))
    if problem.save_at is not None:
        return room
    mesh = room._replace(ts=rows(problem.dtype), used_backstop=rows(bool))
    return mesh if problem.mesh_room else Saved()


def fill(rows: Any, start: Index | int, value: Array) -> Array:
    """The rows, with `value` in each from `start` on."""
    kept = jnp.arange(len(rows), dtype=jnp.int32) < start
    return jnp.where(kept.reshape(-1, *[1] * value.ndim), rows, value)
