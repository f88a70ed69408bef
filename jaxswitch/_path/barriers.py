"""Stop conditions and bounds, met between mesh points as well as on them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from .._core.types import Flag, Index, Seed, Time, Y
from .._model.bounds import Bounds
from .._model.coefficients import Coefficients
from .._random.draws import Stream
from .bridges import Bridge, Crossings
from .outcome import Outcome
from .piece import Piece
from .state import Point, State, Step, Stride
from .status import Status
from .walk import Rarely
from .walls import Each, Walls

T = TypeVar("T")


class _Met(NamedTuple):
    stop_index: Index
    absorbed_at: Y
    absorbed_on: Y  # The face that each absorbed component lies on.
    noiseless: Flag | None
    tangled: Flag | None


@dataclasses.dataclass(frozen=True)
class Barriers(Piece):
    """A path's stop conditions and bounds."""

    stops: list[Callable]
    bounds: Bounds | None
    seed: Seed
    noise_shape: tuple[int, ...]
    steered: bool  # Whether to keep the derivatives of a crossing.

    @property
    def can_end(self) -> bool:
        return bool(self.stops or self.bounds and self.bounds.sides("absorb"))

    def start(self, state: State) -> State:
        never = jnp.full_like(state.y, jnp.inf)
        no = jnp.bool(False) if self.steered else None
        return self.keep(state, _Met(jnp.int32(-1), never, jnp.zeros_like(never), no, no))

    def live(self, marks: State) -> State:
        return self.keep(marks, self.own(marks)._replace(absorbed_at=marks.t))

    def restrict(self, state: State, sde: Coefficients) -> Coefficients:
        return dataclasses.replace(sde, _absorbed=self.walls(state).absorbed)

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        before, after, walls = stride.before, stride.after, self.walls(stride.before)
        g = stride.step.sde.diffusion(before.t, before.y)
        bridge = Bridge(walls, self.seed, self.noise_shape, g, before.t, before.y, after.t, after.y)
        ends = self.can_end

        def meet() -> tuple[State, Y, Crossings | None]:
            y = bridge.reflected(Stream.REFLECT, before.address)
            if not ends:
                return after._replace(y=self._clip(y)), y, None
            whole = bridge.ending(after.t, y)
            crossings = self._kept(whole.crossings(before.address, stride.step.dip, rarely))
            state = after.scored(whole.log_chance_of_misses(crossings)) if self.steered else after
            land = lambda: self._land(state, whole, crossings, stride.step)  # noqa: E731
            lands = ((crossings.times < jnp.inf) | jnp.isnan(crossings.ends)).any()
            return rarely(lands, land, state._replace(y=self._clip(y))), y, crossings

        y = after.y
        if walls.sides("clip"):
            y = jnp.where(after.running, self._clip(y), y)
        met = after._replace(y=y), after.y, bridge.no_crossings() if ends else None
        if ends or walls.sides("reflect"):
            met = rarely(bridge.within_reach() & after.running, meet, met)
        landed, end, crossings = met

        def between(since: Point, t: Time) -> Point:
            point = stride.between(since, t)
            y = bridge.ending(t, point.y).reflected(Stream.SAVE_REFLECT, (since.number, 0))
            if crossings is None:
                return point._replace(y=self._clip(y))

            def conditioned(crossings: Crossings = crossings) -> Y:
                moved = bridge.ending(after.t, end).conditioned(crossings, since, t, y)
                free = y + self._kept(moved - y)
                return self._absorb(before._replace(t=t, y=free), crossings.times).y

            near = (crossings.sigmas > 0).any() | (crossings.times <= t).any()
            return point._replace(y=rarely(near, conditioned, self._clip(y)))

        return stride._replace(after=landed, between=between)

    def settle(self, state: State) -> State:
        """Stop or absorb a path that is on or beyond a barrier. A jump frees no component."""
        walls, y = self.walls(state), self._clip(state.y)
        if walls.absorbed is not None:
            y = jnp.where(walls.absorbed, self.own(state).absorbed_on, y)
        elif not self.stops:
            return state._replace(y=y)
        gaps = lax.stop_gradient(walls.gaps(state.t, y))
        met = (gaps <= 0) & walls.active()
        state = self._absorb(state._replace(y=y), jnp.where(met, state.t, jnp.inf))
        if self.stops:
            state = self._stop(state, met[: len(self.stops)].any(), jnp.argmax(met))
        return state.ended(jnp.isnan(gaps).any(), Status.NOT_FINITE)

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        met = self.own(state)
        outcome = outcome._replace(noiseless=met.noiseless, tangled=met.tangled)
        return outcome.but(stop_index=met.stop_index, absorbed_at=met.absorbed_at)

    def blinded(self, state: State, when: Flag) -> State:
        """The state of a steered path that has met a barrier with no noise to steer by."""
        met = self.own(state)
        return self.keep(state, met._replace(noiseless=met.noiseless | when))

    def _kept(self, value: T) -> T:
        return value if self.steered else lax.stop_gradient(value)

    def _land(self, state: State, bridge: Bridge, crossings: Crossings, step: Step) -> State:
        """The state at the end of the step, or where the first stop condition was met."""
        t, y = bridge.t1, bridge.y1
        if self.steered:
            met = self.own(self.blinded(state, bridge.is_noiseless(crossings)))
            met = met._replace(tangled=met.tangled | crossings.tangled)
            state = self.keep(state, met).scored(bridge.log_density_of_hits(crossings, step.sudden))
        if self.stops:
            first = jnp.argmin(crossings.times[: len(self.stops)])
            stopped = crossings.times[first] < jnp.inf
            t = jnp.where(stopped, crossings.times[first], t)
            there = self._kept(bridge.on_barrier(crossings, first, t, step.before.address))
            y = jnp.where(stopped, there, y)
            state = self._stop(state, stopped, first)
        return self.settle(self._absorb(state._replace(t=t, y=y), crossings.times))

    def _stop(self, state: State, stopped: Flag, index: Index) -> State:
        met = self.own(state)
        index = jnp.where(state.running & stopped, index.astype(jnp.int32), met.stop_index)
        return self.keep(state, met._replace(stop_index=index)).ended(stopped, Status.STOPPED)

    def _absorb(self, state: State, times: Each) -> State:
        """Freeze each component that has met an absorbing face by now, given when each did."""
        y, met = state.y, self.own(state)
        at, on = met.absorbed_at, met.absorbed_on
        faces = times[len(self.stops) :].reshape(-1, *y.shape)
        for side, time in zip(self.walls(state).sides("absorb"), faces, strict=True):
            hit, level = (time <= state.t) & (time < at), side.level.astype(y.dtype)
            y, at, on = (
                jnp.where(hit, level, y),
                jnp.where(hit, time, at),
                jnp.where(hit, level, on),
            )
        return self.keep(
            state._replace(y=self._clip(y)), met._replace(absorbed_at=at, absorbed_on=on)
        )

    def walls(self, state: State) -> Walls:
        absorbs = self.bounds is not None and self.bounds.sides("absorb")
        absorbed = self.own(state).absorbed_at < jnp.inf if absorbs else None
        return Walls(self.stops, self.bounds, state.regime, absorbed)

    def _clip(self, y: Y) -> Y:
        return y if self.bounds is None else self.bounds.clip(y)


def can_end(pieces: list[Piece]) -> list[Barriers]:
    """The piece with stops or absorbing faces, if there is one."""
    return [piece for piece in pieces if isinstance(piece, Barriers) and piece.can_end]
