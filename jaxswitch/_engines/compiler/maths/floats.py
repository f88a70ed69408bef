"""Functions of floats whose results are exact."""

import numpy as np

from ..memory import Variable
from ..opcodes import Op
from ..values import Value, apply, copysign, fma, in_any_lane, maximum, where
from .arithmetic import long_routine


@long_routine
def fmod(a: Value, b: Value) -> Value:
    """The remainder of `a / b` with the sign of `a`, by long division.

    Each turn takes from r the nearest multiple q of `s = 2ᵏ|b|`, with k so large that q is a whole
    float. Then `|r − q·s| < s` is a multiple of the last place of s, so an FMA gives it exactly.
    A subnormal divisor counts as 0, and gives NaN.
    """
    graph, info, divisor = a.graph, np.finfo(a.dtype), abs(b)
    defined = (abs(a) < np.inf) & (divisor >= float(info.tiny))
    remainder = Variable(where(defined, abs(a), np.nan))
    with graph.loop(weight=1):
        r = remainder.get()
        graph.break_unless(in_any_lane(unfinished := r >= divisor))
        k = maximum((r.bits >> info.nmant) - (divisor.bits >> info.nmant) - (info.nmant - 3), 0)
        s = (divisor.bits + (k << info.nmant)).view(a.dtype)
        scale = where(s < 1, 2.0 ** (info.nmant + 1), a.like(1))  # So that nothing is flushed.
        rest = fma(-apply(Op.ROUND_EVEN, r / s), s * scale, r * scale)
        remainder.set(where(unfinished, where(rest < 0, rest + s * scale, rest) / scale, r))
    return copysign(remainder.get(), a)


@long_routine
def nextafter(a: Value, b: Value) -> Value:
    """The float next to `a` on the side of `b`. Floats of one sign have the order of their bits."""
    outwards = (a < b) ^ (a < 0)
    moved = a.bits + where(outwards, a.bits.like(1), -1)
    least = (b.bits & np.iinfo(b.bits.dtype).min) | 1
    result = where(a.equals(b), b, where(a.equals(0), least, moved).view(a.dtype))
    return where(a.is_nan | b.is_nan, np.nan, result)
