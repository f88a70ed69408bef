"""Where a window must lie to hold a gap's paths, and how many nodes it needs.

These are only estimates. The filters check what they compute.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._core.types import Scalar, Time
from ..._parameters.setup import Setup
from ..moments import expm1_over
from .motion import coefficients, limits
from .nodes import Window

Pair = Float[Array, " 2"]

_STEPS, _MOST_BEND, _MOST_ORDERS = 24, 6.0, 10.0
_SHARES = np.array([1, 0.5, 0.25, 0.05, 0])


class Span(NamedTuple):
    """What some gaps cover: each of these is the least and the largest."""

    starts: Pair
    values: Pair  # At either end.
    gaps: Pair
    times: Pair


class _Local(NamedTuple):
    drift: Array
    sd: Array
    drift_slope: Array
    sd_slope: Array

    @property
    def pull(self) -> Array:
        """How fast a displacement shrinks, in units of the noise."""
        return jnp.nan_to_num(self.drift * self.sd_slope / self.sd) - self.drift_slope


def _local(setup: Setup, t: Time, y: Scalar) -> _Local:
    at = functools.partial(coefficients, setup, t)
    (drift, variance), slopes = jax.jvp(at, (y,), (jnp.ones_like(y),))
    sd = jnp.sqrt(variance)
    return _Local(drift, sd, jnp.nan_to_num(slopes[0]), jnp.nan_to_num(slopes[1] / (2 * sd)))


def _reach(setup: Setup, y: Scalar, t: Time, gap: Time, z: Scalar) -> Scalar:
    """How far the quantile `z` gets from `y`, in whichever regime takes it furthest."""
    sign, levels = jnp.sign(z), limits(setup)[0]

    def step(carry: tuple, k: Array) -> tuple[tuple, Scalar]:
        (y, squares), h = carry, gap * (2 * k + 1) / _STEPS**2
        now = _local(setup, t + gap * (k / _STEPS) ** 2, y)
        later = (squares + h) / (1 + 2 * h * jnp.maximum(now.pull, 0))
        push = z * h / (jnp.sqrt(squares) + jnp.sqrt(later))
        stiff = jnp.abs(h * now.drift_slope) + jnp.abs(push * now.sd_slope)
        move = sign * jnp.max(sign * (h * now.drift + push * now.sd) / (1 + stiff))
        # A model without bounds may be undefined a little further on.
        tried = jnp.clip(y + _SHARES * move, *levels)
        sane = jnp.isfinite(jax.vmap(functools.partial(coefficients, setup, t))(tried)).all((1, 2))
        y = jnp.where(sane.any(), tried[sane.argmax()], y)
        return (y, later), y

    ys = lax.scan(
        step, (y, jnp.zeros(setup.n_regimes, y.dtype)), jnp.arange(_STEPS, dtype=y.dtype)
    )[1]
    return sign * jnp.max(sign * jnp.append(ys, y))


def window_for(setup: Setup, span: Span, z: Scalar) -> Window:
    """It reaches `z` standard deviations beyond the values, or to a bound that is near."""
    times, levels = jnp.linspace(span.times[0], span.times[1], 5), limits(setup)[0]
    values, signs = jnp.clip(span.values, *levels), np.array([-1.0, 1.0])
    each = jax.vmap(lambda y, z: jax.vmap(lambda t: _reach(setup, y, t, span.gaps[1], z))(times))
    ends = signs * jnp.max(signs[:, None] * each(values, signs * z), axis=1)
    ends = jnp.where(jnp.abs(levels - ends) < jnp.abs(ends - values) / 4, levels, ends)
    size = jnp.maximum(
        ends[1] - ends[0], jnp.finfo(z.dtype).eps ** 0.5 * (jnp.abs(ends).max() + 1e-9)
    )
    low = jnp.minimum(ends[0], levels[1] - size)
    high = jnp.maximum(ends[1], jnp.minimum(low + size, levels[1]))
    # The nodes are spaced as the noise is, but not down to a 0 of it.
    sd_at = jax.vmap(lambda y: _local(setup, times[0], y).sd.max())
    sds = jnp.fmax(sd_at(jnp.stack([low, high])), sd_at(jnp.clip(span.starts, *levels)) / 8)
    sds = jnp.maximum(sds, sds.max() * np.exp(-_MOST_BEND))
    bend = jnp.nan_to_num(jnp.log(sds[1] / sds[0]))
    zero = jnp.zeros_like(z)
    return Window(low, high, jnp.where(jnp.abs(bend) < 1e-3, 1e-3, bend), zero, zero)


def widths_in(setup: Setup, span: Span, window: Window, blur: Scalar | float) -> Scalar:
    """How many of the narrowest law's standard deviations the window is long, near the starts."""
    first, last = window.place(span.starts)
    u = first + (last - first) * jnp.linspace(0.1, 0.9, 5)
    now, gap = jax.vmap(functools.partial(_local, setup, span.times[0]))(window.at(u)), span.gaps[0]
    sds = now.sd * jnp.sqrt(gap * expm1_over(-2 * jnp.abs(now.pull) * gap))
    return jnp.median(window.slope(u) / jnp.hypot(sds.min(axis=1), blur))


class Surprise(NamedTuple):
    """A value as the likeliest regime sees it."""

    z: Scalar  # About how many standard deviations it is from the mean. On a bound, 0.
    mean: Scalar
    forgotten: Scalar  # How far the drift bends a displacement within the gap, from 0 to 1.


def surprise(setup: Setup, x: Scalar, y: Scalar, t: Time, gap: Time) -> Surprise:
    now = _local(setup, t + gap / 2, x)
    mean = x + gap * now.drift * expm1_over(gap * now.drift_slope)
    points = mean[:, None] + (y - mean[:, None]) * (np.arange(8) + 0.5) / 8
    variances = jax.vmap(jax.vmap(lambda y: coefficients(setup, t + gap / 2, y)[1]))(points)
    slowness = lax.rsqrt(jnp.diagonal(variances, axis1=0, axis2=2)).mean(axis=0)
    z = (y - mean) * slowness * lax.rsqrt(gap * expm1_over(-2 * now.pull * gap))
    # Noise that fades on the way overstates it, since the path spread out before it got there.
    plain = jnp.abs(y - mean) / (now.sd * jnp.sqrt(gap * expm1_over(2 * gap * now.drift_slope)))
    z = jnp.clip(z, -2 * plain, 2 * plain)
    z = jnp.where(jnp.isfinite(z) & (y != limits(setup)[0]).all(), z, 0)
    best = jnp.abs(z).argmin()
    forgotten = -jnp.expm1(-jnp.abs(now.pull).max() * gap)
    return Surprise(jnp.where((z > 0).all() | (z < 0).all(), z[best], 0), mean[best], forgotten)


def tilted(window: Window, x: Scalar, y: Scalar, gap: Time, seen: Surprise) -> Window:
    """The window with a tilt under which `y` is about the mean. Where the start is forgotten, a
    tilt spreads the exponential's entries over many orders, so there it is limited."""
    z, distance = seen.z, window.place(y) - window.place(seen.mean)
    ideal, most = z**2 / distance, _MOST_ORDERS / seen.forgotten
    tilt = jnp.where(z * distance > 0, jnp.clip(ideal, -most, most), 0)
    growth = tilt * (window.place(seen.mean) - window.place(x) + tilt / ideal * distance / 2)
    return window._replace(tilt=tilt, decay=jnp.where(tilt == 0, 0, growth / gap))
