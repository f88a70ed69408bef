"""The default mesh, which measures the equation's time scales and so needs no units.

`change / h_max` is the slowest rate that shortens a step. Refining the mesh leaves it alone, and
every look ahead is set by it, so that all steps shrink in proportion.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._jax.analysis import depends_on
from .._jax.types import Scalar, Time, Y
from .._model.coefficients import Coefficients, apply
from .._util.arrays import check_positive, irregular, largest
from .base import Mesh, RatesToResolve, Trial, check_rho

# By default, the longest steps in a span, and the time scales in it that they can resolve.
STEPS, _TIME_SCALES = 500, 20
_CHANGE = _TIME_SCALES / STEPS
# Up to this h·λ an explicit step is far more accurate than the backstop.
MAX_CHANGE = 0.2
# A lag in phase is never damped, so over many turns the steps are up to this much shorter.
_MAX_TURNING = 5
# Errors from the noise's slope are of first order, and those from the drift's of second.
_NOISE_WEIGHT = 4


class RobustMesh(Mesh):
    """The default mesh: `h = change / λ` within `[h_max / rho, h_max]`.

    λ is the fastest rate in any component: that of the drift's slope, of the noise's slope, or of
    the approach to a barrier or a change in the switching rates. So it needs no knowledge of how
    the coefficients grow, nor of the units.

    Args:
        h_max: The longest step. The default is `(t1 − t0) / 500`.
        rho: `h_max / h_min`.
        change: The largest `h·λ`. The default is `20·h_max / (t1 − t0)`, and at most 0.2.
        scale: A size below which a component counts as small. If it is given, λ also covers
            `|f| / s` and `g² / s²`, with `s = max(scale, |Y|)`.
    """

    h_max: Any = None
    rho: Any = eqx.field(default=1000.0, kw_only=True)
    change: Any = eqx.field(default=None, kw_only=True)
    scale: Any = eqx.field(default=None, kw_only=True)

    def _check(self) -> None:
        check_rho(self.rho)
        for name in ("h_max", "change", "scale"):
            if (value := getattr(self, name)) is not None:
                check_positive(name, value)

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        slowest, f = self.change / self.h_max, sde.drift(t, y)
        size = jnp.abs(y) + jnp.abs(_trial(sde, t, y, _CHANGE / slowest).move)
        rate, turning = _rates(lambda y: sde.drift(t, y), y, size)

        # The slope can vanish at one point of a steep drift, or on both sides of a jump in it.
        move = _trial(sde, t, y, _CHANGE / _faster(slowest, rate)).move
        bend = (sde.drift(t, y + move) - f) / (jnp.abs(y) + jnp.abs(move))
        rate = _fastest(rate, jnp.abs(bend))

        if depends_on(loads := functools.partial(_loads, sde, t), y):
            # √y is infinitely steep at 0. What counts is its slope where the drift leads.
            beyond = y + move + f / (2 * _faster(slowest / _TIME_SCALES, rate))
            rate = _faster(rate, _NOISE_WEIGHT * _rates(loads, beyond, size)[0] ** 2)
        if self.scale is not None:
            size = jnp.maximum(self.scale, jnp.abs(y))
            rate = _fastest(_fastest(rate, jnp.abs(f) / size), (_spread(sde, t, y) / size) ** 2)
        if turning is None:
            return self._step(rate, rate)
        turning *= jnp.minimum(jnp.sqrt(turning / slowest), _MAX_TURNING)
        return self._step(_faster(rate, turning), rate)

    def _step(self, wanted: Scalar, needed: Scalar) -> Time:
        """The step for the `wanted` rate. Only the `needed` one can call in the backstop."""
        above_h_min = 1.01 * self.h_max / self.rho
        explicit = needed * above_h_min < MAX_CHANGE
        return _faster(self.change / wanted, jnp.where(explicit, above_h_min, 0))

    def _step_resolving(
        self, rates_to_resolve: RatesToResolve, sde: Coefficients, t: Time, y: Y
    ) -> Time:
        h = self.propose(sde, t, y)
        trial = _trial(sde, t, y, jnp.minimum(h, self.h_max) * (_CHANGE / self.change))
        if not (rates := rates_to_resolve(trial)):
            return h
        rate = functools.reduce(_fastest, rates, jnp.zeros_like(t))
        return jnp.minimum(h, self._step(rate, jnp.zeros_like(t)))

    def _for_span(self, span: Any) -> Self:
        h_max = span / STEPS if self.h_max is None else self.h_max
        change = self.change
        if change is None:
            change = jnp.minimum(_TIME_SCALES * h_max / span, MAX_CHANGE)
        return dataclasses.replace(self, h_max=h_max, change=change)

    def _scaled(self, factor: ArrayLike) -> Self:
        return dataclasses.replace(self, h_max=self.h_max * factor, change=self.change * factor)


def _faster(rate: Scalar, other: Scalar) -> Scalar:
    """The maximum, unless `other` is NaN."""
    return jnp.where(other > rate, other, rate)


def _fastest(rate: Scalar, others: Y) -> Scalar:
    """The same over each of `others`."""
    return _faster(
        rate, largest(jnp.where(others > 0, others, 0).ravel()) if others.ndim else others
    )


def _spread(sde: Coefficients, t: Time, y: Y) -> Y:
    """About each component's volatility."""
    g = jnp.abs(sde.diffusion(t, y))
    return apply(g, jnp.ones(g.shape[1], g.dtype)) if g.ndim == 2 else g


def _loads(sde: Coefficients, t: Time, y: Y) -> Y:
    """A mixture of the diffusion's columns."""
    g = sde.diffusion(t, y)
    return apply(g, jnp.asarray(irregular(g.shape[1], 1, g.dtype))) if g.ndim == 2 else g


def _trial(sde: Coefficients, t: Time, y: Y, h: Time) -> Trial:
    """The drift's move, and one standard deviation more in its direction."""
    f, noise = sde.drift(t, y), jnp.sqrt(h) * _spread(sde, t, y)
    noise = noise * irregular(y.size, 2, y.dtype) if y.ndim else noise
    return Trial(sde, h, h * f + jnp.where(f < 0, -noise, noise))


def _rates(field: Callable[[Y], Y], y: Y, size: Y) -> tuple[Scalar, Scalar | None]:
    """About the largest modulus of the field's eigenvalues, and of those that are mostly imaginary.

    Two products with the Jacobian make three numbers for each component, whose ratios are rates
    whatever its units. Either ratio alone can be far too large. An infinite slope is ignored.
    """
    _, slope = jax.linearize(field, y)
    zero = jnp.zeros((), y.dtype)
    if y.size == 1:
        rate = jnp.abs(slope(jnp.ones_like(y))).reshape(())
        return jnp.where(rate < jnp.inf, rate, zero), None
    signs = 1 - 2 * (jnp.arange(y.size) % 2).astype(y.dtype)
    start = signs * irregular(y.size, 0, y.dtype) * jnp.where(size > 0, size, 1)
    once = slope(start)
    twice = slope(once)
    squares = twice / start
    rates = jnp.minimum(jnp.abs(squares), (twice / once) ** 2)
    rates = jnp.where(rates < jnp.inf, rates, 0)
    return jnp.sqrt(largest(rates)), jnp.sqrt(largest(jnp.where(squares < 0, rates, 0)))


def with_longest_step(mesh: Mesh | None, span: Any, h_max: Any) -> Mesh:
    """A mesh of the same kind with this `h_max`, from which finer ones can be scaled."""
    if mesh is None or mesh.h_max is None:
        return dataclasses.replace(mesh or RobustMesh(), h_max=h_max)._for_span(span)
    return mesh._for_span(span)._scaled(h_max / mesh.h_max)
