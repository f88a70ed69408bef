"""The intermediate representation: scalar operations in static single assignment form, within
nested branches and loops.

A graph describes the work of one path, and serves two models of execution.

- **Vectors (SIMD).** `Graph.mask` is set. A `varying` value has an entry for each lane. A branch is
  taken if any lane wants it, and the other lanes keep their old values by selection.
- **Threads (SIMT).** `Graph.lane` is set, and no value is `varying`. Each path has a thread, which
  takes its own branches.

In both, the `entry` region holds the *uniform* work, which is the same for all paths.
"""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike

from .opcodes import Op

BOOL, U8, I32, U32, I64, U64, F32, F64 = map(
    np.dtype, ["?", "u1", "i4", "u4", "i8", "u8", "f4", "f8"]
)
POINTER = np.dtype("V8")
# Beyond this many operations, compiling takes longer than XLA does. A long routine, such as atan2,
# counts as one, since XLA runs it slowly too. Written out, they may make a graph this much larger.
MAX_NODES, _MAX_GROWTH = 40_000, 4


class Unsupported(Exception):
    """The native engine cannot take this program. The message names what is in the way."""


class Traits(NamedTuple):
    """All that the translation needs to know about a target.

    Attributes:
        platform: JAX's name for it, by which `lax.platform_dependent` chooses.
        width: The number of lanes.
        widens: Whether float64 is cheap enough to evaluate float32 functions in.
        approximates: Whether float32 quotients, roots and exponentials may use the `APPROXIMATE`
            operations.
        flushes: Whether float64's subnormal numbers count as 0, as float32's always do.
    """

    platform: str
    width: int
    widens: bool = True
    approximates: bool = False
    flushes: bool = True


@dataclasses.dataclass(eq=False, repr=False)
class Region:
    """Statements that run in order: the whole kernel, a branch, or the body of a loop.

    Its `weight` is about how often it runs each time that its parent does, and is 0 if it is rare.
    """

    nodes: list["Node"] = dataclasses.field(default_factory=list)
    weight: float = 1.0


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Node:
    """A value, or a statement if its `dtype` is None.

    Attributes:
        varying: Whether it is a vector, with an entry for each lane.
        value: The number, if it is a constant. Constants are in no region's list.
        attribute: What its opcode needs besides the arguments.
        pure: Whether it depends on its arguments alone, so that it can be shared and moved.
        body: Of a branch or a loop.
        unless: `(flag, other)`, if it is known to equal `other` unless that flag is set.
    """

    graph: "Graph[Any]"
    op: Op
    args: tuple[Any, ...]  # Other nodes.
    dtype: Any
    varying: bool
    region: Region
    value: Any = None
    attribute: Any = None
    pure: bool = True
    body: Region | None = None
    unless: tuple[Any, Any] | None = None

    def become(self, op: Op, *args: "Node", pure: bool = True) -> None:
        """Compute this value in another way, for all that use it."""
        self.op, self.args, self.pure, self.attribute = op, args, pure, None


V = TypeVar("V", bound=Node)  # `values.Value`, which adds arithmetic.


class Graph(Generic[V]):
    """A kernel under construction. Equal pure values are shared, as in value numbering.

    Attributes:
        stack: The regions that are open, with the innermost last.
        mask: With vectors, the lanes that are at work. It is None for uniform work.
        lane: With threads, the thread's lane. It too is None for uniform work.
        fast_path: The body of a loop that is to be left in place of taking a rare branch.
        size: The number of nodes so far.
        operations: The same, with each long routine counted as one.
        scratch_bytes: The working memory that a set of lanes needs.
        uniform_bytes: The working memory for uniform arrays.
    """

    def __init__(self, traits: Traits, node: type[V]) -> None:
        self.traits, self.width = traits, traits.width
        self.entry, self.size, self.operations = Region(), 0, 0
        self.stack = [self.entry]
        self.mask: Any = None
        self.lane: V | None = None
        self.fast_path: Region | None = None
        self.scratch_bytes = self.uniform_bytes = 0
        self._node = node
        self._known: dict[Hashable, V] = {}

    def constant(self, value: ArrayLike, dtype: np.dtype) -> V:
        """A number, rounded or wrapped to `dtype`."""
        with np.errstate(all="ignore"):
            return self._literal(Op.CONSTANT, np.asarray(value).astype(dtype)[()], False)

    def symbolic_zero(self, dtype: np.dtype) -> V:
        """A 0 that stays 0 whatever multiplies it, such as the tangent of a constant."""
        return self._literal(Op.SYMBOLIC_ZERO, dtype.type(0), False)

    def pure(
        self,
        op: Op,
        args: Sequence[Any],
        dtype: np.dtype,
        varying: bool | None = None,
        attribute: Hashable = None,
    ) -> V:
        """A value that depends on nothing but `args`. It is uniform if they all are.

        Unless `varying` is given, the arguments are all made vectors if one is.
        """
        if varying is None:
            varying = any(x.varying for x in args)
            args = [self.broadcast(x) for x in args] if varying else args
        key = op, dtype, attribute, *args
        if (node := self._known.get(key)) is None or node.region not in self.stack:
            uniform = all(x.region is self.entry for x in args)
            node = self._add(op, args, dtype, varying, self.entry if uniform else self.stack[-1])
            node.attribute, self._known[key] = attribute, node
        return node

    def effect(
        self, op: Op, args: Sequence[Node], dtype: np.dtype | None = None, varying: bool = False
    ) -> V:
        """A statement, or a value that depends on when it is read."""
        node = self._add(op, args, dtype, varying, self.stack[-1])
        node.pure = False
        return node

    def broadcast(self, x: V) -> V:
        """A vector with `x` in every lane."""
        if x.varying:
            return x
        if x.value is not None:
            return self._literal(Op.CONSTANT, x.value, True)
        return self.pure(Op.BROADCAST, [x], x.dtype, True)

    def variable(self, dtype: np.dtype, varying: bool) -> Node:
        """A new mutable local. Like a constant, it is in no region's list."""
        like = self._literal(Op.CONSTANT, dtype.type(0), varying)
        return self._node(self, Op.VARIABLE, (), POINTER, False, self.entry, attribute=like)

    @contextlib.contextmanager
    def when(self, flag: Node, weight: float = 0.0) -> Iterator[Region]:
        """A branch on a flag that is not a vector."""
        yield from self._nested(Op.WHEN, [flag], weight)

    @contextlib.contextmanager
    def loop(self, weight: float) -> Iterator[Region]:
        """A loop, which `break_unless` leaves."""
        yield from self._nested(Op.LOOP, [], weight)

    def break_unless(self, flag: Node) -> None:
        """Leave the innermost loop, unless the flag is set."""
        self.effect(Op.BREAK_UNLESS, [flag])

    @contextlib.contextmanager
    def under(self, mask: Node | None) -> Iterator[None]:
        """Work for these lanes of a vector only. The others compute too, but change no memory."""
        outer, self.mask = self.mask, mask
        yield
        self.mask = outer

    @contextlib.contextmanager
    def at_entry(self) -> Iterator[None]:
        """Uniform work, which is done before any path starts."""
        outer, self.stack, self.lane = (self.stack, self.lane), [self.entry], None
        with self.under(None):
            yield
        self.stack, self.lane = outer

    @contextlib.contextmanager
    def reopened(self, region: Region) -> Iterator[None]:
        """Add to a finished region. Values that were known may since have been removed."""
        stack, self.stack, self._known = self.stack, [region], {}
        yield
        self.stack = stack

    def inserted(
        self, region: Region, op: Op, args: Sequence[Node], dtype: np.dtype, attribute: Any = None
    ) -> V:
        """A pure scalar that a rewrite puts at the end of a region. It is not shared."""
        node = self._node(self, op, tuple(args), dtype, False, region, attribute=attribute)
        region.nodes.append(node)
        return node

    def _literal(self, op: Op, value: Any, varying: bool) -> V:
        key = op, value.dtype, value.tobytes(), varying
        if key not in self._known:
            self._known[key] = self._node(self, op, (), value.dtype, varying, self.entry, value)
        return self._known[key]

    def _nested(self, op: Op, args: list[Node], weight: float) -> Iterator[Region]:
        self.stack.append(body := Region(weight=weight))
        yield body
        self.stack.pop()
        self.effect(op, args).body = body

    def _add(
        self, op: Op, args: Sequence[Node], dtype: np.dtype | None, varying: bool, region: Region
    ) -> V:
        self.size, self.operations = self.size + 1, self.operations + 1
        if self.operations > MAX_NODES or self.size > _MAX_GROWTH * MAX_NODES:
            raise Unsupported(f"a program of over {MAX_NODES:,} scalar operations")
        region.nodes.append(node := self._node(self, op, tuple(args), dtype, varying, region))
        return node


def all_nodes(nodes: Sequence[Node]) -> Iterator[Node]:
    """These nodes, and all within them, in the order of the program."""
    for node in nodes:
        yield node
        yield from all_nodes(node.body.nodes) if node.body else ()


def cost(region: Region) -> int:
    """About how many operations one pass through a region runs. It is at least 1."""

    def expected(region: Region) -> float:
        return sum(1 if x.body is None else x.body.weight * expected(x.body) for x in region.nodes)

    return 1 + min(int(expected(region)), 2**40)
