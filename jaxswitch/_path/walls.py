"""A path's gaps to its stop conditions and absorbing faces."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import dot, safe_sqrt
from .._core.changes import change, moving_as
from .._core.types import Index, Scalar, Time, Y
from .._model.bounds import Bounds, Side
from .._model.coefficients import Diffusion, columns

Each = Float[Array, " barriers"]


class Approach(NamedTuple):
    """The gaps, and how each Brownian motion moves them."""

    gaps: Each
    loads: Float[Array, "barriers m"]

    @property
    def sigmas(self) -> Each:
        if self.loads.shape[-1] == 1:
            return jnp.abs(self.loads[..., 0])
        return safe_sqrt((self.loads**2).sum(axis=-1))

    @property
    def units(self) -> Float[Array, "barriers m"]:
        """The direction of W that widens each gap."""
        if self.loads.shape[-1] == 1:
            return jnp.sign(self.loads)
        return self.loads / jnp.where(self.sigmas > 0, self.sigmas, 1)[..., None]


def approach(gaps: Callable[[Y], Each], y: Y, g: Diffusion, shape: tuple[int, ...]) -> Approach:
    """`shape` is that of W."""
    now, slopes = jax.linearize(gaps, y)
    return Approach(now, jax.vmap(slopes, out_axes=1)(columns(g, shape)))


class Walls(NamedTuple):
    """The stop conditions and the bounds, as a path in one regime sees them."""

    stops: list[Callable]
    bounds: Bounds | None
    regime: Index
    absorbed: Bool[Array, "*state"] | None

    def sides(self, word: str) -> list[Side]:
        return [] if self.bounds is None else self.bounds.sides(word)

    def stop(self, i: int, t: Time, y: Y) -> Scalar:
        gap = jnp.asarray(self.stops[i](t, y, self.regime))
        if gap.shape or gap.dtype == bool:
            raise ValueError(
                f"A stop condition must return one number that falls to 0, such as `y - 3.0`, but "
                f"it returned {gap.dtype} of shape {gap.shape}. For several, pass a list."
            )
        return gap.astype(y.dtype)

    def gaps(self, t: Time, y: Y) -> Each:
        stops = [self.stop(i, t, y)[None] for i in range(len(self.stops))]
        return jnp.concatenate(stops + [side.gap(y).ravel() for side in self.sides("absorb")])

    def free(self, side: Side) -> Bool[Array, "*state"]:
        """The components that can still meet this side."""
        present = jnp.asarray(np.isfinite(side.level))
        return present if self.absorbed is None else present & ~self.absorbed

    def active(self) -> Bool[Array, " barriers"]:
        faces = [self.free(side).ravel() for side in self.sides("absorb")]
        return jnp.concatenate([jnp.ones(len(self.stops), bool), *faces])

    def move(self, k: Index, t: Time, y: Y, direction: Y, target: Scalar) -> Y:
        """Move `y` along `direction` until its gap to barrier `k` is `target`."""

        def newton(_: Index, y: Y) -> Y:
            gap, slope = jax.jvp(lambda y: self.gaps(t, y)[k], (y,), (direction,))
            moved = lax.stop_gradient(y - (gap - target) / slope * direction)
            return jnp.where(jnp.isfinite(moved).all(), moved, y)

        moved = lax.fori_loop(0, 4, newton, lax.stop_gradient(y))
        length = lax.stop_gradient(dot(moved - y, direction) / dot(direction, direction))
        guess = moving_as(moved, y + jnp.where(jnp.isfinite(length), length, 0) * direction)
        gap, slope = jax.jvp(lambda y: self.gaps(t, y)[k], (guess,), (direction,))
        return guess - change(change(gap - target) / jnp.where(slope == 0, 1, slope) * direction)

    def can_shield(self, t: Time, y: Y) -> Bool[Array, "barriers barriers"]:
        """Whether meeting one barrier keeps the path from another that lies behind it. A stop
        does. A face freezes one component, so it shields only the stops that read that one."""
        n = len(self.stops)
        reads = [jnp.ravel(jax.grad(self.stop, 2)(i, t, y) != 0) for i in range(n)]
        by_faces = jnp.tile(jnp.stack(reads, axis=1), (len(self.sides("absorb")), 1))
        by_faces = jnp.pad(by_faces, ((0, 0), (0, len(by_faces))))
        return jnp.concatenate([jnp.ones((n, by_faces.shape[1]), bool), by_faces])
