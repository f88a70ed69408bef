"""Derivatives where noise vanishes on a bound as a square root does, and paths reach it.

In units of its noise, the gap R to such a bound is a Bessel process, with drift (δ − 1) / 2R. For
δ < 1 a change in R grows without limit as R falls, so rare paths carry much of the derivative and
no sample shows them. W is given a drift that turns that growth into decay, as in `steering`.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.changes import change
from .._core.lanes import anywhere
from .._core.snapshots import snapshots_in
from .._core.tracing import has_steep_root, holding_the_rest
from .._core.types import Time, Y
from .._model.bounds import Bounds, Side
from .._model.coefficients import Coefficients, variances
from .._schemes import Scheme
from .piece import Piece
from .problem import Problem
from .state import Step
from .walls import approach


def has_root_noise(problem: Problem) -> bool:
    """Whether the diffusion takes a root of the state, whose slope may be infinite."""
    jaxprs = [x.program.jaxpr for x in snapshots_in(problem.model.diffusion)]
    return any(has_steep_root(x, [i == 1 for i in range(len(x.invars))]) for x in jaxprs)


@dataclasses.dataclass(frozen=True)
class Roots(Piece):
    """It steers at the bounds that clip."""

    bounds: Bounds
    scheme: Scheme
    noise_shape: tuple[int, ...]

    def revise(self, step: Step) -> Step:
        t, y, sides = step.before.t, step.before.y, self.bounds.sides("clip")
        pulls = holding_the_rest(
            lambda _: jnp.stack([1 - self._dimensions(step.sde, side, t, y) for side in sides]), t
        )
        push = lambda: sum(self._push(step, *x) for x in zip(sides, pulls, strict=True))  # noqa: E731
        still = jnp.zeros(self.noise_shape, t.dtype)
        return step.pushing(lax.cond(anywhere(pulls > 0), push, lambda: still))

    def _dimensions(self, sde: Coefficients, side: Side, t: Time, y: Y) -> Y:
        """δ = 4 × the drift on the bound / the slope of the variance, or 1 if it is no root."""
        present = np.isfinite(side.level)
        edge = jnp.where(present, side.level.astype(y.dtype), y)
        sizes = np.where(present, abs(side.level).clip(1e-3), 0)
        small = (sizes * float(jnp.finfo(y.dtype).eps) ** 0.5).astype(y.dtype)
        near, nearer = (variances(sde.diffusion(t, edge + side.sign * k * small)) for k in (4, 1))
        is_root = (near > 3 * nearer) & (near < 6 * nearer) & present
        return jnp.where(is_root, 4 * side.sign * sde.drift(t, edge) * small / nearer, 1)

    def _push(self, step: Step, side: Side, pulls: Y) -> Float[Array, "*m"]:
        sde, t, y, h = step.sde, step.before.t, step.before.y, step.t - step.before.t
        y = self.scheme._noise_point(sde, t, y, h)
        now = approach(lambda y: side.gap(y).ravel(), y, sde.diffusion(t, y), self.noise_shape)
        counts = (pulls.ravel() > 0) & (now.sigmas > 0) & (now.gaps > 0) & step.moves
        r = 2 * jnp.where(counts, now.gaps, 1) / jnp.where(counts, now.sigmas, 1)
        rates = jnp.where(counts, jnp.minimum(pulls.ravel() / r**2, 1 / h), 0)
        ways = lax.stop_gradient(-rates[:, None] * now.units)
        return (ways * change(r)[:, None]).sum(axis=0).reshape(self.noise_shape)
