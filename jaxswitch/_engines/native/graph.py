"""The kernel as a graph of scalar operations, each of which LLVM gets as a vector of lanes."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

BOOL, U8, I32, U32, I64, U64, F32, F64 = map(
    np.dtype, ["?", "u1", "i4", "u4", "i8", "u8", "f4", "f8"]
)
# Beyond this many operations, compiling takes longer than XLA does.
MAX_NODES = 40_000


class Unsupported(Exception):
    """The native engine cannot take this program. The message names what is in the way."""


@dataclasses.dataclass(eq=False, repr=False)
class Region:
    """Statements that run in order: the whole kernel, a branch, or the body of a loop."""

    nodes: list["Node"] = dataclasses.field(default_factory=list)
    weight: float = 1.0  # About how often it runs, each time that its parent does.


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """A value or a statement. A `varying` value has a number for each lane; others have one.

    In `text`, `{0}` is the first argument, `{t0}` its type, and `{t}` the result's type.
    """

    graph: "Graph"
    text: str
    args: tuple[Any, ...]  # Other nodes.
    dtype: Any  # None for a statement, and `POINTER` for an address.
    varying: bool
    region: Region
    value: Any = None  # Of a constant.
    pure: bool = True
    body: Region | None = None
    # The value is the second node unless the first, a flag for all lanes, is set.
    unless: tuple["Node", "Node"] | None = None


POINTER, NOTHING = "ptr", "nothing"
LOOP, WHEN, BREAK_UNLESS = "loop", "when", "break unless"


class Graph:
    """A kernel under construction. It shares equal values, and folds constants."""

    def __init__(self, width: int, node: type[Node]) -> None:
        self.width, self.entry, self.size = width, Region(), 0
        self.stack = [self.entry]
        self.mask: Any = None  # The lanes that are at work, or None where all lanes are alike.
        self.allocas: list[Node] = []
        self.globals: dict[str, str] = {}
        self.scratch_bytes = 0
        self._node, self._known = node, {}

    def constant(self, value: Any, dtype: Any) -> Any:
        with np.errstate(all="ignore"):
            value = np.asarray(value).astype(dtype)[()]
        key = dtype, value.tobytes()
        if key not in self._known:
            self._known[key] = self._node(self, "", (), dtype, False, self.entry, value)
        return self._known[key]

    def nothing(self, dtype: Any) -> Any:
        """A 0 that stays 0 whatever multiplies it, such as the tangent of what does not move."""
        key = "nothing", dtype
        if key not in self._known:
            self._known[key] = self._node(
                self, NOTHING, (), dtype, False, self.entry, dtype.type(0)
            )
        return self._known[key]

    def pure(self, text: str, args: Sequence[Node], dtype: Any, varying: bool | None = None) -> Any:
        """A value that depends on nothing but `args`. Unless `varying` is given, they are all made
        to vary if one does."""
        if varying is None:
            varying = any(x.varying for x in args)
            args = [self.spread(x) for x in args] if varying else args
        key = text, dtype, *args
        if (node := self._known.get(key)) is None or node.region not in self.stack:
            once = all(x.region is self.entry for x in args)
            node = self._add(text, args, dtype, varying, self.entry if once else self.stack[-1])
            self._known[key] = node
        return node

    def effect(
        self, text: str, args: Sequence[Node], dtype: Any = None, varying: bool = False
    ) -> Any:
        """A statement, or a value that depends on when it is read."""
        node = self._add(text, args, dtype, varying, self.stack[-1])
        node.pure = False
        return node

    def spread(self, x: Any) -> Any:
        """The same number in every lane."""
        if x.varying:
            return x
        if x.value is not None:
            key = "spread", x
            if key not in self._known:
                self._known[key] = self._node(self, "", (), x.dtype, True, self.entry, x.value)
            return self._known[key]
        first = self.pure("insertelement {t} poison, {t0} {0}, i32 0", [x], x.dtype, True)
        text = "shufflevector {t} {0}, {t} poison, <{w} x i32> zeroinitializer"
        return self.pure(text, [first], x.dtype, True)

    def alloca(self, dtype: Any, varying: bool) -> Node:
        like = self._node(self, "", (), dtype, varying, self.entry, 0)
        self.allocas.append(self._node(self, "alloca {t0}", (like,), POINTER, False, self.entry))
        return self.allocas[-1]

    @contextlib.contextmanager
    def when(self, flag: Node, weight: float = 0.0) -> Iterator[Region]:
        """A branch on a flag that all lanes share."""
        yield from self._nested(WHEN, [flag], weight)

    @contextlib.contextmanager
    def loop(self, weight: float) -> Iterator[Region]:
        """A loop, which `break_unless` leaves."""
        yield from self._nested(LOOP, [], weight)

    def break_unless(self, flag: Node) -> None:
        self.effect(BREAK_UNLESS, [flag])

    @contextlib.contextmanager
    def under(self, mask: Node | None) -> Iterator[None]:
        """Work for these lanes only. The others compute too, but change no memory."""
        outer, self.mask = self.mask, mask
        yield
        self.mask = outer

    @contextlib.contextmanager
    def at_entry(self) -> Iterator[None]:
        """Work that is the same for all paths, and so is done before any of them."""
        stack, self.stack = self.stack, [self.entry]
        with self.under(None):
            yield
        self.stack = stack

    @contextlib.contextmanager
    def reopened(self, region: Region) -> Iterator[None]:
        """Add to a finished region. Values that were known may since have been pruned."""
        stack, self.stack, self._known = self.stack, [region], {}
        yield
        self.stack = stack

    def _nested(self, kind: str, args: list[Node], weight: float) -> Iterator[Region]:
        self.stack.append(body := Region(weight=weight))
        yield body
        self.stack.pop()
        self.effect(kind, args).body = body

    def _add(
        self, text: str, args: Sequence[Node], dtype: Any, varying: bool, region: Region
    ) -> Node:
        self.size += 1
        if self.size > MAX_NODES:
            raise Unsupported(f"a program of over {MAX_NODES:,} scalar operations")
        region.nodes.append(node := self._node(self, text, tuple(args), dtype, varying, region))
        return node


def walk(nodes: Sequence[Node]) -> Iterator[Node]:
    """These nodes, and all within them."""
    for node in nodes:
        yield node
        yield from walk(node.body.nodes) if node.body else ()


def cost(region: Region) -> float:
    """About how many operations one pass through a region runs."""
    return sum(1 if x.body is None else x.body.weight * cost(x.body) for x in region.nodes)


def prune(graph: Graph) -> None:
    """Drop the values that no statement needs."""
    needed: set[Node] = set()

    def sweep(region: Region) -> None:
        kept = []
        for node in reversed(region.nodes):
            if node.body is not None:
                sweep(node.body)
            if node.dtype is None or node in needed:
                kept.append(node)
                needed.update(node.args)
        region.nodes = kept[::-1]

    sweep(graph.entry)
