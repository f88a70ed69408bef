"""Explicit schemes that converge at fixed steps under superlinear growth.

Each holds the state or the drift in check relative to a `scale`, so each depends on the units.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._jax.types import Scalar, Time, Y
from .._model.coefficients import Coefficients
from .._random.increments import Increment
from .._util.arrays import check_positive, dot, safe_sqrt
from .base import Scheme


class Stabilised(Scheme):
    """A scheme that multiplies something by a factor in (0, 1] to keep it in check."""

    explicit = False
    scale: Any = 1.0

    def __check_init__(self) -> None:
        check_positive("scale", self.scale)

    @abc.abstractmethod
    def _factor(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Scalar: ...

    def _alteration(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Scalar:
        """How many materially altered steps this step counts as."""
        return (self._factor(sde, t, y, h) < 0.99).astype(y.dtype)

    def _noise(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        noise = sde.noise(t, y, dw)
        return noise + sde.milstein(t, y, dw) if self.order == 1 else noise


class Tamed(Stabilised):
    def _factor(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Scalar:
        return 1 / (1 + _norm(h * sde.drift(t, y) / self.scale))

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        drift = self._factor(sde, t, y, dw.h) * sde.drift(t, y)
        return y + (dw.h * drift + self._noise(sde, t, y, dw))


class Confined(Stabilised):
    """A scheme that pulls the state into the ball of radius `scale · h^(−exponent)`."""

    exponent: Any = eqx.field(default=0.25, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("exponent", self.exponent)

    def _factor(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Scalar:
        shrink = jnp.exp(self.exponent * jnp.log(h.astype(jnp.float32)))
        return 1 / jnp.maximum(1, _norm(y / self.scale) * shrink)

    def _change(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        return dw.h * sde.drift(t, y) + self._noise(sde, t, y, dw)


class Projected(Confined):
    def _alteration(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Scalar:
        # One deep projection changes all that follows, though no later step needs another.
        deep = self._factor(sde, t, y, h) < 0.5
        return jnp.where(deep, jnp.inf, super()._alteration(sde, t, y, h))

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        inside = self._factor(sde, t, y, dw.h) * y
        return inside + self._change(sde, t, inside, dw)


class Truncated(Confined):
    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        return y + self._change(sde, t, self._factor(sde, t, y, dw.h) * y, dw)


class TamedEuler(Tamed):
    """Euler–Maruyama with the drift `f / (1 + h‖f‖ / scale)`. Strong order ½.

    The diffusion is not tamed, so it must grow at most linearly.
    """

    order = 0.5


class TamedMilstein(Tamed):
    """Milstein with the drift tamed as in `TamedEuler`. Strong order 1."""

    order = 1.0


class ProjectedEuler(Projected):
    """Euler–Maruyama from the state projected onto the ball of radius `scale · h^(−exponent)`.

    Strong order ½. For a drift of degree q use `exponent = 1 / (2(q − 1))`; ¼ suits a cubic.
    """

    order = 0.5


class ProjectedMilstein(Projected):
    """Milstein from the state projected as in `ProjectedEuler`. Strong order 1."""

    order = 1.0


class TruncatedEuler(Truncated):
    """Euler–Maruyama with the coefficients read within the ball of radius `scale · h^(−exponent)`.

    Unlike projection, this leaves the state itself where it is. Strong order ½.
    """

    order = 0.5


class TruncatedMilstein(Truncated):
    """Milstein with the coefficients truncated as in `TruncatedEuler`. Strong order 1."""

    order = 1.0


def _norm(x: Y) -> Scalar:
    """The norm, with a finite derivative at 0."""
    return jnp.abs(x) if x.ndim == 0 else safe_sqrt(dot(x, x))
