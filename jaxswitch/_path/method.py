"""Kelly and O'Donovan's method: choose h, take the main or the backstop step, switch."""

import dataclasses
import functools
import operator

import jax.numpy as jnp
from jax import lax

from .._core.arrays import dot
from .._core.changes import change
from .._core.types import Flag, Index, Time, Y
from .._meshes import FixedMesh, Mesh
from .._model.coefficients import Coefficients
from .._random.increments import Increment, only, pushed
from .._schemes.base import Stepper
from .clocks import Clock
from .noise import Noise
from .piece import Piece
from .span import Span
from .state import Point, State, Step, Stride
from .status import Status
from .walk import Rarely


@dataclasses.dataclass(frozen=True)
class Method:
    """One step of one path."""

    mesh: Mesh
    main: Stepper
    backstop: Stepper
    span: Span
    noise: Noise
    clock: Clock
    pieces: list[Piece]

    def choose(self, sde: Coefficients, state: State) -> Step:
        """`h = min(clip(the mesh's rule, h_min, h_max), next switch − t, t1 − t)`."""
        h_max, h_min = self.mesh.h_max, self.span.h_min
        paces = lambda trial: [x for piece in self.pieces for x in piece.paces(state, trial)]  # noqa: E731
        h = self.mesh._heeding(paces, sde, state.t, lax.stop_gradient(state.y))
        h = lax.stop_gradient(jnp.asarray(h, state.t.dtype).reshape(()))
        h = jnp.where(h > h_min, jnp.where(h < h_max, h, h_max), h_min)

        horizon = self.span.t1
        for piece in self.pieces:
            horizon = piece.deadline(state, horizon)
        alarm = self.clock.alarm(state, jnp.minimum(h, horizon - state.t))
        t, lag, lands = self.span.towards(jnp.minimum(alarm.time, horizon), state, h)
        backstop = (h <= h_min) | lands & (t - state.t <= h_min)
        step = Step(sde, state, t, lag, t > state.t, lands, backstop & (h_min > 0), alarm)
        for piece in self.pieces:
            step = piece.revise(step)
        return step

    def advance(self, step: Step, dw: Increment, rarely: Rarely) -> Stride:
        """Take the step, let the pieces react to it, and switch if it ends on a switch."""
        for piece in self.pieces:
            step, dw = piece.redraw(step, dw)
        before, push = step.before, None if step.push is None else change(step.push)
        dw = dw if push is None else pushed(dw, push)
        y, count = self._integrate(step, dw, rarely)
        after = before._replace(t=step.t, y=y, step=before.step + step.moves, lag=step.lag)
        after = after._replace(num_backstop=count)
        if push is not None:  # Girsanov's likelihood ratio pays for it.
            after = after.scored(dot(push, push * dw.h / 2 - dw.w))

        def between(since: Point, t: Time) -> Point:
            """The scheme's continuous form, on a Brownian bridge across the step."""
            part = self.noise.within(before.t, dw, since, t)
            return since._replace(t=t, w=part.w, y=self._integrate(step, part, rarely)[0])

        stride = Stride(step, dw, after, between)
        for piece in self.pieces:
            stride = piece.follow(stride, rarely)

        after = stride.after
        landed = step.lands & after.running & (after.t >= step.t)
        switches = landed & (step.alarm.time <= step.t)
        switch = lambda: self.clock.switch(after, step.alarm, switches)  # noqa: E731
        land = lambda: self.settle(rarely(switches, switch, after))  # noqa: E731
        return stride._replace(after=rarely(landed, land, after))

    def settle(self, state: State) -> State:
        """End a path that has just started or landed, if it is to go no further."""
        for piece in self.pieces:
            state = piece.settle(state)
        state = state.ended(~jnp.isfinite(state.y).all(), Status.NOT_FINITE)
        due = functools.reduce(operator.or_, (piece.is_due(state) for piece in self.pieces))
        return state.ended((state.t >= self.span.t1) & jnp.logical_not(due), Status.OK)

    def _integrate(self, step: Step, dw: Increment, rarely: Rarely) -> tuple[Y, Index]:
        """The main scheme's state or the backstop's, and the new count of backstop steps."""
        t, y, count = step.before.t, step.before.y, step.before.num_backstop

        def by(scheme: Stepper, chosen: Flag) -> Y:
            # The other scheme gets an empty step, as its overflow would reach a gradient.
            return jnp.where(chosen, scheme(step.sde, t, y, only(chosen, dw)), y)

        if isinstance(self.mesh, FixedMesh):
            return by(self.main, step.moves), count
        needed = step.moves & step.backstop
        main = by(self.main, step.moves & ~step.backstop), count
        return rarely(needed, lambda: (by(self.backstop, needed), count + 1), main)
