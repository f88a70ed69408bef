"""Exponentials, logarithms, powers, and the hyperbolic functions."""

import math
from fractions import Fraction

import numpy as np

from ...._util import logarithm
from ..graph import F32, F64, I32
from ..opcodes import Op
from ..values import Operand, Value, apply, clamp, copysign, floor, fma, sqrt, where
from .arithmetic import (
    horner,
    long_routine,
    may_approximate,
    odd,
    series,
    split,
    two_product,
    two_sum,
    widened,
)

_LN2 = sum((Fraction(1, k * 2**k) for k in range(1, 120)), Fraction())  # −log(1 − ½), to 2⁻¹²⁰.
# Moshier's fit of (eʳ − 1 − r) / r² from the Cephes library. XLA uses it too, so both engines round
# the paper's mesh alike.
_EXP_32 = (0.5, 1.6666665459e-1, 4.1665795894e-2, 8.3334519073e-3, 1.3981999507e-3, 1.98756915e-4)
# Beyond this, 1 is lost beside x² in either precision.
_HUGE = 1e9


def times_power_of_two(x: Value, n: Value) -> Value:
    """`x·2ⁿ` for a float `n` that is whole, in two halves so that neither overflows by itself."""
    info, half = np.finfo(x.dtype), floor(n * 0.5)
    for part in (half, n - half):
        x = x * ((part + (2.0**info.nmant + info.maxexp - 1)).bits << info.nmant).view(x.dtype)
    return x


def _exp_parts(x: Value, tail: Operand = 0.0) -> tuple[Value, Value]:
    """`m` and `n` with `exp(x + tail) = (1 + m)·2ⁿ`, from `r = x − n log 2` and `m = eʳ − 1`.

    The argument is first clamped to just beyond where the result underflows and overflows.
    """
    single = x.dtype == F32
    x = clamp(x, *((-104.0, 90.0) if single else (-746.0, 711.0)))
    n = floor(x * (1 / float(_LN2)) + 0.5)
    high, low = logarithm.LN2 if single else split(_LN2, F64, 2)
    r = fma(n, -low, fma(n, -high, x)) + tail
    rest = horner(r, _EXP_32) if single else series(r, lambda k: 1 / math.factorial(k + 2), 12)
    return rest * (r * r) + r, n


def exp_of_sum(x: Value, tail: Operand = 0.0, halvings: int = 0) -> Value:
    """`exp(x + tail) / 2^halvings`, for a `tail` that is of the size of the rounding of `x`."""
    m, n = _exp_parts(x, tail)
    return times_power_of_two(m + 1, n - halvings)


def exp(x: Value) -> Value:
    """With the hardware's 2ᵗ, it is `2ᵗ·(1 + x − t log 2)` for `t = x / log 2` as it is rounded."""
    if not may_approximate(x):
        return exp_of_sum(x)
    t, (high, low) = x * (1 / float(_LN2)), split(_LN2, F32, 2)
    correction = where(abs(t) < 256.0, fma(t, -low, fma(t, -high, x)), 0)
    return apply(Op.APPROXIMATE_EXP2, t) * (1 + correction)


@widened
def exp2(x: Value) -> Value:
    x, ln2 = clamp(x, -1080.0, 1030.0), split(_LN2, x.dtype, 2)
    high, low = two_product(x, ln2[0])
    return exp_of_sum(high, low + x * ln2[1])


def expm1(x: Value) -> Value:
    m, n = _exp_parts(where(x < -40.0, -40.0, x))  # From there on it rounds to −1.
    scaled = times_power_of_two(m + (1 - times_power_of_two(x.like(1), -n)), n)
    return where(n.equals(0), copysign(m, x), scaled)


def _log_parts(x: Value) -> tuple[Value, Value]:
    """`f` and `n` with `x = (1 + f)·2ⁿ`, and `1 + f` between √½ and √2."""
    places, shift = np.finfo(x.dtype).nmant, x.graph.constant(0, I32)
    if _can_be_subnormal(x):
        is_subnormal = x < float(np.finfo(F64).tiny)
        x, shift = x * where(is_subnormal, 2.0**64, x.like(1)), where(is_subnormal, 64, shift)
    offset = x.bits - x.like(0.5**0.5).bits
    n = (offset >> places).to(I32) - shift
    return (x.bits - (offset & -(1 << places))).view(x.dtype) - 1, n.to(x.dtype)


def _can_be_subnormal(x: Value) -> bool:
    return x.dtype == F64 and not x.graph.traits.flushes


def _log_at_edges(x: Value, inside: Value) -> Value:
    """`inside` for a positive, finite `x`, and otherwise what the logarithm is there."""
    info = np.finfo(x.dtype)
    least = float(info.smallest_subnormal if _can_be_subnormal(x) else info.tiny)
    edge = where(abs(x) < least, -np.inf, where(x < 0, np.nan, x))
    return where((x >= least) & (x < np.inf), inside, edge)


def log(x: Value) -> Value:
    """`n log 2 + log(1 + f)`. In float64, `log(1 + f) = 2 atanh(s)` with `s = f / (2 + f)`."""
    f, n = _log_parts(x)
    if x.dtype == F32:
        return _log_at_edges(x, logarithm.from_parts(f, n))
    square, s, (high, low) = f * f, f / (f + 2), split(_LN2, F64, 2)
    rest = s * (square * 0.5 + s * s * series(s * s, lambda k: 2 / (2 * k + 3), 10))
    return _log_at_edges(x, fma(n, high, f - (square * 0.5 - (rest + n * low))))


def approximate_log(x: Value) -> Value:
    """By the hardware's log₂, whose error near `x = 1` is absolute: up to 2⁻²²."""
    return apply(Op.APPROXIMATE_LOG2, x) * float(_LN2)


def log1p(x: Value) -> Value:
    """`log u + (x − (u − 1)) / u`, where `u` is `1 + x` as it is rounded."""
    u = x + 1
    lost = where((u > 0) & (u < 2.0**24), (x - (u - 1)) / u, 0)
    return where(u.equals(1), x, log(u) + lost)


def _double_length_log(x: Value) -> tuple[Value, Value]:
    """`log x` as a sum of two floats, since a power multiplies its error by up to 700.

    It is `n log 2 + 2s + ⅔s³ + …` as in `log`, with the rounding errors of those terms carried.
    """
    (f, n), ln2, thirds = _log_parts(x), split(_LN2, x.dtype, 2), split(Fraction(2, 3), x.dtype, 2)
    below, below_low = two_sum(x.like(2), f)
    s = f / below
    s_low = (fma(-s, below, f) - s * below_low) / below
    square, square_low = two_product(s, s)
    cube, cube_low = two_product(square, s)
    third, third_low = two_product(cube, thirds[0])
    third_low += (cube_low + square_low * s) * thirds[0] + cube * thirds[1]
    rest = cube * square * series(square, lambda k: 2 / (2 * k + 5), 10, 5)
    whole, low = two_product(n, ln2[0])
    high, first = two_sum(whole, s + s)
    high, second = two_sum(high, third)
    low += n * ln2[1] + first + second + third_low + 2 * s_low * (1 + square * (1 + square))
    return two_sum(high, low + rest)


def integer_power(x: Value, n: int) -> Value:
    """`xⁿ` by repeated squaring."""
    if n < 0:
        return 1 / integer_power(x, -n)
    if n < 2:
        return x if n else x.like(1)
    return integer_power(x * x, n // 2) * x if n % 2 else integer_power(x * x, n // 2)


def _half_integer_power(x: Value, y: float) -> Value:
    """`xʸ` for a multiple of ½. The reciprocal comes first, since x⁻ʸ may be subnormal."""
    whole = integer_power(x if y >= 0 else 1 / x, int(abs(y)))
    if y.is_integer():
        return whole
    size = whole * sqrt(x) if y > 0 else whole / sqrt(x)
    return where(x.equals(-np.inf), np.inf if y > 0 else 0, abs(size))


def power(x: Value, y: Value) -> Value:
    """`exp(y log |x|)` with the exponent in twice the precision, and C's special cases."""
    if y.value is not None and abs(y.value) <= 4 and y.value % 0.5 == 0:
        return _half_integer_power(x, float(y.value))
    dtype = F64 if x.graph.traits.widens else x.dtype
    size, wide = abs(x).to(dtype), y.to(dtype)
    high, low = _double_length_log(size) if dtype == x.dtype else (log(size), size.like(0))
    exponent, tail = two_product(_log_at_edges(size, high), wide)
    size = exp_of_sum(exponent, where(abs(exponent) < 746.0, tail + low * wide, 0)).to(x.dtype)
    size = where(y.equals(0) | abs(x).equals(1) & ~y.is_nan | x.equals(1), 1, size)
    is_whole = floor(y).equals(y)
    is_odd = is_whole & ~floor(y * 0.5).equals(y * 0.5)
    is_complex = (x < 0) & (x > -np.inf) & ~is_whole
    return where(is_complex, np.nan, where(is_odd, copysign(size, x), size))


@long_routine
@odd
def cbrt(x: Value) -> Value:
    """One Newton step for `y³ = x` from `exp(⅓ log x)`, with its residual computed exactly."""
    y = exp(log(x) / 3)
    square, low = two_product(y, y)
    scale = where(x < 1, 2.0**64, x.like(1))  # So that a tiny residual is not flushed to 0.
    residual = fma(square, y * scale, -x * scale) + low * (y * scale)
    return where((y > 0) & (y < np.inf), y - residual / (3 * square * scale), y)


@odd
def sinh(x: Value) -> Value:
    half, z = exp_of_sum(x, halvings=1), x * x
    near = x + x * z * series(z, lambda k: 1 / math.factorial(2 * k + 3), 9)
    return where(x < 1, near, half - 0.25 / half)


def cosh(x: Value) -> Value:
    half = exp_of_sum(abs(x), halvings=1)
    return half + 0.25 / half


@odd
def tanh(x: Value) -> Value:
    """`u / (u + 2)` with `u = e²ˣ − 1`."""
    m, n = _exp_parts(where(x > 20.0, 20.0, x) * 2)  # From there on it rounds to 1.
    scale = times_power_of_two(x.like(1), n)
    u = m * scale + (scale - 1)
    return u / (u + 2)


@widened
@odd
def asinh(x: Value) -> Value:
    near = log1p(x + x * x / (1 + sqrt(x * x + 1)))
    return where(x > _HUGE, log(x) + float(_LN2), near)


@widened
def acosh(x: Value) -> Value:
    near = log1p(x - 1 + sqrt((x - 1) * (x + 1)))
    return where(x > _HUGE, log(x) + float(_LN2), where(x < 1, np.nan, near))


@odd
def atanh(x: Value) -> Value:
    return log1p(2 * x / (1 - x)) * 0.5
