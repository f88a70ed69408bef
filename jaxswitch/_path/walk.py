"""What an engine needs to know about a path."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._core.types import Flag, Index
from .._schemes.base import Stepper
from .outcome import Outcome
from .problem import Problem

T = TypeVar("T")
# A row to store, and its index. An index past the end stores nothing.
Record = tuple[Index, PyTree]


class Rarely(Protocol):
    """How an engine takes a branch that most steps skip: `compute()` if `flag`, else `otherwise`.

    `compute` may also be evaluated without the flag, and its value dropped.
    """

    def __call__(self, flag: Flag, compute: Callable[[], T], otherwise: T, /) -> T: ...


def only_if(enabled: Flag, rarely: Rarely) -> Rarely:
    """`rarely`, for a path that takes no branch unless it is `enabled`."""
    return lambda flag, compute, otherwise: rarely(flag & enabled, compute, otherwise)


class Walk(Protocol):
    """A path that is ready to run. While `state.running`, an engine repeats:

        step = walk.choose(walk.equation(state), state)
        state, records = walk.take(step, walk.draw(state, state.step), rarely)

    A step that takes no rare branch adds 1 to `state.step`, records nothing and leaves `equation`
    as it was. A step whose end `step.t` is put back to `state.t` is harmless in any state.
    """

    def start(self) -> Any:
        """The first state."""

    def room(self) -> tuple[PyTree, ...]:
        """The shapes of the arrays that each record goes into."""
        ...

    def equation(self, state: Any, /) -> Any: ...

    def draw(self, state: Any, step: Index, /) -> PyTree:
        """The part of a step's noise that can be drawn before its length is known."""

    def choose(self, equation: Any, state: Any, /) -> Any: ...

    def take(
        self, step: Any, drawn: PyTree, rarely: Rarely, /
    ) -> tuple[Any, tuple[Record, ...]]: ...

    def finish(self, state: Any, rows: tuple[PyTree, ...], /) -> Outcome: ...


# An engine may put a scheme's step inside a function of its own that has the same value.
Wrap = Callable[[Stepper], Stepper]
Begin = Callable[[Problem, PRNGKeyArray, Wrap], Walk]


def blank(walk: Walk) -> tuple[PyTree, ...]:
    """Empty rows for a walk's records."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), walk.room())


def write(rows: tuple[PyTree, ...], records: tuple[Record, ...]) -> tuple[PyTree, ...]:
    """The rows, with a step's records in them."""
    return tuple(
        jax.tree.map(lambda all_, x, i=index: all_.at[i].set(x, mode="drop"), each, row)
        for each, (index, row) in zip(rows, records, strict=True)
    )
