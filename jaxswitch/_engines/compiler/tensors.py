"""The arrays of one path.

An array is a function from an index to a value. So a reshape, a slice or a broadcast costs nothing,
and a look-up in something derived from a table computes only the entry that it needs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import I32, U64, Graph, Unsupported
from .memory import Buffer, Memory, counting, embedded
from .values import Value, every, where

Index = tuple[Value, ...]
Shape = tuple[int, ...]

# Arrays up to the first size are computed as soon as they are defined. Up to the second, work on
# them is written out entry by entry. Larger ones take loops and memory.
TINY, SMALL = 16, 64
# Choosing among more entries than this is slower than gathering from memory.
_FEW = 8
# A longer chain of definitions is cut, to bound the depth of Python's stack.
_MAX_DEPTH = 24


class Tensor:
    """An array as a function from an index to a value, with each entry computed once.

    Attributes:
        uniform: Whether it is the same for all paths.
        depth: How many such functions lie between an entry and a value that is already computed or
            in memory.
    """

    def __init__(
        self,
        graph: Graph,
        shape: Shape,
        dtype: np.dtype,
        entry: Callable[[Index], Value],
        depth: int = 0,
    ) -> None:
        self.graph, self.shape, self.dtype, self.size = graph, tuple(shape), dtype, math.prod(shape)
        self.depth, self.uniform = depth, False
        self._entry, self._known = entry, {}

    def at(self, index: Sequence[Any] = ()) -> Value:
        """One entry. The index must be in range in every lane."""
        key = tuple(self.graph.constant(0, I32).like(i) for i in index)
        if (known := self._known.get(key)) is None or known.region not in self.graph.stack:
            known = self._entry(key) if self.size else self.graph.constant(0, self.dtype)
            self._known[key] = known
        return known

    def entries(self) -> list[Value]:
        """Every entry, in row-major order."""
        return [self.at(index) for index in np.ndindex(self.shape)]

    def computed(self) -> "Tensor":
        """The same array, worked out now."""
        if not self.depth:
            return self
        if self.size <= SMALL:
            return of_values(self.graph, self.shape, self.dtype, self.entries())
        return self.stored()

    def shallow(self) -> "Tensor":
        """The same array, worked out now if its definition has grown too deep."""
        return self.computed() if self.depth > _MAX_DEPTH else self

    def stored(self) -> "Tensor":
        """The same array, in memory."""
        return in_buffer(self.copy_to(Buffer(self.graph, self.size, self.dtype)), self.shape)

    def copy_to(self, buffer: Buffer) -> Buffer:
        """Write every entry to the buffer, and return that."""
        for index in indices(self.graph, self.shape, _FEW):
            buffer.write(flat(self.graph, index, self.shape), self.at(index))
        return buffer


class Unset(Tensor):
    """An array whose entries may be anything, so that it costs nothing to put in memory."""

    def __init__(self, graph: Graph, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(graph, shape, dtype, lambda _: graph.constant(0, dtype))

    def copy_to(self, buffer: Buffer) -> Buffer:
        return buffer


class Updated(Tensor):
    """An array with some entries replaced, which a loop that carries it can do in place."""

    def __init__(self, base: Tensor, writes: list[tuple[Value, Index, Value]]) -> None:
        """Each write has a flag that says whether it is made, an index and a value."""

        def entry(index: Index) -> Value:
            value = base.at(index)
            for made, place, new in writes:
                value = where(every([made, *map(Value.equals, index, place)]), new, value)
            return value

        super().__init__(base.graph, base.shape, base.dtype, entry, base.depth + 1)
        self.base, self.writes = base, writes


def view(
    shape: Shape, entry: Callable[[Index], Value], *sources: Tensor, dtype: Any = None
) -> Tensor:
    """An array whose entries are worked out from `sources` when they are read."""
    first, depth = sources[0], 1 + max(x.depth for x in sources)
    result = Tensor(first.graph, shape, first.dtype if dtype is None else dtype, entry, depth)
    return result.shallow()


def derived(
    shape: Shape, entry: Callable[[Index], Value], *sources: Tensor, dtype: Any = None
) -> Tensor:
    """The same, but a tiny one is worked out here and not wherever it is first read."""
    result = view(shape, entry, *sources, dtype=dtype)
    return result.computed() if result.size <= TINY else result


def of_values(graph: Graph, shape: Shape, dtype: np.dtype, values: Sequence[Value]) -> Tensor:
    """An array of values in row-major order. An index that is not constant selects among them."""
    grid = np.empty(len(values), object)
    grid[:] = values
    return Tensor(graph, shape, dtype, lambda index: _choose(grid.reshape(shape), index))


def scalar(value: Value) -> Tensor:
    """An array with no axes."""
    return Tensor(value.graph, (), value.dtype, lambda _: value)


def _choose(grid: Any, index: Index) -> Any:
    if not index:
        return grid[()] if isinstance(grid, np.ndarray) else grid
    return pick(index[0], len(grid), lambda i: _choose(grid[i], index[1:]))


def pick(position: Value, count: int, option: Callable[[int], Value]) -> Value:
    """`option(position)` for a position below `count`, as a chain of selections."""
    if position.value is not None:
        return option(int(position.value))
    value = option(0)
    for i in range(1, count):
        value = where(position.equals(i), option(i), value)
    return value


def in_buffer(buffer: Buffer, shape: Shape) -> Tensor:
    """The array that a buffer holds when an entry is first read."""
    graph = buffer.graph
    return Tensor(graph, shape, buffer.memory.dtype, lambda i: buffer.read(flat(graph, i, shape)))


def in_memory(memory: Memory, shape: Shape, start: Value | None = None) -> Tensor:
    """An array that does not change. Each lane may have its own `start`."""
    graph = memory.graph
    if math.prod(shape) >= 2**31:
        raise Unsupported(f"an array of shape {shape}")

    def entry(index: Index) -> Value:
        if start is not None:
            return memory.read(start + flat(graph, index, shape).to(start.dtype), changes=False)
        for axis, (i, size) in enumerate(zip(index, shape, strict=True)):
            if i.varying and i.value is None and size <= _FEW and table.size <= SMALL:
                return pick(i, size, lambda k, a=axis: table.at((*index[:a], k, *index[a + 1 :])))
        return memory.read(flat(graph, index, shape), changes=False)

    table = Tensor(graph, shape, memory.dtype, entry)
    table.uniform = start is None
    return table


def constant(graph: Graph, value: Any, dtype: np.dtype) -> Tensor:
    """A known array. It is put in memory only if it is read at an index that is not constant."""
    if isinstance(value, jax.Array) and is_key(value.dtype):
        words = np.asarray(jax.random.key_data(value), U64)
        value = words[..., 0] | words[..., 1] << 32
    array = np.asarray(value).astype(dtype)

    def entry(index: Index) -> Value:
        if all(i.value is not None for i in index):
            return graph.constant(array[tuple(i.value for i in index)], dtype)
        return in_memory(embedded(graph, array), array.shape).at(index)

    result = Tensor(graph, array.shape, dtype, entry)
    result.uniform = True
    return result


def is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def dtype_of(aval: Any) -> np.dtype:
    """How the kernel holds an array's entries. A key's two words make one integer."""
    return _held_as(getattr(aval, "dtype", aval))


@functools.cache
def _held_as(dtype: Any) -> np.dtype:
    if str(dtype) == "key<fry>":
        return U64
    if dtype == jax.dtypes.float0:
        return np.dtype(bool)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biu" and dtype.char not in "fd":
        raise Unsupported(f"values of type {dtype}")
    return dtype


def flat(graph: Graph, index: Index, shape: Shape) -> Value:
    """The position of an index in row-major order."""
    position = graph.constant(0, I32)
    for i, size in zip(index, shape, strict=True):
        position = position * size + i
    return position


def indices(graph: Graph, shape: Shape, written_out: int = SMALL) -> Iterator[Index]:
    """Every index: in turn for the last axes, and as loops in the kernel for any larger ones."""
    if math.prod(shape) <= written_out:
        ranges = ([graph.constant(i, I32) for i in range(size)] for size in shape)
        yield from itertools.product(*ranges)
        return
    with counting(graph, shape[0]) as i:
        for rest in indices(graph, shape[1:], min(written_out, _FEW)):
            yield i, *rest
