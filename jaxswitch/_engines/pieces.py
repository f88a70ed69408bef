"""How the engines hand over finished paths, a piece at a time."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._solver.outcome import Outcome
from .._util.arrays import aligned


class Piece(NamedTuple):
    """The result of one call. Only the rows that `done` marks hold finished paths."""

    indices: Int[np.ndarray, " rows"]
    done: Bool[np.ndarray, " rows"]
    outcome: Outcome

    def finished(self) -> Any:
        """An index of the rows that are done. Mostly it is a slice, which copies nothing."""
        count = np.count_nonzero(self.done)
        return slice(count) if self.done[:count].all() else self.done


class DevicePiece(NamedTuple):
    """The result of one launch, still on its devices. Each has an equal share of the rows, and has
    filled the first `counts` of them. That share is a power of two, and its other rows may hold
    anything."""

    counts: Int[np.ndarray, " devices"]
    outcome: Outcome


def power_of_two_within(limit: int) -> int:
    """The largest that is at most `limit`, or else 1."""
    return 1 << max(limit.bit_length() - 1, 0)


def in_order(pieces: Iterable[Piece], paths: range) -> Outcome:
    """The outcomes of all the paths."""
    leaves, tree = [], None
    for piece in pieces:
        parts, tree = jax.tree.flatten(piece.outcome)
        leaves = leaves or [aligned((len(paths), *x.shape[1:]), x.dtype) for x in parts]
        places = piece.indices[rows := piece.finished()] - paths.start
        if len(places) and len(places) == places[-1] - places[0] + 1:
            places = slice(places[0], places[-1] + 1)
        for whole, part in zip(leaves, parts, strict=True):
            whole[places] = part[rows]
    assert tree is not None
    return tree.unflatten(leaves)


def in_threads(
    function: Callable, items: Iterable, threads: int, stop: Callable[[], None]
) -> Iterator:
    """`map` on a pool that stays only a little ahead of the consumer.

    If the consumer is interrupted or leaves, `stop` must make the calls in progress return.
    """
    pool, running = ThreadPoolExecutor(threads), collections.deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        stop()
        pool.shutdown(wait=False, cancel_futures=True)


def counter(advance: Callable[[int], Any]) -> Callable[[int], None]:
    """From a function of how many more paths have finished, one of how many have in all."""
    seen = 0

    def watch(finished: int) -> None:
        nonlocal seen
        advance(max(finished - seen, 0))  # A GPU's warps may report out of order.
        seen = max(finished, seen)

    return watch
