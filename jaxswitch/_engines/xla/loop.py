"""The `while_loop` that every path runs, and how it is grouped into blocks.

Under `vmap` every path pays for whatever any path might do. So an iteration is a *block*: a run of
ordinary steps, in which a path that needs more just waits, and then one full step for everyone.
How long the runs are never changes a result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.arrays import SHORT
from ..._core.lanes import anywhere, total
from ..._core.types import Flag, Index

# Ordinary steps between two looks at how many paths are waiting.
_ROUND = 4
_MAX_ROUNDS = 64
# In ordinary steps. It is set below the true cost, because a chunk is only done when the lane
# that has waited most is.
_FULL_STEP_COST = 5
# Reverse mode needs runs of a known length.
_REVERSIBLE_RUN = 16


class Counted(Protocol):
    @property
    def step(self) -> Index: ...


C = TypeVar("C", bound=Counted)
S = TypeVar("S")
Draw = Callable[[Index], PyTree]
# From a position, the noise drawn, and whether that noise is this step's own: the next position.
Ordinary = Callable[[C, PyTree, Flag], C]
Repeat = Callable[[Ordinary, Draw, Any, Flag], Any]
# A row to record, and its index. One past the end is dropped.
Record = tuple[Index, PyTree]
# A block returns the new state, and a record for each path that the state holds.
Block = Callable[[Any, Repeat], tuple[Any, tuple[Record, ...]]]


def run(
    block: Block, start: S, records: tuple, give_up: Callable[[S], Flag] | None = None
) -> tuple[S, tuple]:
    """Run blocks until no lane's state is `running`, or until `give_up` says so."""

    def unfinished(carry: tuple[Any, PyTree]) -> Flag:
        running = anywhere(carry[0].running)
        return running if give_up is None else running & ~give_up(carry[0])

    def body(carry: tuple[S, PyTree]) -> tuple[S, PyTree]:
        state, new = block(carry[0], _repeat_while_worthwhile)
        return state, tuple(map(_write, carry[1], new))

    return lax.while_loop(unfinished, body, (start, records))


def _write(rows: PyTree, record: Record) -> PyTree:
    return jax.tree.map(lambda r, x: r.at[record[0]].set(x, mode="drop"), rows, record[1])


def _repeat_while_worthwhile(ordinary: Ordinary[C], draw: Draw, start: C, running: Flag) -> C:
    # Adding the counter makes the flag vary over the same lanes as those counted below.
    lanes = total(running & (start.step >= 0))

    def worthwhile(carry: tuple) -> Flag:
        """Whether another round would advance the lanes faster than the block has as a whole."""
        _, rounds, moving, done = carry
        spent = rounds * _ROUND + _FULL_STEP_COST
        return (moving * spent > done * _ROUND + 2 * lanes) & (rounds < _MAX_ROUNDS)

    def one_round(carry: tuple) -> tuple:
        before, rounds, _, done = carry
        after = _repeat(ordinary, draw, _unpack(before), _ROUND)
        moving = total(after.step - start.step == (rounds + 1) * _ROUND)
        return _pack(after), rounds + 1, moving, done + moving

    zero = jnp.int32(0)
    return _unpack(lax.while_loop(worthwhile, one_round, (_pack(start), zero, lanes, zero))[0])


def repeat_reversibly(ordinary: Ordinary[C], draw: Draw, start: C, running: Flag) -> C:
    """A run of ordinary steps that JAX can differentiate in reverse."""
    return _repeat(ordinary, draw, start, _REVERSIBLE_RUN)


def _repeat(ordinary: Ordinary[C], draw: Draw, start: C, length: int) -> C:
    """Draw the noise for `length` steps at once, then take them.

    A path that has to wait must go on waiting. Were it to try its step again with the next draw,
    it would be choosing its noise, and would shy away from a barrier.
    """

    def step(carry: PyTree, item: tuple[Index, PyTree]) -> tuple[PyTree, None]:
        now, (i, drawn) = _unpack(carry), item
        return _pack(ordinary(now, _unpack(drawn), now.step - start.step == i)), None

    # A loop, not vmap, keeps the paths on the last axis, along which XLA vectorises.
    offsets: Any = np.arange(length, dtype=np.int32)
    drawn = lax.map(lambda i: _pack(draw(start.step + i)), offsets)
    return _unpack(lax.scan(step, _pack(start), (offsets, drawn))[0])


class _Components(NamedTuple):
    values: tuple[Array, ...]


def _pack(tree: PyTree) -> PyTree:
    """Carry each component of a short vector apart, so that XLA vectorises across paths."""
    return jax.tree.map(
        lambda x: _Components((*x,)) if x.ndim == 1 and len(x) <= SHORT else x, tree
    )


def _unpack(tree: PyTree) -> Any:
    packed = lambda x: isinstance(x, _Components)  # noqa: E731
    return jax.tree.map(lambda x: jnp.stack(x.values) if packed(x) else x, tree, is_leaf=packed)
