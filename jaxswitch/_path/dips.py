"""How far W dipped towards a barrier, so that two paths on one W agree on whether they met it.

A step follows the least value of W along the noise of its nearest barrier. That is turned back into
the normal draw that a path alone would make, so each path keeps its own law exactly.
"""

import functools

import jax.numpy as jnp
from jax import lax

from .._core.arrays import dot
from .._core.lanes import anywhere
from .._core.types import Index, Scalar
from .._random import draws
from .._random.increments import Increment
from .barriers import Barriers
from .bridges import exponential
from .state import Dip, Step
from .walls import approach

# From more standard deviations of a step away than this, the draws are left independent.
_NEAR = 4.0


def follow_dip(
    barriers: Barriers, step: Step, tick: Index, low: Scalar, earlier: Increment, whole: Increment
) -> tuple[Scalar, Dip]:
    """The least value so far and its draw, once the increment has grown to `whole`."""
    state, shape = step.before, barriers.noise_shape
    walls, g = barriers.walls(state), step.sde.diffusion(state.t, state.y)
    now = approach(functools.partial(walls.gaps, state.t), state.y, g, shape)
    variances = (now.loads**2).sum(axis=-1)
    near = walls.active() & (now.gaps**2 < _NEAR**2 * variances * (step.t - state.t))

    def dipped() -> tuple[Scalar, Dip]:
        k = jnp.argmin(jnp.where(near, now.gaps**2 / variances, jnp.inf))
        unit = jnp.where(near[k], now.units[k], 0)
        z = draws.normal(barriers.seed, draws.Stream.DIP, tick, 0, unit.shape)
        start, end = dot(unit, earlier.w.ravel()), dot(unit, whole.w.ravel())
        spread = 2 * (whole.h - earlier.h) * exponential(dot(unit, z).astype(z.dtype))
        least = jnp.minimum(low, (start + end - jnp.sqrt((end - start) ** 2 + spread)) / 2)
        chance = jnp.exp(-2 * least * (least - end) / jnp.where(whole.h > 0, whole.h, 1))
        signed = (2 * chance - 1).astype(z.dtype).clip(-1 + 2.0**-24, 1 - 2.0**-24)
        return least, Dip(unit, 2**0.5 * lax.erf_inv(signed))

    none = Dip(jnp.zeros_like(now.loads[0]), jnp.float32(0))
    return lax.cond(anywhere(near), dipped, lambda: (low, none))
