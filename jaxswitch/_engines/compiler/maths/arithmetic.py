"""What the functions share: polynomials, error-free transformations and split constants."""

import functools
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

from ..graph import F32, F64
from ..opcodes import UNFUSED, Op
from ..values import Operand, Value, apply, copysign, fma, sqrt

Function = Callable[..., Value]
T = TypeVar("T")


def horner(x: Value, coefficients: Sequence[Operand]) -> Value:
    """A polynomial by Horner's rule. The coefficients run from the constant term up."""
    *rest, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, rest[::-1], x.like(highest))


def series(x: Value, term: Callable[[int], float], double: int, single: int | None = None) -> Value:
    """`Σ term(k)·xᵏ` with `double` terms in float64, and `single` in float32 if that is given.

    The odd and the even terms are separate chains, which a processor can overlap.
    """
    terms = [term(k) for k in range(single if single and x.dtype == F32 else double)]
    return horner(x * x, terms[1::2]) * x + horner(x * x, terms[::2])


def two_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """`s = a + b` as it is rounded, and `a + b − s` exactly (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def two_product(a: Value, b: Operand) -> tuple[Value, Value]:
    """`p = a·b` as it is rounded, and `a·b − p` exactly."""
    rounded = a.graph.pure(Op.MULTIPLY, [a, a.like(b)], a.dtype, attribute=UNFUSED)
    return rounded, fma(a, b, -rounded)


def split(exact: Fraction, dtype: np.dtype, count: int) -> list[float]:
    """A constant as a sum of `count` floats, each the nearest to what the earlier ones leave."""
    parts = []
    for _ in range(count):
        parts.append(float(dtype.type(float(exact))))
        exact -= Fraction(parts[-1])
    return parts


def widened(function: Function) -> Function:
    """Evaluate a float32 function in float64, on a target where that is cheap."""

    @functools.wraps(function)
    def wide(*args: Value) -> Value:
        if not args[0].graph.traits.widens:
            return function(*args)
        return function(*(x.to(F64) for x in args)).to(args[0].dtype)

    return wide


def long_routine(function: Callable[..., T]) -> Callable[..., T]:
    """Count a function that takes many nodes as one operation, towards the limit on a program."""

    @functools.wraps(function)
    def counted(*args: Value) -> T:
        graph = args[0].graph
        before, result = graph.operations, function(*args)
        graph.operations = before + 1
        return result

    return counted


def odd(function: Function) -> Function:
    """An odd function, from its form for arguments that are not negative."""
    return functools.wraps(function)(lambda x: copysign(function(abs(x)), x))


def may_approximate(x: Value) -> bool:
    """Whether the target's approximate instructions may serve for this value."""
    return x.graph.traits.approximates and x.dtype == F32


def quotient(a: Value, b: Value) -> Value:
    """`a / b` of floats, to 2 ulp where the target approximates, and otherwise rounded once."""
    folds = b.value is not None or a.op is Op.SYMBOLIC_ZERO
    return apply(Op.APPROXIMATE_DIVIDE, a, b) if may_approximate(a) and not folds else a / b


def square_root(x: Value) -> Value:
    """`√x`, likewise."""
    return apply(Op.APPROXIMATE_SQRT, x) if may_approximate(x) else sqrt(x)
