"""The Itô–Taylor pair of strong order 1.5, for scalar and additive noise.

With `L⁰ = ∂ₜ + f·∇ + ½ Σⱼ gⱼgⱼ:∇²`, `L¹ = g·∇` and `ΔZ = ∫W ds`, both schemes share

    g ΔW + L⁰g (h ΔW − ΔZ) + L¹g (ΔW² − h)/2 + L¹L¹g (ΔW³ − 3h ΔW)/6.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.types import Time, Y
from .._model.coefficients import Coefficients, apply, columns
from .._random.increments import Increment
from .base import Implicit, Scheme
from .newton import solve_implicit

Field = Callable[[Time, Y], Array]


class Taylor15(Scheme):
    """The Itô–Taylor scheme of strong order 1.5, for scalar or additive noise.

    Its derivatives come from autodiff, so the coefficients must be twice differentiable.
    Its default backstop is `ImplicitTaylor15`.
    """

    order = 1.5

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        assert dw.integral is not None
        drift = dw.h * sde.drift(t, y) + dw.h**2 / 2 * _generator(sde, sde.drift, t, y, dw)
        coupling = _along(sde.drift, t, y, apply(sde.diffusion(t, y), dw.integral))
        return y + (drift + coupling + _noise(sde, t, y, dw))


class ImplicitTaylor15(Implicit):
    """`Taylor15` with its drift terms expanded about the end of the step. Strong order 1.5."""

    order = 1.5

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        assert dw.integral is not None
        end = t + dw.h

        def drift(x: Y) -> Y:
            return dw.h * sde.drift(end, x) - dw.h**2 / 2 * _generator(sde, sde.drift, end, x, dw)

        coupling = _along(sde.drift, t, y, apply(sde.diffusion(t, y), dw.integral - dw.h * dw.w))
        return solve_implicit(drift, y + (coupling + _noise(sde, t, y, dw)), y)


def _noise(sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
    assert dw.integral is not None
    g, lag = sde.diffusion(t, y), dw.h * dw.w - dw.integral
    if dw.w.ndim:  # Several Brownian motions are only accepted when the noise is additive.
        slope = jax.jvp(lambda t: sde.diffusion(t, y), (t,), (jnp.ones_like(t),))[1]
        return apply(g, dw.w) + apply(slope, lag)

    def once(t: Time, y: Y) -> Y:
        return _along(sde.diffusion, t, y, sde.diffusion(t, y))

    return (
        g * dw.w
        + _generator(sde, sde.diffusion, t, y, dw) * lag
        + once(t, y) * (dw.w**2 - dw.h) / 2
        + _along(once, t, y, g) * dw.w * (dw.w**2 - 3 * dw.h) / 6
    )


def _along(field: Field, t: Time, y: Y, direction: Y) -> Array:
    return jax.jvp(lambda y: field(t, y), (y,), (direction,))[1]


def _generator(sde: Coefficients, field: Field, t: Time, y: Y, dw: Increment) -> Array:
    """`L⁰ field`."""

    def curvature(g: Y) -> Array:
        return _along(lambda t, y: _along(field, t, y, g), t, y, g)

    flow = jax.jvp(field, (t, y), (jnp.ones_like(t), sde.drift(t, y)))[1]
    g = sde.diffusion(t, y)
    spread = jax.vmap(curvature)(columns(g, dw.w.shape)).sum(0) if dw.w.ndim else curvature(g)
    return flow + spread / 2
