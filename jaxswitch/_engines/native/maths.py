"""Elementary functions as vector code.

Each reduces its argument to a short interval and sums a Taylor series there. They are accurate to a
few units in the last place, and follow XLA at NaN, the infinities and both zeros.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core import logarithm
from .graph import F32, F64, I32
from .memory import Variable, each_lane, scratch
from .scalars import Value, call, clamp, fma, in_any_lane, product, where

Function = Callable[..., Value]

# Each constant is the sum of its parts, of which the first is the nearest float.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
# Beyond this, three parts of π/2 no longer give the angle's remainder to full precision.
_LARGE_ANGLE = 2.0**30

# Moshier's fit from the Cephes library. XLA uses it too, so both round the paper's mesh alike.
_EXP_32 = (0.5, 1.6666665459e-1, 4.1665795894e-2, 8.3334519073e-3, 1.3981999507e-3, 1.98756915e-4)
# A Chebyshev fit of (1 + 2x)·exp(x²)·erfc(x) on [0, 28], in powers of (x − 3.75) / (x + 3.75).
_ERFC = (
    1.2375126308378275, -0.1402405985855467, 0.003585415485463779, 0.08227673849011204,
    -0.10880393014171236, 0.09230432116153116, -0.05869339859030941, 0.028362277400457724,
    -0.009746579553431873, 0.001755626017152004, 0.00029371366631088616, -0.00029015496529570924,
    5.1648913469599865e-05, 2.2387259638230133e-05, -1.1442990926805438e-05, -9.801666755858578e-07,
    1.7481190468391965e-06, -4.815839621672849e-08, -2.5261465267715506e-07, 1.5996335215573707e-08,
    3.285083556233316e-08, -8.782125734803521e-10, -2.4108215365422332e-09,
)  # fmt: skip


def horner(x: Value, coefficients: Sequence[Any]) -> Value:
    """A polynomial, from its constant term up."""
    *rest, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, rest[::-1], x.like(highest))


def _series(x: Value, term: Callable[[int], float], count: int) -> Value:
    """`Σ term(k)·xᵏ`, as two chains that the processor can overlap."""
    terms = [term(k) for k in range(count)]
    return horner(x * x, terms[1::2]) * x + horner(x * x, terms[::2])


def _in_float64(function: Function) -> Function:
    @functools.wraps(function)
    def wide(*args: Value) -> Value:
        return function(*(x.to(F64) for x in args)).to(args[0].dtype)

    return wide


def _odd(function: Function) -> Function:
    """An odd function, from its form for arguments that are not negative."""
    return functools.wraps(function)(lambda x: call("copysign", function(abs(x)), x))


def by_libm(name: str, *args: Value) -> Value:
    """A function of the C library, called lane by lane."""
    graph, dtype = args[0].graph, args[0].dtype
    listed = ", ".join(f"{{t}} {{{i}}}" for i in range(len(args)))
    text = f"call {{t}} @{name}{'f' * (dtype == F32)}({listed})"
    if not any(x.varying for x in args):
        return graph.pure(text, args, dtype)
    results = scratch(graph, graph.width, dtype)
    with each_lane(graph.mask, args) as (lane, own):
        results.write(lane, graph.pure(text, own, dtype))
    return results.read_lanes(graph.constant(0, I32))


def _scaled(x: Value, n: Value) -> Value:
    """`x·2ⁿ` for a whole `n`, in two halves so that neither overflows by itself."""
    info, half = np.finfo(x.dtype), call("floor", n * 0.5)
    for part in (half, n - half):
        x = x * ((part + (2.0**info.nmant + info.maxexp - 1)).bits << info.nmant).view(x.dtype)
    return x


def _exp_parts(x: Value, tail: Any = 0.0) -> tuple[Value, Value]:
    """`m` and `n` with `exp(x + tail) = (1 + m)·2ⁿ`."""
    single = x.dtype == F32
    x = clamp(x, *((-104.0, 90.0) if single else (-746.0, 711.0)))
    n, (high, low) = call("floor", x * (1 / _LN2[0]) + 0.5), logarithm.LN2 if single else _LN2
    r = fma(n, -low, fma(n, -high, x)) + tail
    rest = horner(r, _EXP_32) if single else _series(r, lambda k: 1 / math.factorial(k + 2), 12)
    return rest * (r * r) + r, n


def exp(x: Value, tail: Any = 0.0, halvings: int = 0) -> Value:
    m, n = _exp_parts(x, tail)
    return _scaled(m + 1, n - halvings)


@_in_float64
def exp2(x: Value) -> Value:
    x = clamp(x, -1080.0, 1030.0)
    high, low = product(x, _LN2[0])
    return exp(high, low + x * _LN2[1])


def expm1(x: Value) -> Value:
    m, n = _exp_parts(where(x < -40.0, -40.0, x))
    return where(n.equals(0), call("copysign", m, x), _scaled(m + (1 - _scaled(x.like(1), -n)), n))


def _log_parts(x: Value) -> tuple[Value, Value]:
    """`f` and `n` with `x = (1 + f)·2ⁿ`, and `1 + f` between √½ and √2."""
    places = np.finfo(x.dtype).nmant
    offset = x.bits - x.like(0.5**0.5).bits
    n = (offset >> places).to(I32)
    return (x.bits - (offset & -(1 << places))).view(x.dtype) - 1, n.to(x.dtype)


def _in_domain(x: Value, inside: Value) -> Value:
    tiny = float(np.finfo(x.dtype).tiny)
    edge = where(abs(x) < tiny, -np.inf, where(x < 0, np.nan, x))
    return where((x >= tiny) & (x < np.inf), inside, edge)


def log(x: Value) -> Value:
    f, n = _log_parts(x)
    if x.dtype == F32:
        return _in_domain(x, logarithm.from_parts(f, n))
    square = f * f
    s = f / (f + 2)  # log(1 + f) = 2·atanh(s)
    rest = s * (square * 0.5 + s * s * _series(s * s, lambda k: 2 / (2 * k + 3), 10))
    return _in_domain(x, fma(n, _LN2[0], f - (square * 0.5 - (rest + n * _LN2[1]))))


def log1p(x: Value) -> Value:
    u = x + 1
    lost = where((u > 0) & (u < 2.0**24), (x - (u - 1)) / u, 0)
    return where(u.equals(1), x, log(u) + lost)


def _sum(a: Value, b: Value) -> tuple[Value, Value]:
    """`a + b` as it is rounded, and the error of that."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _long_log(x: Value) -> tuple[Value, Value]:
    """`log x` in two parts, since a power multiplies its error by up to 700."""
    f, n = _log_parts(x)
    below, below_low = _sum(x.like(2), f)
    s = f / below
    s_low = (fma(-s, below, f) - s * below_low) / below
    square, square_low = product(s, s)
    cube, cube_low = product(square, s)
    third, third_low = product(cube, _TWO_THIRDS[0])
    third_low += (cube_low + square_low * s) * _TWO_THIRDS[0] + cube * _TWO_THIRDS[1]
    rest = cube * square * _series(square, lambda k: 2 / (2 * k + 5), 10)
    whole, low = product(n, _LN2[0])
    high, first = _sum(whole, s + s)
    high, second = _sum(high, third)
    low += n * _LN2[1] + first + second + third_low + 2 * s_low * (1 + square * (1 + square))
    return _sum(high, low + rest)


def integer_power(x: Value, n: int) -> Value:
    if n < 0:
        return 1 / integer_power(x, -n)
    if n < 2:
        return x if n else x.like(1)
    return integer_power(x * x, n // 2) * x if n % 2 else integer_power(x * x, n // 2)


def _short_power(x: Value, y: float) -> Value:
    """A multiple of ½. The reciprocal comes first, since x⁻ʸ may be below the normal range."""
    whole = integer_power(x if y >= 0 else 1 / x, int(abs(y)))
    if y.is_integer():
        return whole
    size = whole * call("sqrt", x) if y > 0 else whole / call("sqrt", x)
    return where(x.equals(-np.inf), np.inf if y > 0 else 0, abs(size))


def power(x: Value, y: Value) -> Value:
    if y.value is not None and abs(y.value) <= 4 and y.value % 0.5 == 0:
        return _short_power(x, float(y.value))
    size, wide = abs(x).to(F64), y.to(F64)
    high, low = (log(size), size.like(0)) if x.dtype == F32 else _long_log(size)
    exponent, tail = product(_in_domain(size, high), wide)
    size = exp(exponent, where(abs(exponent) < 746.0, tail + low * wide, 0)).to(x.dtype)
    size = where(y.equals(0) | abs(x).equals(1) & ~y.is_nan | x.equals(1), 1, size)
    whole = call("floor", y).equals(y)
    odd = whole & ~call("floor", y * 0.5).equals(y * 0.5)
    unreal = (x < 0) & (x > -np.inf) & ~whole
    return where(unreal, np.nan, where(odd, call("copysign", size, x), size))


def _circular(name: str, turns: int) -> Function:
    """The sine of an angle `turns` right angles further on."""

    @_in_float64
    def function(x: Value) -> Value:
        shifted = fma(x, 2 / math.pi, 1.5 * 2.0**52)
        n, quadrant, r = shifted - 1.5 * 2.0**52, shifted.bits + turns, x
        for part in _HALF_PI:
            r = fma(n, -part, r)
        z = r * r
        sine = r + r * z * _series(z, lambda k: -((-1) ** k) / math.factorial(2 * k + 3), 8)
        cosine = 1 + z * _series(z, lambda k: -((-1) ** k) / math.factorial(2 * k + 2), 8)
        value = where((quadrant << 63) < 0, cosine, call("copysign", sine, r))
        value = (value.bits ^ ((quadrant & 2) << 62)).view(F64)
        result = Variable(value if turns else where(x.equals(0), x, value))
        large = abs(x) > _LARGE_ANGLE
        with x.graph.when(in_any_lane(large)):
            result.set(where(large, by_libm(name, x), result.get()))
        return result.get()

    return function


sin, cos = _circular("sin", 0), _circular("cos", 1)


@_in_float64
def tan(x: Value) -> Value:
    return sin(x) / cos(x)


@_in_float64
@_odd
def atan(x: Value) -> Value:
    far, middle = x > 2**0.5 + 1, x > 2**0.5 - 1
    z = where(far, -1, where(middle, x - 1, x)) / where(far, x, where(middle, x + 1, 1))
    share = where(far, 1, where(middle, x.like(0.5), 0))
    rest = z * (z * z) * _series(z * z, lambda k: -((-1) ** k) / (2 * k + 3), 20)
    return share * _HALF_PI[0] + (z + (rest + share * _HALF_PI[1]))


@_in_float64
def asin(x: Value) -> Value:
    return atan(x / call("sqrt", (1 - x) * (1 + x)))


@_in_float64
def acos(x: Value) -> Value:
    return 2 * atan(call("sqrt", (1 - x) / (1 + x)))


@_odd
def sinh(x: Value) -> Value:
    half, z = exp(x, halvings=1), x * x
    near = x + x * z * _series(z, lambda k: 1 / math.factorial(2 * k + 3), 9)
    return where(x < 1, near, half - 0.25 / half)


def cosh(x: Value) -> Value:
    half = exp(abs(x), halvings=1)
    return half + 0.25 / half


@_odd
def tanh(x: Value) -> Value:
    m, n = _exp_parts(where(x > 20.0, 20.0, x) * 2)
    scale = _scaled(x.like(1), n)
    above_one = m * scale + (scale - 1)
    return above_one / (above_one + 2)


@_in_float64
@_odd
def asinh(x: Value) -> Value:
    near = log1p(x + x * x / (1 + call("sqrt", x * x + 1)))
    return where(x > 1e9, log(x) + _LN2[0], near)


@_in_float64
def acosh(x: Value) -> Value:
    near = log1p(x - 1 + call("sqrt", (x - 1) * (x + 1)))
    return where(x > 1e9, log(x) + _LN2[0], where(x < 1, np.nan, near))


@_odd
def atanh(x: Value) -> Value:
    return log1p(2 * x / (1 - x)) * 0.5


def _small_erf(x: Value) -> Value:
    """For `|x| < 0.5`."""
    scale = 2 / math.sqrt(math.pi)
    return x * _series(x * x, lambda k: scale * (-1) ** k / math.factorial(k) / (2 * k + 1), 12)


def _upper_erfc(x: Value) -> Value:
    """For `x ≥ 0`."""
    x = where(x > 28.0, 28.0, x)
    square, low = product(x, x)
    fitted = _series((x - 3.75) / (x + 3.75), _ERFC.__getitem__, len(_ERFC))
    return fitted / (1 + 2 * x) * exp(-square, -low)


@_in_float64
@_odd
def erf(x: Value) -> Value:
    return where(x < 0.5, _small_erf(x), 1 - _upper_erfc(x))


@_in_float64
def erfc(x: Value) -> Value:
    upper = _upper_erfc(abs(x))
    return where(x < 0, 2 - upper, where(x.equals(0), 1, upper))


@_odd
def erf_inv(x: Value) -> Value:
    """Halley's method, from Winitzki's approximation."""
    a = x.to(F64)
    w = -log1p(-a * a) / 0.147
    b = 2 / (math.pi * 0.147) - w * (0.147 / 2)
    y = call("sqrt", w / (call("sqrt", b * b + w) + b))
    for _ in range(2 if x.dtype == F32 else 3):
        miss = where(y < 0.5, _small_erf(y) - a, (1 - a) - _upper_erfc(y))
        step = miss * exp(y * y) * (math.sqrt(math.pi) / 2)
        y = y - step / (1 + y * step)
    return where(x.equals(1), np.inf, y.to(x.dtype))
