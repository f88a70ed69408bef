"""Derivatives in the times: the mesh is stretched so that it stays tied to each of them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.changes import moving_as
from .._core.tracing import held
from .._core.trees import replaced
from .._core.types import Time
from .._model.jumps import each_part
from .piece import Piece
from .problem import Problem
from .state import State, Step, Stride
from .walk import Rarely


def nearness(t0: Time, t1: Time) -> Time:
    """Two times in this span that are nearer are one."""
    return 64 * jnp.finfo(t0.dtype).eps * abs(t1 - t0)


@dataclasses.dataclass(frozen=True)
class Stretch(Piece):
    """Each time on the path moves in proportion between the two given times on either side."""

    t0: Time
    t1: Time
    knots: Float[Array, " times"] | None

    def moved(self, t: Any) -> Any:
        """A given time within rounding of an end moves with that end."""
        t, start, end = lax.stop_gradient(t), self.t0, self.t1
        if self.knots is not None:
            knots, near = jnp.asarray(self.knots), nearness(start, end)
            i = jnp.searchsorted(lax.stop_gradient(knots), t, side="right")
            earlier, later = (knots.at[j].get(mode="clip") for j in (jnp.maximum(i - 1, 0), i))
            is_inside = lambda knot: (knot > self.t0 + near) & (knot < self.t1 - near)  # noqa: E731
            start = jnp.where((earlier <= t) & is_inside(earlier), earlier, start)
            end = jnp.where((later > t) & is_inside(later), later, end)
        share = lax.stop_gradient(jnp.where(end > start, (t - start) / (end - start), 1))
        return moving_as(t, start + share * (end - start))

    def start(self, state: State) -> State:
        return state._replace(t=self.t0)

    def revise(self, step: Step) -> Step:
        return step._replace(t=self.moved(step.t), lag=lax.stop_gradient(step.lag))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        """A switch's density grows with the stretch of the time around it."""
        step, after = stride.step, stride.after
        switches = step.lands & step.moves & (step.alarm.time <= after.t) & after.running
        h = jnp.where(switches, stride.dw.h, 1)
        return stride._replace(after=rarely(switches, lambda: after.scored(jnp.log(h)), after))


def apart_from_its_stretch(problem: Problem) -> tuple[Problem, list[Piece]]:
    """The problem with its times held still, and the piece that moves them."""
    if not problem.stretched:
        return problem, []
    stretch = Stretch(problem.t0, problem.t1, problem.knots)
    t0, t1, breaks = held((problem.t0, problem.t1, problem.model.breaks))
    saves = None if problem.save_at is None else stretch.moved(jnp.asarray(problem.save_at))
    model = replaced(
        problem.model, breaks=breaks, jumps=each_part(problem.model.jumps, "times", held)
    )
    return problem.but(t0=t0, t1=t1, save_at=saves, model=model), [stretch]
