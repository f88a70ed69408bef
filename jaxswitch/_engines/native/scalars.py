"""Arithmetic on the graph's values, with XLA's meaning: no operation traps or is undefined."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .graph import BOOL, I64, NOTHING, U64, Node

# For floats, signed integers, and unsigned integers or flags.
_INSTRUCTIONS: dict[Callable, tuple[str, ...]] = {
    np.add: ("fadd contract", "add", "add"),
    np.subtract: ("fsub contract", "sub", "sub"),
    np.multiply: ("fmul contract", "mul", "mul"),
    np.divide: ("fdiv",),
    np.bitwise_and: ("", "and", "and"),
    np.bitwise_or: ("", "or", "or"),
    np.bitwise_xor: ("", "xor", "xor"),
    np.left_shift: ("", "shl", "shl"),
    np.right_shift: ("", "ashr", "lshr"),
    np.floor_divide: ("", "sdiv", "udiv"),
    np.fmod: ("frem", "srem", "urem"),
    np.less: ("fcmp olt", "icmp slt", "icmp ult"),
    np.less_equal: ("fcmp ole", "icmp sle", "icmp ule"),
    np.equal: ("fcmp oeq", "icmp eq", "icmp eq"),
}
_NEUTRAL = {np.add: 0, np.multiply: 1, np.bitwise_or: 0, np.bitwise_xor: 0}
_NEUTRAL_ON_THE_RIGHT = _NEUTRAL | {np.subtract: 0, np.floor_divide: 1}


def _operator(function: Callable, swap: bool = False) -> Callable[[Any, Any], "Value"]:
    def apply(x: "Value", other: Any) -> "Value":
        a, b = x, x.like(other)
        return _binary(function, b, a) if swap else _binary(function, a, b)

    return apply


class Value(Node):
    """A number in each lane. Python's operators build on it, except `==`, which is `equals`.

    `//`, `%`, `<<` and `>>` are the processor's own, for right sides that are known to be safe.
    """

    __slots__ = ()
    __array_ufunc__ = None

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __and__, __rand__ = _operator(np.bitwise_and), _operator(np.bitwise_and, True)
    __or__, __xor__ = _operator(np.bitwise_or), _operator(np.bitwise_xor)
    __lshift__, __rshift__ = _operator(np.left_shift), _operator(np.right_shift)
    __floordiv__, __mod__ = _operator(np.floor_divide), _operator(np.fmod)
    __lt__, __gt__ = _operator(np.less), _operator(np.less, True)
    __le__, __ge__ = _operator(np.less_equal), _operator(np.less_equal, True)
    equals = _operator(np.equal)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is being built.")

    def __invert__(self) -> "Value":
        return self ^ self.like(-1)

    def __neg__(self) -> "Value":
        if self.value is not None or not self.is_float:
            return self * -1
        return self.graph.pure("fneg {t} {0}", [self], self.dtype)

    def __abs__(self) -> "Value":
        return call("fabs", self) if self.is_float else where(self < 0, -self, self)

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

    def like(self, other: Any) -> "Value":
        """`other`, which if it is a Python number takes this value's type."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def view(self, dtype: np.dtype) -> "Value":
        if self.value is not None:
            return self.graph.constant(self.value.view(dtype), dtype)
        return self if dtype == self.dtype else self._cast("bitcast", dtype)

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
            whole = inside._cast("fptosi" if dtype.kind == "i" else "fptoui", dtype)
            return where(low, limits.min, where(high, limits.max, whole))
        if self.value is not None:
            return self.graph.constant(self.value, dtype)
        if old == BOOL and dtype.kind == "f":
            return where(self, self.graph.constant(1, dtype), 0)
        if dtype.kind == "f":
            longer = "fpext" if dtype.itemsize > old.itemsize else "fptrunc"
            return self._cast({"f": longer, "i": "sitofp", "u": "uitofp"}[old.kind], dtype)
        if old != BOOL and dtype.itemsize <= old.itemsize:
            return self._cast("trunc" if dtype.itemsize < old.itemsize else "bitcast", dtype)
        return self._cast("sext" if old.kind == "i" else "zext", dtype)

    def _cast(self, how: str, dtype: np.dtype) -> "Value":
        return self.graph.pure(how + " {t0} {0} to {t}", [self], dtype)


def _binary(function: Callable, a: Value, b: Value) -> Value:
    graph, text = a.graph, _INSTRUCTIONS[function]["fiu".find(a.dtype.kind)]
    dtype = BOOL if "cmp" in text else a.dtype
    assert a.dtype == b.dtype, (function, a.dtype, b.dtype)
    if a.text == NOTHING and function in (np.multiply, np.divide):
        return a
    if b.text == NOTHING and function in (np.multiply, np.add, np.subtract):
        return b if function is np.multiply else a
    known = [x.value for x in (a, b) if x.value is not None]
    if len(known) == 2 and not (text == "sdiv" and min(known) < 0):  # NumPy would round down.
        with np.errstate(all="ignore"):
            return graph.constant(function(*known), dtype)
    if b.value is not None and b.value == _NEUTRAL_ON_THE_RIGHT.get(function):
        return a
    if a.value is not None and a.value == _NEUTRAL.get(function):
        return b
    if a.dtype == BOOL and function in (np.bitwise_and, np.bitwise_or):
        for flag, other in ((a, b), (b, a)):
            if flag.value is not None:
                return other if function is np.bitwise_and and flag.value else flag
    if function is np.divide and b.value is not None:  # XLA does the same.
        return a * (1 / b)
    return graph.pure(text + " {t0} {0}, {1}", [a, b], dtype)


def where(flag: Value, a: Any, b: Any) -> Value:
    """`a` where `flag` is set, and `b` elsewhere. One of them may be a Python number."""
    a, b = (a, a.like(b)) if isinstance(a, Value) else (b.like(a), b)
    if flag.value is not None or a is b:
        return a if flag.value else b
    if NOTHING in (a.text, b.text) and a.value == b.value:
        return a.graph.nothing(a.dtype)
    return flag.graph.pure("select {t0} {0}, {t} {1}, {t} {2}", [flag, a, b], a.dtype)


def call(name: str, x: Value, *others: Any) -> Value:
    """One of LLVM's intrinsic functions."""
    args = [x, *map(x.like, others)]
    listed = ", ".join(f"{{t}} {{{i}}}" for i in range(len(args)))
    return x.graph.pure(f"call {{t}} @llvm.{name}.{{s}}({listed})", args, x.dtype)


def fma(a: Value, b: Any, c: Any) -> Value:
    """`a·b + c`, rounded once."""
    return call("fma", a, b, c)


def product(a: Value, b: Any) -> tuple[Value, Value]:
    """`a·b` as it is rounded, and the error of that."""
    rounded = a.graph.pure("fmul {t} {0}, {1}", [a, a.like(b)], a.dtype)
    return rounded, fma(a, b, -rounded)


def maximum(a: Value, b: Any) -> Value:
    return call("maximum", a, b) if a.is_float else where(a < b, b, a)


def minimum(a: Value, b: Any) -> Value:
    return call("minimum", a, b) if a.is_float else where(a > b, b, a)


def clamp(x: Value, low: Any, high: Any) -> Value:
    """NaN stays NaN."""
    x = where(x < low, low, x)
    return where(x > high, high, x)


def every(flags: Iterable[Value]) -> Value:
    return functools.reduce(operator.and_, flags)


def lane_bits(mask: Value) -> Value:
    """The flags of all lanes, as the bits of one integer."""
    graph = mask.graph
    packed = graph.pure("bitcast {t0} {0} to i{w}", [graph.spread(mask)], "lanes", False)
    return graph.pure("zext i{w} {0} to {t}", [packed], U64, False)


def in_any_lane(flag: Value) -> Value:
    """Whether a lane that is at work has the flag."""
    if not flag.varying:
        return flag
    return (lane_bits(flag) & lane_bits(flag.graph.mask)) > 0


def count_lanes(mask: Value) -> Value:
    return call("ctpop", lane_bits(mask)).to(I64)
