"""What a path records on its way. Saving never changes the path."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.types import Flag, Index, Time, Y
from .._engines.xla.loop import Record
from .state import Bookmark, State, Step

# From a save time and the time saved before it within the step: the state then, and a bookmark.
Interpolate = Callable[[Time, Time], tuple[Y, Bookmark]]


class Saved(NamedTuple):
    """One saved point, or all of them."""

    ts: Array | None = None
    ys: Array | None = None
    regimes: Array | None = None
    used_backstop: Array | None = None


class Saver(Protocol):
    def blank(self, state: State) -> Saved:
        """Room for all that will be saved."""
        ...

    def next_time(self, state: State) -> Time | None:
        """No ordinary step may go beyond this time."""
        ...

    def save(
        self, state: State, step: Step, t_end: Time, interpolate: Interpolate
    ) -> tuple[Bookmark | None, Record, Flag]:
        """Record a point of the step, and say whether the step has more to record."""
        ...

    def finish(self, state: State, ok: Flag, saved: Saved) -> Saved:
        """Fill in what lies at or beyond the path's end."""
        ...


class Nothing:
    def blank(self, state: State) -> Saved:
        return Saved()

    def next_time(self, state: State) -> None:
        return None

    def save(
        self, state: State, step: Step, t_end: Time, interpolate: Interpolate
    ) -> tuple[None, Record, Flag]:
        return None, (jnp.int32(0), Saved()), jnp.bool(False)

    def finish(self, state: State, ok: Flag, saved: Saved) -> Saved:
        return saved


@dataclasses.dataclass(frozen=True)
class AtTimes:
    """Save at given times. Each belongs to the step that starts at or before it."""

    ts: Float[Array, " saved"]

    def blank(self, state: State) -> Saved:
        return _room(state, max(len(self.ts), 1))

    def next_time(self, state: State) -> Time:
        assert state.saved is not None
        return self._time(state.saved.done)

    def save(
        self, state: State, step: Step, t_end: Time, interpolate: Interpolate
    ) -> tuple[Bookmark, Record, Flag]:
        assert state.saved is not None
        count, t = state.saved.done, state.now.t
        due = self._time(count) < t_end
        previous = jnp.where(count > 0, jnp.maximum(self._time(count - 1), t), t)
        y, bookmark = interpolate(jnp.where(due, self._time(count), previous), previous)
        record = jnp.where(due, count, len(self.ts) + 1), Saved(ys=y, regimes=state.regime)
        return bookmark._replace(done=count + due), record, due & (self._time(count + 1) < t_end)

    def finish(self, state: State, ok: Flag, saved: Saved) -> Saved:
        assert state.saved is not None and saved.ys is not None and saved.regimes is not None
        n = len(self.ts)
        held = jnp.where(ok, state.now.y, jnp.nan), jnp.where(ok, state.regime, -1)
        ys, regimes = (
            _fill(rows[:n], state.saved.done, value)
            for rows, value in zip((saved.ys, saved.regimes), held, strict=True)
        )
        return Saved(self.ts, ys, regimes)

    def _time(self, index: Index) -> Time:
        return jnp.append(self.ts, jnp.inf).at[index].get(mode="clip")


@dataclasses.dataclass(frozen=True)
class EveryStep:
    """Save the mesh. Each step records the point that it starts from."""

    room: int

    def blank(self, state: State) -> Saved:
        ts, flags = jnp.zeros(self.room, state.now.t.dtype), jnp.zeros(self.room, bool)
        return _room(state, self.room)._replace(ts=ts, used_backstop=flags)

    def next_time(self, state: State) -> Time:
        return jnp.full_like(state.now.t, -jnp.inf)

    def save(
        self, state: State, step: Step, t_end: Time, interpolate: Interpolate
    ) -> tuple[None, Record, Flag]:
        index = jnp.where(step.t_next > state.now.t, state.num_steps, self.room)
        row = Saved(state.now.t, state.now.y, state.regime, step.backstop)
        return None, (index, row), jnp.bool(False)

    def finish(self, state: State, ok: Flag, saved: Saved) -> Saved:
        n, last = state.num_steps, Saved(state.now.t, state.now.y, state.regime, jnp.bool(False))
        ts, *rest = (_fill(rows, n, value) for rows, value in zip(saved, last, strict=True))  # pyright: ignore
        return Saved(_fill(ts, n + 1, jnp.asarray(jnp.inf, ts.dtype)), *rest)


def _room(state: State, rows: int) -> Saved:
    y = state.now.y
    return Saved(ys=jnp.zeros((rows, *y.shape), y.dtype), regimes=jnp.zeros(rows, jnp.int32))


def _fill(rows: Array, start: Index, value: Array) -> Array:
    kept = jnp.arange(len(rows)) < start
    return jnp.where(kept.reshape(-1, *[1] * value.ndim), rows, value)
