"""Reverse mode through the loop, in fixed memory and with no bound on the steps.

The forward pass stores nothing. The backward pass replays the path onto a stack of checkpoints,
and pulls the cotangent back through one block at a time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._jax import reversible
from ..._jax.lanes import anywhere
from ..._jax.reversible import Axes, Program
from ..._jax.trees import Arrays, Mask, pick, put
from ..._jax.types import Flag, Index
from ..._solver.outcome import Outcome
from ..._solver.path import begin
from ..._solver.problem import Problem
from . import loop
from .blocks import block, pinned

S = TypeVar("S")

_TAPE_BYTES = 2**25
_MIN_SLOTS, _MAX_SLOTS = 96, 256
# Slots kept back while the path's length is unknown, for checkpoints ever further apart.
_RESERVE = 88
_UNKNOWN = 2**31 - 1


def run_path(problem: Problem, key: PRNGKeyArray) -> Outcome:
    """Solve one path, differentiably."""
    path = begin(problem, key, pinned)
    leaves, tree = jax.tree.flatten(path.start())
    mask, live_records = (tuple(jax.tree.leaves(marks)) for marks in path.differentiable_leaves())

    def forward(leaves: Arrays) -> Arrays:
        return jax.tree.leaves(loop.run(path, tree.unflatten(leaves)))

    def one_block(leaves: Arrays, cotangents: Arrays) -> tuple[Arrays, Array]:
        """The next state, and what this block's record adds to the loss."""
        state, ((index, row),) = block(path, tree.unflatten(leaves), reversible=True)
        loss = jnp.zeros(())
        for x, of_x in zip(pick(jax.tree.leaves(row), live_records), cotangents, strict=True):
            loss += jnp.sum(jnp.where(index < len(of_x), x, 0) * of_x.at[index].get(mode="clip"))
        return jax.tree.leaves(state), loss

    # The traced values that the loop reads become arguments, to receive cotangents.
    captured: dict[int, Any] = {}
    forward = _open(forward, captured, leaves)
    one_block = _open(
        one_block, captured, leaves, pick(jax.tree.leaves(path.record_shapes()), live_records)
    )
    running = lambda leaves: tree.unflatten(leaves).running  # noqa: E731
    program = _Loop(forward, one_block, running, len(captured), mask, live_records).program()
    outs = reversible.run(program, [*captured.values(), *leaves])
    return path.finish(*jax.tree.structure((path.start(), path.record_shapes())).unflatten(outs))


def _open(fn: Callable, captured: dict[int, Any], *examples: PyTree) -> Callable:
    """`fn`, taking first the list of the traced values in `captured`, to which it adds its own."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    traced = [isinstance(const, jax.core.Tracer) for const in closed.consts]
    captured.update((id(const), const) for const in pick(closed.consts, traced))
    places = [list(captured).index(id(const)) for const in pick(closed.consts, traced)]
    jaxpr, fixed = closed.jaxpr, put(closed.consts, traced, places)
    tree = jax.tree.structure(shapes)

    @jax.jit
    def opened(values: Arrays, *args: PyTree) -> PyTree:
        consts = put(fixed, traced, [values[place] for place in places])
        return tree.unflatten(jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(args)))

    return opened


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The loop as functions of `(captured values, the state's leaves)`, for one path or many."""

    forward: Callable
    one_block: Callable
    running: Callable[[Arrays], Flag]
    n_captured: int
    live: Mask
    live_records: Mask

    def program(self, widen: Callable[[Arrays], Arrays] = list) -> Program:
        """`widen` broadcasts the starting leaves that all paths share."""
        n = self.n_captured

        def forward(args: Arrays) -> Arrays:
            return self.forward(list(args[:n]), widen(args[n:]))

        def pullback(args: Arrays, cotangents: Arrays, wanted: Mask) -> Arrays:
            of_captured, of_start = self._pull(args[:n], widen(args[n:]), cotangents, wanted[:n])

            def live_start(*some: Array) -> Arrays:
                return pick(widen(put(args[n:], wanted[n:], some)), self.live)

            return [*of_captured, *jax.vjp(live_start, *pick(args[n:], wanted[n:]))[1](of_start)]

        # Differentiating the batched block sums over paths as it goes. Batching the derivative
        # would hold a gradient of every weight for every path.
        def vectorise(axes: Axes, size: int) -> Program:
            shared = list(axes[:n])
            return dataclasses.replace(
                self,
                forward=jax.vmap(self.forward, (shared, 0), axis_size=size),
                one_block=jax.vmap(self.one_block, (shared, 0, 0), axis_size=size),
            ).program(lambda start: jax.vmap(widen, (list(axes[n:]),), axis_size=size)([*start]))

        return Program(forward, pullback, self.live + self.live_records, vectorise)

    def _pull(
        self, captured: Arrays, start: Arrays, cotangents: Arrays, wanted: Mask
    ) -> tuple[Arrays, Arrays]:
        of_end, of_records = [*cotangents[: sum(self.live)]], [*cotangents[sum(self.live) :]]

        def advance(state: Arrays) -> Arrays:
            return self.one_block(list(captured), state, of_records)[0]

        def pull_block(state: Arrays, so_far: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            def block(some: Arrays, live: Arrays) -> tuple[Arrays, Array]:
                values, before = put(captured, wanted, some), put(state, self.live, live)
                after, loss = self.one_block(values, before, of_records)
                return pick(after, self.live), loss

            (_, loss), pull = jax.vjp(block, pick(captured, wanted), pick(state, self.live))
            more, of_state = pull((so_far[1], jnp.ones_like(loss)))
            return jax.tree.map(jnp.add, so_far[0], more), of_state

        zeros = [jnp.zeros_like(x) for x in pick(captured, wanted)]
        return _in_reverse(advance, self.running, pull_block, list(start), (zeros, of_end))


class _Tape(NamedTuple):
    """A stack of states, and how many blocks into the path each one is."""

    states: Arrays
    positions: Int[Array, " slots"]
    top: Index


def _in_reverse(
    advance: Callable[[Arrays], Arrays],
    running: Callable[[Arrays], Flag],
    visit: Callable[[Arrays, S], S],
    start: Arrays,
    result: S,
) -> S:
    """Fold `visit` over the states that `advance` passes through, from the last to the first."""
    size = sum(x.size * x.dtype.itemsize for x in start)
    slots = min(max(_TAPE_BYTES // max(size, 1), _MIN_SLOTS), _MAX_SLOTS)

    def stride(tape: _Tape, end: Index) -> Index:
        """How far beyond the top of the stack the next checkpoint goes."""
        position, free = tape.positions[tape.top], slots - 2 - tape.top
        remaining = end - 1 - position
        # Spreading out over half of the free slots leaves the other half to fill in the gaps.
        known = jnp.where(remaining <= free, 1, remaining // jnp.maximum(free // 2, 2) + 1)
        unknown = jnp.where(free > _RESERVE, 1, position // 4 + 1)
        return jnp.where(free > 0, jnp.where(end == _UNKNOWN, unknown, known), _UNKNOWN)

    def step_back(carry: tuple[_Tape, Index, S]) -> tuple[_Tape, Index, S]:
        tape, end, result = carry

        def short_of_end(replay: tuple[_Tape, Arrays, Index]) -> Flag:
            return (replay[2] < end - 1) & anywhere(running(replay[1]))

        def replay_block(replay: tuple[_Tape, Arrays, Index]) -> tuple[_Tape, Arrays, Index]:
            tape, state, position = replay[0], advance(replay[1]), replay[2] + 1
            keep = position - tape.positions[tape.top] >= stride(tape, end)
            *states, positions = (
                lax.dynamic_update_index_in_dim(stack, x, tape.top + 1, 0)
                for stack, x in zip([*tape.states, tape.positions], [*state, position], strict=True)
            )
            return _Tape(states, positions, tape.top + keep), state, position

        latest = (tape, [stack[tape.top] for stack in tape.states], tape.positions[tape.top])
        tape, state, position = lax.while_loop(short_of_end, replay_block, latest)
        tape = tape._replace(
            top=tape.top - (tape.positions[tape.top] == position).astype(jnp.int32)
        )
        return tape, position, visit(state, result)

    states = [jnp.broadcast_to(x, (slots, *x.shape)) for x in start]
    tape = _Tape(states, jnp.zeros(slots, jnp.int32), jnp.int32(0))
    return lax.while_loop(lambda c: c[1] > 0, step_back, (tape, jnp.int32(_UNKNOWN), result))[2]
