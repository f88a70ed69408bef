"""Arithmetic on the graph's values, with XLA's meaning: no operation traps or is undefined.

Constants are folded and neutral operands dropped as the graph is built. That is what makes an index
into a small array, or a branch on a known flag, cost nothing.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import numpy as np

from .graph import BOOL, I64, U64, Node
from .opcodes import COMPARISONS, Op

# How NumPy folds each operation. On integers, `DIVIDE` is `np.floor_divide`.
_FOLDED: dict[Op, np.ufunc] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.REMAINDER: np.fmod,
    Op.AND: np.bitwise_and,
    Op.OR: np.bitwise_or,
    Op.XOR: np.bitwise_xor,
    Op.SHIFT_LEFT: np.left_shift,
    Op.SHIFT_RIGHT: np.right_shift,
    Op.LESS: np.less,
    Op.LESS_EQUAL: np.less_equal,
    Op.EQUAL: np.equal,
}
_NEUTRAL = {Op.ADD: 0, Op.MULTIPLY: 1, Op.OR: 0, Op.XOR: 0}
_NEUTRAL_ON_THE_RIGHT = _NEUTRAL | {Op.SUBTRACT: 0, Op.DIVIDE: 1}


def _operator(op: Op, swap: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    def method(x: "Value", other: "Operand") -> "Value":
        a, b = x, x.like(other)
        return _binary(op, b, a) if swap else _binary(op, a, b)

    return method


class Value(Node):
    """A number of one path. Python's operators build on it, except `==`, which is `equals`.

    `//`, `%`, `<<` and `>>` are the processor's own, for right sides that are known to be safe.
    """

    __slots__ = ()
    __array_ufunc__ = None

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD, True)
    __sub__, __rsub__ = _operator(Op.SUBTRACT), _operator(Op.SUBTRACT, True)
    __mul__, __rmul__ = _operator(Op.MULTIPLY), _operator(Op.MULTIPLY, True)
    __truediv__, __rtruediv__ = _operator(Op.DIVIDE), _operator(Op.DIVIDE, True)
    __and__, __rand__ = _operator(Op.AND), _operator(Op.AND, True)
    __or__, __xor__ = _operator(Op.OR), _operator(Op.XOR)
    __lshift__, __rshift__ = _operator(Op.SHIFT_LEFT), _operator(Op.SHIFT_RIGHT)
    __floordiv__, __mod__ = _operator(Op.DIVIDE), _operator(Op.REMAINDER)
    __lt__, __gt__ = _operator(Op.LESS), _operator(Op.LESS, True)
    __le__, __ge__ = _operator(Op.LESS_EQUAL), _operator(Op.LESS_EQUAL, True)
    equals = _operator(Op.EQUAL)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is being built.")

    def __invert__(self) -> "Value":
        return self ^ self.like(-1)

    def __neg__(self) -> "Value":
        if self.value is not None or not self.is_float:
            return self * -1
        return apply(Op.NEGATE, self)

    def __abs__(self) -> "Value":
        return apply(Op.ABS, self) if self.is_float else where(self < 0, -self, self)

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def is_nan(self) -> "Value":
        return ~self.equals(self)

    @property
    def bits(self) -> "Value":
        """The same bits as a signed integer."""
        return self.view(np.dtype(f"i{self.dtype.itemsize}"))

    def like(self, other: "Operand") -> "Value":
        """`other`, which if it is a Python number takes this value's type."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def view(self, dtype: np.dtype) -> "Value":
        """The same bits as another type of the same size."""
        if self.value is not None:
            return self.graph.constant(self.value.view(dtype), dtype)
        return self if dtype == self.dtype else self.graph.pure(Op.BITCAST, [self], dtype)

    def to(self, dtype: np.dtype) -> "Value":
        """The same number in another type. A float that an integer cannot hold saturates."""
        old = self.dtype
        if dtype == old:
            return self
        if dtype == BOOL:
            return ~self.equals(0)
        if self.is_float and dtype.kind != "f":
            limits = np.iinfo(dtype)
            low, high = self <= float(limits.min), self >= float(limits.max)
            inside = where(low | high | self.is_nan, 0, self)
            whole = self.graph.pure(Op.CONVERT, [inside], dtype)
            return where(low, limits.min, where(high, limits.max, whole))
        if self.value is not None:
            return self.graph.constant(self.value, dtype)
        if old == BOOL and dtype.kind == "f":
            return where(self, self.graph.constant(1, dtype), 0)
        if old.kind in "iu" and dtype.kind in "iu" and old.itemsize == dtype.itemsize:
            return self.view(dtype)
        return self.graph.pure(Op.CONVERT, [self], dtype)


Operand = Value | float


def _binary(op: Op, a: Value, b: Value) -> Value:
    graph, dtype = a.graph, BOOL if op in COMPARISONS else a.dtype
    assert a.dtype == b.dtype, (op, a.dtype, b.dtype)
    if a.op is Op.SYMBOLIC_ZERO and op in (Op.MULTIPLY, Op.DIVIDE):
        return a
    if b.op is Op.SYMBOLIC_ZERO and op in (Op.MULTIPLY, Op.ADD, Op.SUBTRACT):
        return b if op is Op.MULTIPLY else a
    known = [x.value for x in (a, b) if x.value is not None]
    is_quotient = op is Op.DIVIDE and not a.is_float
    if len(known) == 2 and not (is_quotient and min(known) < 0):  # NumPy would round down.
        with np.errstate(all="ignore"):
            return graph.constant((np.floor_divide if is_quotient else _FOLDED[op])(*known), dtype)
    if b.value is not None and b.value == _NEUTRAL_ON_THE_RIGHT.get(op):
        return a
    if a.value is not None and a.value == _NEUTRAL.get(op):
        return b
    if a.dtype == BOOL and op in (Op.AND, Op.OR):
        for flag, other in ((a, b), (b, a)):
            if flag.value is not None:
                return other if op is Op.AND and flag.value else flag
    if op is Op.DIVIDE and a.is_float and b.value is not None:  # XLA does the same.
        return a * (1 / b)
    return graph.pure(op, [a, b], dtype)


def where(flag: Value, a: Operand, b: Operand) -> Value:
    """`a` where `flag` is set, and `b` elsewhere. One of them may be a Python number."""
    typed = a if isinstance(a, Value) else b
    assert isinstance(typed, Value)
    a, b = typed.like(a), typed.like(b)
    if flag.value is not None or a is b:
        return a if flag.value else b
    if Op.SYMBOLIC_ZERO in (a.op, b.op) and a.value == b.value:
        return a.graph.symbolic_zero(a.dtype)
    return flag.graph.pure(Op.SELECT, [flag, a, b], a.dtype)


def apply(op: Op, x: Value, *others: Operand) -> Value:
    """An operation whose arguments and result all have the type of `x`."""
    return x.graph.pure(op, [x, *map(x.like, others)], x.dtype)


sqrt, floor, copysign, fma = (
    functools.partial(apply, op) for op in (Op.SQRT, Op.FLOOR, Op.COPYSIGN, Op.FMA)
)


def maximum(a: Value, b: Operand) -> Value:
    """The larger of two numbers, or NaN if either is."""
    return apply(Op.MAXIMUM, a, b) if a.is_float else where(a < b, b, a)


def minimum(a: Value, b: Operand) -> Value:
    """The smaller of two numbers, or NaN if either is."""
    return apply(Op.MINIMUM, a, b) if a.is_float else where(a > b, b, a)


def clamp(x: Value, low: Operand, high: Operand) -> Value:
    """The nearest number in `[low, high]`. NaN stays NaN."""
    x = where(x < low, low, x)
    return where(x > high, high, x)


def every(flags: Iterable[Value]) -> Value:
    """Whether all of one or more flags are set."""
    return functools.reduce(operator.and_, flags)


def lane_bits(mask: Value) -> Value:
    """The flags in the lanes of a vector, as the bits of one integer."""
    return mask.graph.pure(Op.BALLOT, [mask.graph.broadcast(mask)], U64, False)


def in_any_lane(flag: Value) -> Value:
    """Whether to take a branch: for a vector, whether any lane that is at work has the flag."""
    if not flag.varying:
        return flag
    return (lane_bits(flag) & lane_bits(flag.graph.mask)) > 0


def count_lanes(mask: Value) -> Value:
    """How many lanes of a vector have the flag."""
    return apply(Op.COUNT_ONES, lane_bits(mask)).to(I64)
