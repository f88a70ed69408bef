"""How long a step is."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._core.arrays import as_numbers, check_positive, dot, largest, norm
from ._core.logarithm import log32
from ._core.tracing import concrete
from ._core.types import Scalar, Time, Y
from ._model.coefficients import Coefficients


class Mesh(eqx.Module):
    """A rule for the length of the next step. Subclass it and write `propose`.

    The solver clips the proposal to `[h_max / rho, h_max]`, shortens it to land on a switch or on
    `t1`, and gives any step no longer than `h_max / rho` to the backstop.

    Example:
        ```python
        class DriftMesh(jsw.Mesh):
            def propose(self, sde, t, y):
                return self.h_max / jnp.maximum(1, jnp.abs(sde.drift(t, y)))


        mesh = DriftMesh(0.01, rho=100)
        ```
    """

    h_max: Any
    rho: Any = eqx.field(default=15.0, kw_only=True)

    def __check_init__(self) -> None:
        if self.h_max is not None or not isinstance(self, RobustMesh):
            check_positive("h" if isinstance(self, FixedMesh) else "h_max", self.h_max)
        rho = concrete(as_numbers("rho", self.rho))
        if rho is not None and not isinstance(self, FixedMesh) and not 1 <= rho < np.inf:
            raise ValueError(f"rho is h_max / h_min, so it must be finite and at least 1: {rho}.")

    @abc.abstractmethod
    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        """The step to take from `(t, y)`. It should shrink in proportion to `h_max`."""

    def _for_span(self, span: Time) -> Self:
        """This mesh, with any setting that depends on `t1 − t0` filled in."""
        return self

    def _scaled(self, factor: ArrayLike) -> Self:
        """This mesh, with every step `factor` times as long."""
        return eqx.tree_at(lambda mesh: mesh.h_max, self, self.h_max * factor)


class AdaptiveMesh(Mesh):
    """Kelly and O'Donovan's rule: `h = h_max / ‖Y / scale‖^(1/k)`, within `[h_max / rho, h_max]`.

    The main scheme then only sees states with `‖Y / scale‖ < rho^k`. No `k` is safe for every
    model: a drift of degree q wants `k ≤ 1 / (q − 1)`, and one that barely grows allows far more.
    A path that the mesh loses control of is marked `unstable`.
    """

    k: Any = eqx.field(kw_only=True)
    scale: Any = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("k", self.k)
        check_positive("scale", self.scale)

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        # Any step chosen before the noise is valid, so float32 will do. It vectorises, and the
        # float64 power does not.
        size = norm(y / self.scale).astype(jnp.float32)
        # XLA would give the reciprocal of a k that all paths share a kernel of its own.
        k = jnp.where(size > 0, jnp.float32(self.k), 1)
        return self.h_max * jnp.exp(-log32(size) / k)


class FixedMesh(Mesh):
    """Steps of length `h`, cut short only by a switch or by `t1`. It never uses the backstop."""

    def __init__(self, h: ArrayLike) -> None:
        self.h_max = h
        self.rho = np.inf

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        return self.h_max


class RobustMesh(Mesh):
    """The default mesh: `h = change / λ` within `[h_max / rho, h_max]`.

    λ is the fastest of three rates: `‖f‖ / s` and `‖g‖² / s²` with `s = max(scale, ‖Y‖)`, and
    the stiffness of `f`. So it needs no knowledge of how the coefficients grow.

    Args:
        h_max: The longest step. The default is `(t1 − t0) / 1000`.
        rho: `h_max / h_min`.
        change: The largest `h·λ`. The default is `20·h_max / (t1 − t0)`, and at most 0.2.
        scale: The size below which the state counts as small.
    """

    h_max: Any = None
    rho: Any = eqx.field(default=1000.0, kw_only=True)
    change: Any = eqx.field(default=None, kw_only=True)
    scale: Any = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("scale", self.scale)
        if self.change is not None:
            check_positive("change", self.change)

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        f, g = sde.drift(t, y), sde.diffusion(t, y)
        size, stiffness = jnp.maximum(self.scale, norm(y)), _stiffness(sde, t, y, f)
        rate = jnp.maximum(norm(f / size), dot(g / size, g / size))
        return self.change / jnp.where(stiffness > rate, stiffness, rate)

    def _for_span(self, span: Time) -> Self:
        h_max = span / 1000 if self.h_max is None else self.h_max
        change = jnp.minimum(20 * h_max / span, 0.2) if self.change is None else self.change
        return dataclasses.replace(self, h_max=h_max, change=change)

    def _scaled(self, factor: ArrayLike) -> Self:
        return dataclasses.replace(self, h_max=self.h_max * factor, change=self.change * factor)


def _stiffness(sde: Coefficients, t: Time, y: Y, f: Y) -> Scalar:
    """About the spectral radius of `f′`, or NaN where `f` is 0."""
    _, slope = jax.linearize(lambda y: sde.drift(t, y), y)
    if y.ndim == 0:
        return jnp.abs(slope(jnp.ones_like(y)))
    # Power iteration. Its second round finds a stiff component that a larger one hid in the first.
    once = slope(f / largest(f))
    return jnp.fmax(largest(once), largest(slope(once / largest(once))))


def with_longest_step(mesh: Mesh | None, span: Any, h_max: Any) -> Mesh:
    """A mesh of the same kind with this `h_max`, from which finer ones can be scaled."""
    if mesh is None or mesh.h_max is None:
        return dataclasses.replace(mesh or RobustMesh(), h_max=h_max)._for_span(span)
    return mesh._for_span(span)._scaled(h_max / mesh.h_max)
