"""What a Brownian motion does over one step."""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._jax.surrogates import surrogate
from .._jax.types import Flag, Scalar, Seed, Time
from . import draws
from .draws import Stream

LevyArea = Literal["space-time", "space-space"] | None

MAX_AREA_TERMS = 1000


class Increment(eqx.Module):
    """A Brownian motion over one step from `t` to `t + h`.

    Attributes:
        h: The length of the step.
        w: `W(t + h) − W(t)`.
        integral: `∫ (W(s) − W(t)) ds` over the step, with `levy_area="space-time"`.
        area: The Lévy areas `½ ∫ (Wᵢ dWⱼ − Wⱼ dWᵢ)`, with `levy_area="space-space"`.
    """

    h: Time
    w: Float[Array, "*m"]
    integral: Float[Array, "*m"] | None = None
    area: Float[Array, "m m"] | None = None


def only(chosen: Flag, dw: Increment) -> Increment:
    """`dw` if it is `chosen`, and otherwise the increment over no time."""
    return jax.tree.map(lambda x: jnp.where(chosen, x, 0), dw)


def pushed(dw: Increment, drift: Float[Array, "*m"]) -> Increment:
    """The increment of `W + drift × t`, for a drift that is 0 but has derivatives."""
    shift = surrogate(drift * dw.h)
    integral = None if dw.integral is None else dw.integral + surrogate(shift * dw.h / 2)
    return Increment(dw.h, dw.w + shift, integral, dw.area)


def wedge(a: Float[Array, " m"], b: Float[Array, " m"]) -> Float[Array, "m m"]:
    """`a bᵀ − b aᵀ`, for the last axis."""
    return a[..., :, None] * b[..., None, :] - b[..., :, None] * a[..., None, :]


def join(first: Increment, second: Increment) -> Increment:
    """The increment over two consecutive steps, by Chen's relation."""
    integral = area = None
    if first.integral is not None and second.integral is not None:
        integral = first.integral + second.integral + second.h * first.w
    if first.area is not None and second.area is not None:
        area = first.area + second.area + wedge(first.w, second.w) / 2
    return Increment(first.h + second.h, first.w + second.w, integral, area)


def remainder(first: Increment, whole: Increment) -> Increment:
    """The increment that joins `first` to make `whole`."""
    h, w = whole.h - first.h, whole.w - first.w
    integral = area = None
    if first.integral is not None and whole.integral is not None:
        integral = whole.integral - first.integral - h * first.w
    if first.area is not None and whole.area is not None:
        area = whole.area - first.area - wedge(first.w, w) / 2
    return Increment(h, w, integral, area)


def area_terms(m: int, relative_step: ArrayLike) -> Scalar:
    """How many terms of the Lévy areas' series strong order 1 needs, given h_max / (t1 − t0)."""
    return jnp.ceil(jnp.sqrt(m / (12 * relative_step)) / math.pi)


def unit(
    seed: Seed,
    address: tuple[ArrayLike, ArrayLike],
    shape: tuple[int, ...],
    levy_area: LevyArea,
    terms: ArrayLike = 0,
    given: Float[Array, "*m"] | None = None,
) -> Increment:
    """A fresh float32 increment over unit time, or the rest of one whose `w` is `given`. `stretch`
    gives it its length."""
    h = jnp.float32(1)
    if levy_area == "space-time":
        z, swing = draws.normal(seed, Stream.NOISE, *address, (2, *shape))
        z = z if given is None else given
        return Increment(h, z, integral=z / 2 + swing / math.sqrt(12))
    z = draws.normal(seed, Stream.NOISE, *address, shape) if given is None else given
    return Increment(h, z, area=_unit_area(seed, address, z, terms) if levy_area else None)


def stretch(unit: Increment, h: Time, sqrt: Callable = jnp.sqrt) -> Increment:
    """An increment over unit time, scaled to a step of length `h`."""
    root = sqrt(h)
    integral = None if unit.integral is None else h * root * unit.integral
    return Increment(h, root * unit.w, integral, None if unit.area is None else h * unit.area)


def _unit_area(
    seed: Seed, address: tuple[ArrayLike, ArrayLike], z: Float[Array, " m"], terms: ArrayLike
) -> Float[Array, "m m"]:
    """Lévy areas over unit time given the increment `z`, by Mrongowius and Rößler's method."""
    m, local = len(z), draws.bits(seed, Stream.AREA, *address)

    def normal(k: ArrayLike, which: int, *shape: int) -> Array:
        return draws.normal(local, Stream.AREA, k, which, shape)

    def add_term(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        term = normal(k, 0, m) / k
        return sums[0] + jnp.outer(term, normal(k, 1, m)), sums[1] + term

    beyond = jnp.asarray(terms).astype(jnp.int32) + 1
    zeros = jnp.zeros((m, m), jnp.float32), jnp.zeros(m, jnp.float32)
    series, along = lax.fori_loop(jnp.int32(1), beyond, add_term, zeros)
    series -= math.sqrt(2) * jnp.outer(along, z)  # Outside the loop, it can be differentiated.
    tail = jnp.outer(z, normal(0, 0, m)) + jnp.tril(normal(0, 1, m, m), -1)
    series += jnp.sqrt(2 * _trigamma(beyond.astype(z.dtype))) * tail
    return (series - series.T) / (2 * math.pi)


def _trigamma(x: Scalar) -> Scalar:
    """ψ₁ to 1e-7 for x ≥ 1. JAX's own goes through the zeta function, at many times the cost."""
    r = 1 / (x + 4)
    return sum(1 / (x + k) ** 2 for k in range(4)) + r + r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42
