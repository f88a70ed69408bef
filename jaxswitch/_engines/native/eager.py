"""Paths on the native engine, called directly. No XLA program is compiled for them."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.arrays import aligned
from ..._path.outcome import Outcome
from ..._path.problem import Problem
from ..._path.walk import Begin
from ..pieces import Piece, in_threads
from . import jobs
from .launch import compiled, launch

# A piece of a stream. Its results stay in cache, and its size is fixed so that what is done with
# them is compiled once.
_PIECE_PATHS, _PIECE_BYTES = 2**16, 2**23


class Batch:
    """A problem's kernel and its inputs. Making one raises `Unsupported` if there is no kernel."""

    def __init__(self, problem: Problem, key: PRNGKeyArray, begin: Begin, many: bool) -> None:
        """Of `many` paths, each folds its number into the key."""
        arrays, self._own, inputs = jobs.flatten(problem, key)
        job = jobs.job_for(inputs, begin, many)
        self.source = job.source(self._own, many, numbered=many)
        self._outputs, self._tree = jax.tree.flatten(job.traced().out_info)
        pairs = zip(arrays, inputs.shapes, strict=True)
        self._arrays = [np.require(x, shape.dtype, ["C", "A"]) for x, shape in pairs]

    def run(self, paths: range, watch: Callable[[int], None], rows: int | None = None) -> Outcome:
        """The outcomes of these paths, in NumPy arrays of `rows` rows."""
        rows = rows or len(paths)
        make = np.empty if rows == len(paths) else np.zeros
        outputs = [aligned((rows, *x.shape), x.dtype, make) for x in self._outputs]
        inputs = [
            x[paths.start :] if own else x for x, own in zip(self._arrays, self._own, strict=True)
        ]
        launch(compiled(self.source), [x.ctypes.data for x in inputs + outputs], paths, watch)
        return self._tree.unflatten(outputs)

    def stream(self, paths: range, advance: Callable[[int], Any]) -> Iterator[Piece]:
        """The outcomes in pieces. The next is computed while the consumer works on the last."""
        size = sum(x.size * x.dtype.itemsize for x in self._outputs)
        rows = min(max(_PIECE_BYTES // size, 4 * self.source.width), _PIECE_PATHS)
        stopped = threading.Event()

        def piece(start: int) -> Piece:
            some, count = paths[start : start + rows], counter(advance)

            def watch(finished: int) -> None:
                if stopped.is_set():
                    raise InterruptedError
                count(finished)

            indices = np.arange(some.start, some.start + rows)
            return Piece(indices, indices < some.stop, self.run(some, watch, rows))

        compiled(self.source)
        return in_threads(piece, range(0, len(paths), rows), 1, stopped.set)


def counter(advance: Callable[[int], Any]) -> Callable[[int], None]:
    """From a function of how many more paths have finished, one of how many have in all."""
    seen = 0

    def watch(finished: int) -> None:
        nonlocal seen
        advance(finished - seen)
        seen = finished

    return watch
