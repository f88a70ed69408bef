"""Where and when a step met a barrier.

Within a step, a path's gap to a barrier is taken to be a Brownian bridge between its two ends,
with the variance that the diffusion gives it at the start.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import dot, safe_sqrt
from .._core.types import Flag, Index, Scalar, Seed, Time, Y
from .._model.coefficients import Diffusion, apply, columns, variances
from .._random import draws
from .._random.draws import Stream
from .state import Dip, Point
from .walk import Rarely
from .walls import Each, Walls, approach

Address = tuple[Index, Index | int]

# A bridge crosses with probability exp(−2·gap₀·gap₁ / variance). No draw is rare enough to cross
# when gap₀·gap₁ exceeds this many variances.
_OUT_OF_REACH = 11.5
# A gap that closes by this many standard deviations in one step has too little noise to steer by.
_NOISELESS = 300
# From a start this near, in standard deviations, the score of the time of a hit is only noise.
# Jumps land that near far more often, and leaving it out there is an error of first order in h.
_TOUCHING, _TOUCHING_AFTER_A_JUMP = 0.01, 0.3
# The cosines above which two barriers count as having the same noise, and as having related noise.
PARALLEL, _RELATED = 0.999, 0.1
MOST_STEERED = 4  # The barriers that are steered by at once.
_ONE_IN_A_HUNDRED = 2.3  # Like `_OUT_OF_REACH`.


class Crossings(NamedTuple):
    """For each stop condition and then each absorbing face: how a step met it."""

    times: Each  # Infinite if it did not.
    shares: Each  # The same, as a share of the step.
    starts: Each  # The gap at the start of the step.
    ends: Each
    sigmas: Each  # The gap's volatility.
    pushes: Float[Array, "barriers *state"]  # How the noise that closes the gap moves the state.
    foremost: Bool[Array, " barriers"]  # Whether no nearer barrier shares its draw.
    tangled: Flag  # Whether it met one, with a related one close by that steering cannot separate.


@dataclasses.dataclass(frozen=True)
class Bridge:
    """A step from `(t0, y0)` to `(t1, y1)`, with the diffusion `g`."""

    walls: Walls
    seed: Seed
    noise_shape: tuple[int, ...]
    g: Diffusion
    t0: Time
    y0: Y
    t1: Time
    y1: Y

    @property
    def h(self) -> Time:
        return self.t1 - self.t0

    def ending(self, t: Time, y: Y) -> "Bridge":
        return dataclasses.replace(self, t1=t, y1=y)

    def within_reach(self) -> Flag:
        """Whether the step may have touched anything that needs more than clipping."""
        walls, reach = self.walls, _OUT_OF_REACH * self.h
        g, y0, y1 = lax.stop_gradient((self.g, self.y0, self.y1))
        near = jnp.bool(False)
        for side in walls.sides("absorb") + walls.sides("reflect"):
            near |= ((side.gap(y0) * side.gap(y1) <= reach * variances(g)) & walls.free(side)).any()
        for i in range(len(walls.stops)):
            gap, slope = jax.value_and_grad(walls.stop, 2)(i, self.t0, y0)
            loads = apply(g.T, slope) if g.ndim == 2 else g * slope
            variance = dot(loads, loads) if self.noise_shape else dot(g, slope) ** 2
            end = walls.stop(i, self.t1, y1)
            near |= ~(end > 0) | (gap * end <= reach * variance)
        return near

    def reflected(self, stream: Stream, address: Address) -> Y:
        """The end, pushed back by as far as the bridge's extreme went beyond a reflecting face."""
        y, g = self.y1, lax.stop_gradient(self.g)
        for side in self.walls.sides("reflect"):
            # Components that share their noise share their extremes.
            z = apply(g, draws.normal(self.seed, stream, *address, self.noise_shape))
            z = jnp.nan_to_num(side.sign * z / jnp.sqrt(variances(g))).astype(jnp.float32)
            spread = 2 * self.h * variances(self.g) * exponential(z.clip(-9, 9))
            before, after = side.gap(self.y0), side.gap(self.y1)
            least = (before + after - safe_sqrt((after - before) ** 2 + spread)) / 2
            y = y - side.sign * jnp.where(np.isfinite(side.level) & (least < 0), least, 0)
        return y

    def no_crossings(self) -> Crossings:
        y = self.y0
        zeros = jnp.zeros(len(self.walls.active()), y.dtype)
        pushes = jnp.zeros((len(zeros), *y.shape), y.dtype)
        return Crossings(
            zeros + jnp.inf, zeros, zeros, zeros, zeros, pushes, zeros > 0, jnp.bool(False)
        )

    def crossings(self, address: Address, dip: Dip | None, rarely: Rarely) -> Crossings:
        """Draw which barriers the step touched, and when."""
        walls = self.walls
        start = approach(functools.partial(walls.gaps, self.t0), self.y0, self.g, self.noise_shape)
        ends, sigmas, units = walls.gaps(self.t1, self.y1), start.sigmas, start.units
        hit, shares, *flags = self._draw(
            address, dip, rarely, *lax.stop_gradient((start.gaps, ends, sigmas, units))
        )
        times = self.t0 + shares * self.h
        times = jnp.where(hit, jnp.where(times > self.t1, self.t1, times), jnp.inf)
        pushes = jnp.tensordot(units, columns(self.g, self.noise_shape), 1, precision="highest")
        return Crossings(times, shares, start.gaps, ends, sigmas, pushes, *flags)

    def _draw(
        self,
        address: Address,
        dip: Dip | None,
        rarely: Rarely,
        starts: Each,
        ends: Each,
        sigmas: Each,
        units: Array,
    ) -> tuple[Array, Each, Array, Flag]:
        # Drawing along each barrier's own direction of noise makes parallel barriers agree,
        # opposite ones exclude each other, and orthogonal ones independent.
        z = [*draws.normal(self.seed, Stream.BARRIER, *address, (3, units.shape[1]))]
        if dip is not None:
            z[0] += (dip.normal - dot(dip.unit, z[0])) * dip.unit
        # float32 is ample for a probability, and compiles to far less.
        whether, when, which = ((units * x).sum(axis=1).astype(jnp.float32) for x in z)
        variance, active = sigmas**2 * lax.stop_gradient(self.h), self.walls.active()
        hit = active & ((ends <= 0) | (2 * starts * ends < variance * exponential(whether)))

        a, c = starts / sigmas, ends / sigmas
        cosines = (units[:, None] * units).sum(-1)
        parallel = cosines > PARALLEL
        apart = (jnp.abs(cosines) < _RELATED) | (cosines < -PARALLEL)
        apart |= parallel & (a[:, None] == a)
        if self.walls.stops:
            shields = parallel & (a[:, None] < a) & (c[:, None] <= c)
            shields &= self.walls.can_shield(self.t0, self.y0)
            hit, apart = hit & ~(shields & hit[:, None]).any(axis=0), apart | shields
        close = active & (starts * ends < _ONE_IN_A_HUNDRED * variance)
        crowded = parallel | (close.sum() > min(units.shape[1], MOST_STEERED))
        tangled = (hit[:, None] & close & ~apart & crowded).any()
        nearer = jnp.where(np.tri(len(a), dtype=bool), a[:, None] < a, a[:, None] <= a)
        foremost = active & ~(parallel & nearer & active[:, None]).any(axis=0)

        def shares() -> Each:
            found = _hitting_share(starts, jnp.abs(ends), variance * when**2, _uniform(which))
            return jnp.where(hit, found, 1)

        return hit, rarely(hit.any(), shares, jnp.ones_like(starts)), foremost, tangled

    def is_noiseless(self, crossings: Crossings) -> Flag:
        moves = crossings.starts - crossings.ends
        steep = moves**2 >= (_NOISELESS * crossings.sigmas) ** 2 * self.h
        return (steep & (crossings.times < jnp.inf)).any()

    def log_chance_of_misses(self, crossings: Crossings) -> Scalar:
        """Of missing the barriers that the step missed, given its ends."""
        counts = self._counts(crossings) & (crossings.times == jnp.inf) & (crossings.ends > 0)
        variance = jnp.where(counts, crossings.sigmas**2 * self.h, 1)
        exponent = jnp.where(counts, crossings.starts * crossings.ends * (2 / variance), 1)
        return jnp.where(counts, _log_chance_of_a_miss(exponent), 0).sum()

    def log_density_of_hits(self, crossings: Crossings, sudden: Flag | bool) -> Scalar:
        """Of first touching the others when it did."""
        counts = self._counts(crossings) & (crossings.times < jnp.inf)
        scale = lax.rsqrt(jnp.where(counts, crossings.sigmas**2 * self.h, 1))
        a, c = (jnp.where(counts, gap, 1) * scale for gap in (crossings.starts, crossings.ends))
        least = float(jnp.finfo(a.dtype).eps)
        u = jnp.clip(crossings.shares, least, 1 - least)
        touched = jnp.log(a) - (a**2 * (1 / u) + c**2 * (1 / (1 - u)) - (c - a) ** 2) / 2
        apart = a > jnp.where(sudden, _TOUCHING_AFTER_A_JUMP, _TOUCHING)
        touched = jnp.where(apart, touched, -2 * a * jnp.where(c > 0, c, 0))
        return jnp.where(counts, touched, 0).sum()

    def _counts(self, crossings: Crossings) -> Bool[Array, " barriers"]:
        return crossings.foremost & (crossings.sigmas**2 * self.h > 0) & (crossings.starts > 0)

    def on_barrier(self, crossings: Crossings, k: Index, t: Time, address: Address) -> Y:
        """The state at the time `t` when the step met barrier `k`."""
        chord, u = self.y1 - self.y0, jnp.minimum(crossings.shares[k], 1)
        z = draws.normal(self.seed, Stream.STOP, *address, self.noise_shape)
        y = self.y0 + u * chord + apply(self.g, safe_sqrt(self.h * u * (1 - u)) * z)
        direction = jnp.where(crossings.sigmas[k] > 0, crossings.pushes[k], chord)
        return self.walls.move(k, t, y, direction, jnp.zeros_like(t))

    def conditioned(self, crossings: Crossings, since: Point, t: Time, y: Y) -> Y:
        """Adjust a value `y` at `t` for what is known: the nearest barrier was not yet touched.

        A Brownian bridge that avoids 0 is the length of a three-dimensional one, whose far end
        lies in a von Mises–Fisher direction.
        """
        starts = self.walls.gaps(since.t, since.y)
        hit, variances = crossings.times < jnp.inf, crossings.sigmas**2
        score = jnp.where(hit, 0, starts * jnp.abs(crossings.ends) / (variances * self.h))
        relevant = self.walls.active() & (variances > 0) & (crossings.times > t) & (t > since.t)
        k = jnp.argmin(jnp.where(relevant, score, jnp.inf))
        matters, end = relevant[k] & (score[k] < _OUT_OF_REACH), crossings.times[k]
        a, c, variance, span, part = (
            jnp.where(matters, x, 1)
            for x in (
                starts[k],
                jnp.where(hit, 0, jnp.abs(crossings.ends))[k],
                variances[k],
                jnp.where(hit[k], end, self.t1) - since.t,
                t - since.t,
            )
        )
        u, kappa = part / span, jnp.maximum(a * c / (variance * span), 1e-6)
        z = draws.normal(self.seed, Stream.SAVE_BARRIER, since.number, 0, (4,)).astype(y.dtype)
        cosine = jnp.maximum(1 + jnp.log1p(_uniform(z[3]) * jnp.expm1(-2 * kappa)) / kappa, -1)
        centre = jnp.stack([a * (1 - u) + u * c * cosine, u * c * safe_sqrt(1 - cosine**2), 0 * a])
        gap = jnp.linalg.norm(centre + safe_sqrt(variance * span * u * (1 - u)) * z[:3])
        return jnp.where(matters, self.walls.move(k, t, y, crossings.pushes[k], gap), y)


@jax.custom_jvp
def _log_chance_of_a_miss(exponent: Each) -> Each:
    return jnp.log(-jnp.expm1(-exponent))


# Many tangents then share one division. That is also why this file multiplies by reciprocals.
_log_chance_of_a_miss.defjvps(lambda tangent, _, exponent: tangent * (1 / jnp.expm1(exponent)))


def _uniform(z: Array) -> Array:
    """A uniform draw from a standard normal one."""
    return (1 + lax.erf(z * 0.5**0.5)) / 2


def exponential(z: Array) -> Array:
    """An Exp(1) draw from a standard normal one."""
    return -jnp.log(lax.erfc(z * -(0.5**0.5)) / 2)


def _hitting_share(a: Each, c: Each, spread: Each, u: Each) -> Each:
    """The share of the step at which a bridge from `a` to ±`c` first touches 0, given that it does.

    Its odds are inverse Gaussian, drawn by the method of Michael, Schucany and Haas. `spread` is
    the bridge's variance times a χ² draw, and `u` is uniform.
    """
    r = spread / (2 * a)
    root = c + r + jnp.sqrt(r * (r + 2 * c))
    return jnp.where(u * (root + c) <= root, a / (a + root), a * root / (a * root + c**2))
