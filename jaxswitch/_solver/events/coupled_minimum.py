"""The coupled bridge minimum, by which two paths on one W agree on whether they met a barrier.

With independent crossing draws, a fine and a coarse path would often disagree, and their difference
would have a large variance. So the pair samples the minimum of W over each joint step, along the
noise of the nearest barrier, and each path keeps the least m over its own step. For a bridge from 0
to w in time h,

    P(minimum < m) = exp(−2 m (m − w) / h).

That probability is uniform. Turned into a normal draw, it replaces the draw that the path would
have made alone, so each path keeps its own law exactly.
"""

import functools

import jax.numpy as jnp
from jax import lax

from ..._jax.lanes import anywhere
from ..._jax.types import Index, Scalar
from ..._random import draws
from ..._random.increments import Increment
from ..._util.arrays import dot
from ..state import MinimumDraw, Step
from .barriers import Barriers
from .bridge import exponential
from .functions import linearise

# From more standard deviations of a step away than this, the draws are left independent.
_NEAR = 4.0


def follow_minimum(
    barriers: Barriers,
    step: Step,
    draw_number: Index,
    low: Scalar,
    earlier: Increment,
    whole: Increment,
) -> tuple[Scalar, MinimumDraw]:
    """Return the minimum so far and its draw, once the increment has grown from `earlier` to
    `whole`.

    `low` is the minimum over `earlier`.
    """
    state, shape = step.before, barriers.noise_shape
    events, g = barriers.events(state), step.sde.diffusion(state.t, state.y)
    now = linearise(functools.partial(events.distances, state.t), state.y, g, shape)
    variances = (now.loadings**2).sum(axis=-1)
    near = events.active() & (now.distances**2 < _NEAR**2 * variances * (step.t - state.t))

    def drawn() -> tuple[Scalar, MinimumDraw]:
        k = jnp.argmin(jnp.where(near, now.distances**2 / variances, jnp.inf))
        unit = jnp.where(near[k], now.units[k], 0)
        z = draws.normal(barriers.seed, draws.Stream.MINIMUM, draw_number, 0, unit.shape)
        start, end = dot(unit, earlier.w.ravel()), dot(unit, whole.w.ravel())
        spread = 2 * (whole.h - earlier.h) * exponential(dot(unit, z).astype(z.dtype))
        least = jnp.minimum(low, (start + end - jnp.sqrt((end - start) ** 2 + spread)) / 2)
        chance = jnp.exp(-2 * least * (least - end) / jnp.where(whole.h > 0, whole.h, 1))
        signed = (2 * chance - 1).astype(z.dtype).clip(-1 + 2.0**-24, 1 - 2.0**-24)
        return least, MinimumDraw(unit, 2**0.5 * lax.erf_inv(signed))

    none = MinimumDraw(jnp.zeros_like(now.loadings[0]), jnp.float32(0))
    return lax.cond(anywhere(near), drawn, lambda: (low, none))
