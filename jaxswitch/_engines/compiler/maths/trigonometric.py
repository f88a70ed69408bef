"""The circular functions and their inverses."""

import functools
import math
from fractions import Fraction

import numpy as np

from ..graph import F32, F64, I32
from ..memory import Variable, counting, embedded
from ..opcodes import Op
from ..values import Value, apply, clamp, copysign, fma, in_any_lane, sqrt, where
from .arithmetic import long_routine, odd, series, split, two_product, two_sum, widened

# Beyond these, three parts of π/2 no longer give an angle's remainder to full precision.
_LARGE_ANGLE = {F32: 2.0**16, F64: 2.0**30}
# The table for larger angles has a row of `_PARTS` floats for every `2**_ROW_BITS` exponents.
_PARTS, _ROW_BITS = 4, 4


@functools.cache
def _half_pi() -> Fraction:
    """π/2 to about 1,300 bits, by Machin's formula π/4 = 4 atan(1/5) − atan(1/239)."""
    one = 2**1320

    def arccot(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(290))

    return Fraction(8 * arccot(5) - 2 * arccot(239), one)


@functools.cache
def _quarter_turns() -> np.ndarray:
    """Row k is `2^e / (π/2)` modulo 4, as a sum of floats, for `e = 16k − 64`."""
    exponents = range(-64, 1024, 2**_ROW_BITS)
    return np.array([split(Fraction(2) ** e / _half_pi() % 4, F64, _PARTS) for e in exponents])


@long_routine
def _reduced_exactly(x: Value) -> tuple[Value, Value]:
    """`n` modulo 4, and `r = x − n·π/2`, for any float64 above 1, after Payne and Hanek.

    Write `x = m·2^e` with `m` whole. Then `x / (π/2)` modulo 4 is `m` times a row of the table.
    That product is summed in two floats, with multiples of 4 and then of 1 taken out on the way,
    so `r` is right to about 2⁻¹⁰⁰.
    """
    graph, table = x.graph, embedded(x.graph, _quarter_turns())
    biased_exponent = (abs(x).bits >> 52).to(I32)
    row = clamp((biased_exponent - (1075 - 64)) >> _ROW_BITS, 0, len(_quarter_turns()) - 1)
    m = (x.bits - (((row << _ROW_BITS) - 64).to(x.bits.dtype) << 52)).view(F64)
    n, high, low = (Variable(x.like(0)) for _ in range(3))
    with counting(graph, _PARTS) as k:
        for term in two_product(m, table.read(row * _PARTS + k, changes=False)):
            total, error = two_sum(high.get(), term - 4 * apply(Op.ROUND_EVEN, term * 0.25))
            whole = apply(Op.ROUND_EVEN, total)
            n.set(n.get() + whole)
            high.set(total - whole)
            low.set(low.get() + error)
    return n.get(), (high.get() + low.get()) * float(_half_pi())


def _reduced(x: Value) -> tuple[Value, Value]:
    """`r = x − n·π/2` with `|r| ≲ π/4`, after an integer whose last two bits are those of `n`.

    It is Cody and Waite's reduction. Adding `shift` rounds to a whole number, and leaves that in
    the last bits of the sum.
    """
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted, r = fma(x, 2 / math.pi, shift), x
    for part in split(_half_pi(), x.dtype, 3):
        r = fma(shifted - shift, -part, r)
    results, large = [Variable(shifted), Variable(r)], abs(x) > _LARGE_ANGLE[x.dtype]
    with x.graph.when(in_any_lane(large)):
        n, exact = _reduced_exactly(x.to(F64))
        exact = where(abs(x) < np.inf, exact.to(x.dtype), np.nan)
        results[0].set(where(large, n.to(x.dtype) + shift, shifted))
        results[1].set(where(large, exact, r))
    return results[0].get().bits, results[1].get()


def sin_of_small_angle(r: Value) -> Value:
    """The Taylor series, for `|r| ≲ π/4`."""
    z = r * r
    return r + r * z * series(z, lambda k: -((-1) ** k) / math.factorial(2 * k + 3), 8, 4)


def _sine(quadrant: Value, r: Value) -> Value:
    """`sin(r + quadrant·π/2)`, for `|r| ≲ π/4`."""
    z, last, sine = r * r, 8 * r.dtype.itemsize - 1, sin_of_small_angle(r)
    cosine = 1 + z * series(z, lambda k: -((-1) ** k) / math.factorial(2 * k + 2), 8, 5)
    value = where((quadrant << last) < 0, cosine, copysign(sine, r))
    return (value.bits ^ ((quadrant & 2) << (last - 1))).view(r.dtype)


@widened
def sin(x: Value) -> Value:
    return where(x.equals(0), x, _sine(*_reduced(x)))


@widened
def cos(x: Value) -> Value:
    quadrant, r = _reduced(x)
    return _sine(quadrant + 1, r)


@widened
def tan(x: Value) -> Value:
    quadrant, r = _reduced(x)
    return where(x.equals(0), x, _sine(quadrant, r) / _sine(quadrant + 1, r))


@widened
@odd
def atan(x: Value) -> Value:
    """`atan x = π/4 + atan((x − 1)/(x + 1)) = π/2 + atan(−1/x)` brings x within tan(π/8)."""
    far, middle = x > 2**0.5 + 1, x > 2**0.5 - 1
    z = where(far, -1, where(middle, x - 1, x)) / where(far, x, where(middle, x + 1, 1))
    share, (high, low) = where(far, 1, where(middle, x.like(0.5), 0)), split(_half_pi(), x.dtype, 2)
    rest = z * (z * z) * series(z * z, lambda k: -((-1) ** k) / (2 * k + 3), 20, 9)
    return share * high + (z + (rest + share * low))


@long_routine
@widened
def atan2(y: Value, x: Value) -> Value:
    """The angle of the point (x, y), with C's results where either is 0 or infinite."""
    slope = where(abs(y).equals(abs(x)), where(y.equals(0), 0, y.like(1)), abs(y / x))
    angle, (high, low) = atan(slope), split(2 * _half_pi(), x.dtype, 2)
    return copysign(where(x.bits < 0, high - (angle - low), angle), y)


@widened
def asin(x: Value) -> Value:
    return atan(x / sqrt((1 - x) * (1 + x)))


@widened
def acos(x: Value) -> Value:
    return 2 * atan(sqrt((1 - x) / (1 + x)))
