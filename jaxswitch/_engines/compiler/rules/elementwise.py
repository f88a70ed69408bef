"""Primitives that work entry by entry."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph import BOOL, Unsupported
from ..maths import arithmetic, exponential, floats, special, trigonometric
from ..opcodes import Op
from ..tensors import Index, Tensor, derived, pick
from ..translate import Call, rule
from ..values import Value, apply, floor, fma, maximum, minimum, where


def _divide(a: Value, b: Value) -> Value:
    """XLA's integer quotient rounds towards 0, and is −1 for a divisor of 0."""
    if a.is_float:
        return arithmetic.quotient(a, b)
    return where(b.equals(0), -1, a // _safe_divisor(a, b))


def _remainder(a: Value, b: Value) -> Value:
    """It has the sign of `a`. For integers, it is `a` itself if `b` is 0."""
    if a.is_float:
        return floats.fmod(a, b)
    return where(b.equals(0), a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 in place of a divisor that would trap."""
    b = where(b.equals(0), 1, b)
    if a.dtype.kind == "u" or (b.value is not None and b.value != -1):
        return b
    return where(a.equals(np.iinfo(a.dtype).min) & b.equals(-1), 1, b)


def _shift(kind: str, how: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """A shift of a signed or an unsigned integer. A long one leaves zeros, or the sign."""

    def shift(a: Value, by: Value) -> Value:
        x, last = a.view(np.dtype(f"{kind}{a.dtype.itemsize}")), 8 * a.dtype.itemsize - 1
        long = by.view(np.dtype(f"u{a.dtype.itemsize}")) > last
        shifted = how(x, where(long, last, by.view(x.dtype)))
        return (shifted if kind == "i" else where(long, 0, shifted)).view(a.dtype)

    return shift


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def _power(x: Value, y: Value) -> Value:
    return exponential.power(x, y.to(x.dtype))


def _ordered(x: Value) -> Value:
    """An integer with the order of a total ordering of floats."""
    if not x.is_float:
        return x
    return x.bits ^ (x.bits >> (8 * x.dtype.itemsize - 1)) & np.iinfo(x.bits.dtype).max


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    last = len(cases) - 1
    return pick(where(which > last, last, maximum(which, 0)), len(cases), cases.__getitem__)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": fma,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *coefficients: arithmetic.horner(x, coefficients),
    "pow": _power,
    "rsqrt": lambda x: arithmetic.quotient(x.like(1), arithmetic.square_root(x)),
    "sqrt": arithmetic.square_root,
    "floor": floor,
    "ceil": functools.partial(apply, Op.CEIL),
    "nextafter": floats.nextafter,
    "log2": lambda x: exponential.log(x) / math.log(2),
    "logistic": lambda x: arithmetic.quotient(x.like(1), 1 + exponential.exp(-x)),
    "is_finite": lambda x: abs(x) < np.inf,
    "not": operator.invert,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
    "eq": Value.equals,
    "ne": lambda a, b: ~a.equals(b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": lambda a, b: _ordered(a) < _ordered(b),
    "le_to": lambda a, b: _ordered(a) <= _ordered(b),
    "select_n": _select,
}
_FUNCTIONS |= {
    name: getattr(module, name)
    for module, names in (
        (exponential, "exp exp2 expm1 log log1p cbrt sinh cosh tanh asinh acosh atanh"),
        (trigonometric, "sin cos tan asin acos atan atan2"),
        (special, "erf erfc erf_inv lgamma"),
    )
    for name in names.split()
}


def each(op: Call, function: Callable[..., Value], *args: Tensor) -> Tensor:
    """`function` of the arguments' entries. Scalars and axes of length 1 are broadcast."""

    def entry(index: Index) -> Value:
        def own(x: Tensor) -> Value:
            return x.at([i if size > 1 else 0 for i, size in zip(index, x.shape, strict=False)])

        return function(*map(own, args))

    return derived(op.shape, entry, *args, dtype=op.dtype)


@rule(*_FUNCTIONS)
def _plain(op: Call, *args: Tensor, **_: Any) -> Tensor:
    return each(op, _FUNCTIONS[op.eqn.primitive.name], *args)


@rule("mul")
def _multiply(op: Call, a: Tensor, b: Tensor, **_: Any) -> Tensor:
    return each(op, lambda a, b: a.to(op.dtype) * b.to(op.dtype), a, b)


@rule("integer_pow")
def _integer_power(op: Call, x: Tensor, *, y: int) -> Tensor:
    return each(op, lambda x: exponential.integer_power(x, y), x)


@rule("round")
def _round(op: Call, x: Tensor, *, rounding_method: int) -> Tensor:
    return each(op, functools.partial(apply, Op.ROUND_EVEN if rounding_method else Op.ROUND), x)


@rule("convert_element_type")
def _convert(op: Call, x: Tensor, **_: Any) -> Tensor:
    return x if x.dtype == op.dtype else each(op, lambda x: x.to(op.dtype), x)


@rule("bitcast_convert_type")
def _bitcast(op: Call, x: Tensor, **_: Any) -> Tensor:
    if x.shape != op.shape:
        raise Unsupported("a bitcast between types of different sizes")
    return each(op, lambda x: x.view(op.dtype), x)


@rule("reshard")  # Inside `shard_map`, where a path has one device.
@rule("stop_gradient", "copy", "device_put", "random_clone", "name", "optimization_barrier")
def _unchanged(op: Call, *args: Tensor, **_: Any) -> tuple[Tensor, ...]:
    return args
