"""Where a kernel keeps values: variables, its own scratch memory, and the caller's arrays.

Every index that reaches this module is within its array, in every lane, at work or not.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from .graph import BOOL, I32, POINTER, U8, Graph, Node, Unsupported
from .scalars import Value, lane_bits, where

_MAX_CONSTANT_BYTES = 2**20
LOAD, STORE = "load {t}, ptr {0}", "store {t1} {1}, ptr {0}"
GATHER = "call {t} @llvm.masked.gather.{s}.v{w}p0({t0} {0}, i32 1, {t1} {1}, {t} poison)"
FIRST_LANE = "extractelement {t0} {0}, i32 0"


class Variable:
    """A value that changes. LLVM keeps it in registers if it can."""

    def __init__(self, first: Value, varying: bool | None = None) -> None:
        self.graph, self.dtype = first.graph, first.dtype
        self.varying = self.graph.mask is not None if varying is None else varying
        self.address = self.graph.alloca(self.dtype, self.varying)
        self.set(first)

    def get(self) -> Value:
        return self.graph.effect(LOAD, [self.address], self.dtype, self.varying)

    def set(self, x: Value) -> None:
        x = self.graph.spread(x) if self.varying else x
        self.graph.effect(STORE, [self.address, x])


class Memory:
    """An array that all lanes share. Flags take a byte each."""

    def __init__(self, address: Node, dtype: np.dtype) -> None:
        self.graph, self.address, self.dtype = address.graph, address, dtype
        self.stored = U8 if dtype == BOOL else dtype

    def read(self, index: Value, changes: bool = True) -> Value:
        make, at = self.graph.effect if changes else self.graph.pure, self._at(index)
        if not index.varying:
            return make(LOAD, [at], self.stored, False).to(self.dtype)
        everywhere = self.graph.spread(self.graph.constant(True, BOOL))
        return make(GATHER, [at, everywhere], self.stored, True).to(self.dtype)

    def write(self, index: Value, x: Value) -> None:
        """Write one number, or those of all lanes side by side."""
        stored = self.graph.spread(x.to(self.stored)) if x.varying else x.to(self.stored)
        self.graph.effect("store {t1} {1}, ptr {0}, align 1", [self._at(index), stored])

    def read_lanes(self, index: Value) -> Value:
        """Read numbers that lie side by side, one for each lane."""
        loaded = self.graph.effect(
            "load {t}, ptr {0}, align 1", [self._at(index)], self.stored, True
        )
        return loaded.to(self.dtype)

    def _at(self, index: Value) -> Node:
        text = f"getelementptr [{self.stored.itemsize} x i8], ptr {{0}}, {{t1}} {{1}}"
        return self.graph.pure(text, [self.address, index], POINTER, index.varying)


def argument(graph: Graph, position: int, dtype: np.dtype) -> Memory:
    """One of the arrays that the kernel is called with."""
    at = graph.pure(f"getelementptr ptr, ptr %arrays, i64 {position}", [], POINTER, False)
    return Memory(graph.pure("load ptr, ptr {0}", [at], POINTER, False), dtype)


def embedded(graph: Graph, array: np.ndarray) -> Memory:
    """An array that is part of the kernel."""
    if array.nbytes > _MAX_CONSTANT_BYTES:
        raise Unsupported(f"a constant of {array.size:,} numbers inside a jitted function")
    data = array.tobytes()
    name = f"@table.{hashlib.sha256(data).hexdigest()[:32]}"
    spelled = "\\" + data.hex("\\") if data else ""
    graph.globals[name] = f'private constant [{len(data)} x i8] c"{spelled}", align 8'
    return Memory(graph.pure(f"bitcast ptr {name} to ptr", [], POINTER, False), array.dtype)


def scratch(graph: Graph, size: int, dtype: np.dtype) -> Memory:
    """Memory of the kernel's own. It starts as zeros, and lasts from one call to the next."""
    if size >= 2**31:
        raise Unsupported(f"an array of {size:,} numbers")
    start = graph.scratch_bytes
    graph.scratch_bytes += -(-size * dtype.itemsize // 64) * 64
    return Memory(
        graph.pure(f"getelementptr i8, ptr %scratch, i64 {start}", [], POINTER, False), dtype
    )


class Buffer:
    """An array for each lane in scratch memory, or just one where all lanes are alike."""

    def __init__(self, graph: Graph, size: int, dtype: np.dtype) -> None:
        self.graph, self.varying = graph, graph.mask is not None
        self.memory = scratch(graph, size * (graph.width if self.varying else 1), dtype)

    def read(self, index: Value) -> Value:
        if not self.varying:
            return self.memory.read(index)
        if not index.varying:
            return self.memory.read_lanes(index * self.graph.width)
        return self.memory.read(index * self.graph.width + lane_numbers(self.graph))

    def write(self, index: Value, x: Value) -> None:
        """Write in the lanes that are at work."""
        graph = self.graph
        if not self.varying:
            self.memory.write(index, x)
        elif not index.varying:
            self.memory.write(
                index * graph.width, graph.spread(where(graph.mask, x, self.read(index)))
            )
        else:
            with each_lane(graph.mask, [index, x]) as (lane, (index, x)):
                self.memory.write(index * graph.width + lane, x)


def lane_numbers(graph: Graph) -> Value:
    numbers = ", ".join(f"i32 {i}" for i in range(graph.width))
    return graph.pure(f"bitcast {{t}} <{numbers}> to {{t}}", [], I32, True)


@contextlib.contextmanager
def each_lane(mask: Value, values: Sequence[Value] = ()) -> Iterator[tuple[Value, list[Value]]]:
    """A loop over the lanes that `mask` marks. It gives each one's number and its `values`."""
    graph, spilled = mask.graph, {}
    for x in values:
        if x.varying and x.value is None and x not in spilled:
            spilled[x] = scratch(graph, graph.width, x.dtype)
            spilled[x].write(graph.constant(0, I32), x)
    left = Variable(lane_bits(mask), varying=False)
    with graph.loop(weight=graph.width / 8):  # Scalar operations cost a fraction of vector ones.
        bits = left.get()
        graph.break_unless(bits > 0)
        left.set(bits & (bits - 1))
        lane = graph.pure("call {t} @llvm.cttz.i64({t} {0}, i1 true)", [bits], bits.dtype).to(I32)
        yield lane, [spilled[x].read(lane) if x in spilled else _single(x) for x in values]


def _single(x: Value) -> Value:
    return x.like(x.value) if x.varying else x


@contextlib.contextmanager
def counting(graph: Graph, count: int) -> Iterator[Value]:
    """A loop over `range(count)`."""
    counter = Variable(graph.constant(0, I32), varying=False)
    with graph.loop(weight=count):
        i = counter.get()
        graph.break_unless(i < count)
        counter.set(i + 1)
        yield i
