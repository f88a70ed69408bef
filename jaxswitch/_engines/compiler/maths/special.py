"""The error function with its complement and its inverse, and the log-gamma function."""

import math

import numpy as np
from scipy.special import bernoulli, zetac

from ..graph import F32, F64
from ..opcodes import Op
from ..values import Value, apply, sqrt, where
from .arithmetic import long_routine, odd, series, two_product, widened
from .exponential import exp_of_sum, log, log1p
from .trigonometric import sin_of_small_angle

# A Chebyshev fit of (1 + 2x)·exp(x²)·erfc(x) on [0, 28], in powers of (x − 3.75) / (x + 3.75).
_ERFC = (
    1.2375126308378275, -0.1402405985855467, 0.003585415485463779, 0.08227673849011204,
    -0.10880393014171236, 0.09230432116153116, -0.05869339859030941, 0.028362277400457724,
    -0.009746579553431873, 0.001755626017152004, 0.00029371366631088616, -0.00029015496529570924,
    5.1648913469599865e-05, 2.2387259638230133e-05, -1.1442990926805438e-05, -9.801666755858578e-07,
    1.7481190468391965e-06, -4.815839621672849e-08, -2.5261465267715506e-07, 1.5996335215573707e-08,
    3.285083556233316e-08, -8.782125734803521e-10, -2.4108215365422332e-09,
)  # fmt: skip
# From here on, nine terms of Stirling's series give float64's precision.
_STIRLING_FROM = 7.5


def _small_erf(x: Value) -> Value:
    """The Taylor series, for `|x| < 0.5`."""
    scale = 2 / math.sqrt(math.pi)
    return x * series(x * x, lambda k: scale * (-1) ** k / math.factorial(k) / (2 * k + 1), 12, 7)


def _upper_erfc(x: Value) -> Value:
    """For `x ≥ 0`. From 28 on it underflows."""
    x = where(x > 28.0, 28.0, x)
    square, low = two_product(x, x)
    fitted = series((x - 3.75) / (x + 3.75), _ERFC.__getitem__, len(_ERFC))
    return fitted / (1 + 2 * x) * exp_of_sum(-square, -low)


@widened
@odd
def erf(x: Value) -> Value:
    return where(x < 0.5, _small_erf(x), 1 - _upper_erfc(x))


@widened
def erfc(x: Value) -> Value:
    upper = _upper_erfc(abs(x))
    return where(x < 0, 2 - upper, where(x.equals(0), 1, upper))


@odd
def erf_inv(x: Value) -> Value:
    """Halley's method for `erf y = x`, from Winitzki's approximation with a = 0.147."""
    a = x.to(F64) if x.graph.traits.widens else x
    w = -log1p(-a * a) / 0.147
    b = 2 / (math.pi * 0.147) - w * (0.147 / 2)
    y = sqrt(w / (sqrt(b * b + w) + b))
    for _ in range(2 if x.dtype == F32 else 3):
        miss = where(y < 0.5, _small_erf(y) - a, (1 - a) - _upper_erfc(y))
        step = miss * exp_of_sum(y * y) * (math.sqrt(math.pi) / 2)
        y = y - step / (1 + y * step)
    return where(x.equals(1), np.inf, y.to(x.dtype))


def _positive_lgamma(x: Value) -> Value:
    """A small `x` is moved to `2 + z` with `|z| ≤ ½` by `Γ(x + 1) = x Γ(x)`, where

        log Γ(2 + z) = (1 − γ) z + Σₖ (ζ(k) − 1) (−z)ᵏ / k,  for k from 2.

    A large one takes Stirling's series,

        log Γ(x) = (x − ½) log x − x + ½ log 2π + Σₖ B₂ₖ / (2k (2k − 1) x²ᵏ⁻¹),  for k from 1.
    """
    z, small = x - apply(Op.ROUND_EVEN, x), x < _STIRLING_FROM
    whole = x - z
    factor = where(whole < 1, x * (1 + x), where(whole < 2, x, 1))
    for k in range(2, int(_STIRLING_FROM)):
        factor = where(whole > k, factor * (z + k), factor)
    logarithm = log(where(small, factor, x))

    zeta_series = series(-z, lambda k: float(zetac(k + 2)) / (k + 2), 26, 11)
    near_two = z * (1 - np.euler_gamma + z * zeta_series)
    shifted = near_two + where(whole < 2, -logarithm, logarithm)

    inverse, numbers = 1 / x, bernoulli(18)
    terms = [float(numbers[n]) / (n * (n - 1)) for n in range(2, 19, 2)]
    tail = inverse * series(inverse * inverse, terms.__getitem__, 9, 3)
    stirling = (x - 0.5) * (logarithm - 1) + (tail + (math.log(2 * math.pi) - 1) / 2)
    return where(small, shifted, stirling)


@long_routine
@widened
def lgamma(x: Value) -> Value:
    """`log |Γ(x)|`. Below 0 it is reflected by `|Γ(x) Γ(−x)| = π / |x sin πx|`, so near its zeros
    there its error is absolute and not relative."""
    positive = _positive_lgamma(abs(x))
    sine = sin_of_small_angle(abs(x - apply(Op.ROUND_EVEN, x)) * (math.pi / 2))
    # sin 2a = 2 sin a cos a. For a tiny x, the product with x would underflow.
    size = 2 / math.pi * sine * sqrt(1 - sine * sine) * abs(x)
    reflected = where(x > -(2.0**-60), positive, -log(size) - positive)
    return where(abs(x).equals(np.inf), np.inf, where(x < 0, reflected, positive))
