"""Where a kernel keeps values: variables, its own scratch memory, and the caller's arrays.

Every index that reaches this module is within its array, in every lane, at work or not. The rules
see to that by clamping, so no access needs a check of its own.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from .graph import BOOL, I32, POINTER, U8, Graph, Node, Unsupported
from .opcodes import Op
from .values import Value, apply, lane_bits, where

# A larger constant makes the module's text slow to parse. As an argument it has no limit.
_MAX_CONSTANT_BYTES = 2**20
_CACHE_LINE = 64


class Variable:
    """A value that changes. LLVM keeps it in registers if it can."""

    def __init__(self, first: Value, varying: bool | None = None) -> None:
        self.graph, self.dtype = first.graph, first.dtype
        self.varying = self.graph.mask is not None if varying is None else varying
        self.address = self.graph.variable(self.dtype, self.varying)
        self.set(first)

    def get(self) -> Value:
        return self.graph.effect(Op.GET, [self.address], self.dtype, self.varying)

    def set(self, x: Value) -> None:
        x = self.graph.broadcast(x) if self.varying else x
        self.graph.effect(Op.SET, [self.address, x])


class Memory:
    """An array that all lanes can address. Flags take a byte each."""

    def __init__(self, address: Node, dtype: np.dtype) -> None:
        self.graph, self.address, self.dtype = address.graph, address, dtype
        self.stored = U8 if dtype == BOOL else dtype

    def at(self, index: Value | int) -> Value:
        """The address of an entry."""
        i: Value = index if isinstance(index, Value) else self.graph.constant(index, I32)
        size = self.stored.itemsize
        return self.graph.pure(Op.ADDRESS, [self.address, i], POINTER, i.varying, size)

    def read(self, index: Value | int, changes: bool = True) -> Value:
        """An entry. If the array never `changes`, the load is pure, and can be shared and moved."""
        make, at = self.graph.effect if changes else self.graph.pure, self.at(index)
        return make(Op.GATHER if at.varying else Op.LOAD, [at], self.stored, at.varying).to(
            self.dtype
        )

    def write(self, index: Value | int, x: Value) -> None:
        """Write one number, or the entries of a vector side by side."""
        stored = self.graph.broadcast(x.to(self.stored)) if x.varying else x.to(self.stored)
        self.graph.effect(Op.STORE, [self.at(index), stored])

    def read_lanes(self, index: Value | int) -> Value:
        """The vector whose entries lie side by side from `index` on."""
        return self.graph.effect(Op.LOAD, [self.at(index)], self.stored, True).to(self.dtype)


def argument(graph: Graph, position: int, dtype: np.dtype) -> Memory:
    """One of the arrays that the kernel is called with."""
    return Memory(graph.pure(Op.ARGUMENT, [], POINTER, False, position), dtype)


def embedded(graph: Graph, array: np.ndarray) -> Memory:
    """A constant array that is part of the kernel."""
    if array.nbytes > _MAX_CONSTANT_BYTES:
        raise Unsupported(f"a constant of {array.size:,} numbers inside a jitted function")
    return Memory(graph.pure(Op.TABLE, [], POINTER, False, array.tobytes()), array.dtype)


def scratch(graph: Graph, size: int, dtype: np.dtype, uniform: bool = False) -> Memory:
    """Working memory for `size` numbers. Each set of lanes has its own, unless it is `uniform`."""
    if size >= 2**31:
        raise Unsupported(f"an array of {size:,} numbers")
    length = -(-size * dtype.itemsize // _CACHE_LINE) * _CACHE_LINE
    if uniform:
        op, start = Op.UNIFORM_SCRATCH, graph.uniform_bytes
        graph.uniform_bytes += length
    else:
        op, start = Op.SCRATCH, graph.scratch_bytes
        graph.scratch_bytes += length
    return Memory(graph.pure(op, [], POINTER, False, start), dtype)


class Buffer:
    """An array for each path in scratch memory, or a single array if it is made by uniform work.

    Entry i of lane l is at `i·width + l`. So lanes that want the same entry touch neighbouring
    addresses, which is one vector access on a CPU and one coalesced access on a GPU.
    """

    def __init__(self, graph: Graph, size: int, dtype: np.dtype) -> None:
        self.graph, self.varying, self.lane = graph, graph.mask is not None, graph.lane
        uniform = not self.varying and self.lane is None
        self.memory = scratch(graph, size * (1 if uniform else graph.width), dtype, uniform)

    def read(self, index: Value) -> Value:
        if not self.varying:
            return self.memory.read(self._scalar_position(index))
        if not index.varying:
            return self.memory.read_lanes(index * self.graph.width)
        return self.memory.read(index * self.graph.width + lane_numbers(self.graph))

    def write(self, index: Value, x: Value) -> None:
        """Write in the lanes that are at work."""
        graph = self.graph
        if not self.varying:
            self.memory.write(self._scalar_position(index), x)
        elif not index.varying:
            merged = graph.broadcast(where(graph.mask, x, self.read(index)))
            self.memory.write(index * graph.width, merged)
        else:
            with each_lane(graph.mask, [index, x]) as (lane, (index, x)):
                self.memory.write(index * graph.width + lane, x)

    def _scalar_position(self, index: Value) -> Value:
        return index if self.lane is None else index * self.graph.width + self.lane


def lane_numbers(graph: Graph) -> Value:
    """The vector (0, 1, 2, …)."""
    return graph.pure(Op.LANE, [], I32, True)


@contextlib.contextmanager
def each_lane(mask: Value, values: Sequence[Value] = ()) -> Iterator[tuple[Value, list[Value]]]:
    """A scalar loop over the lanes of a vector that `mask` marks. It gives each one's number, and
    its entries of the `values`."""
    graph, spilled = mask.graph, {}
    for x in values:
        if x.varying and x.value is None and x not in spilled:
            spilled[x] = scratch(graph, graph.width, x.dtype)
            spilled[x].write(0, x)
    left = Variable(lane_bits(mask), varying=False)
    with graph.loop(weight=graph.width / 8):  # Scalar operations cost a fraction of vector ones.
        bits = left.get()
        graph.break_unless(bits > 0)
        left.set(bits & (bits - 1))
        lane = apply(Op.TRAILING_ZEROS, bits).to(I32)
        yield lane, [spilled[x].read(lane) if x in spilled else _single(x) for x in values]


def _single(x: Value) -> Value:
    return x.like(x.value) if x.varying else x


@contextlib.contextmanager
def counting(graph: Graph, count: int) -> Iterator[Value]:
    """A loop in the kernel over `range(count)`."""
    counter = Variable(graph.constant(0, I32), varying=False)
    with graph.loop(weight=count):
        i = counter.get()
        graph.break_unless(i < count)
        counter.set(i + 1)
        yield i
