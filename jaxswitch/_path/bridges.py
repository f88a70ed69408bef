"""Where and when a step met a barrier.

Within a step, a path's gap to a barrier is taken to be a Brownian bridge between its two ends,
with the variance that the diffusion gives it at the start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import dot, safe_sqrt
from .._core.changes import change, moving_as
from .._core.types import Flag, Index, Scalar, Seed, Time, Y
from .._model.bounds import Bounds, Side
from .._model.coefficients import Diffusion, apply, columns, variances
from .._random import draws
from .._random.draws import Stream
from .state import Point

Each = Float[Array, " barriers"]
Address = tuple[Index, Index | int]

# A bridge crosses with probability exp(−2·gap₀·gap₁ / variance). No draw is rare enough to cross
# when gap₀·gap₁ exceeds this many variances.
_OUT_OF_REACH = 11.5
# A gap that closes by this many standard deviations in one step has too little noise to steer by.
_NOISELESS = 300
# From a start this near, in standard deviations, the score of the time of a hit is only noise.
_TOUCHING = 0.01


class Crossings(NamedTuple):
    """For each stop condition and then each absorbing face: how a step met it."""

    times: Each  # Infinite if it did not.
    shares: Each  # The same, as a share of the step.
    starts: Each  # The gap at the start of the step.
    ends: Each
    sigmas: Each  # The gap's volatility.
    pushes: Float[Array, "barriers *state"]  # How the noise that closes the gap moves the state.
    foremost: Bool[Array, " barriers"]  # Whether no nearer barrier shares its draw.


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
            spread = 2 * self.h * variances(self.g) * _exponential(z.clip(-9, 9))
            before, after = side.gap(self.y0), side.gap(self.y1)
            least = (before + after - safe_sqrt((after - before) ** 2 + spread)) / 2
            y = y - side.sign * jnp.where(np.isfinite(side.level) & (least < 0), least, 0)
        return y

    def no_crossings(self) -> Crossings:
        y = self.y0
        zeros = jnp.zeros(len(self.walls.active()), y.dtype)
        pushes = jnp.zeros((len(zeros), *y.shape), y.dtype)
        return Crossings(zeros + jnp.inf, zeros, zeros, zeros, zeros, pushes, zeros > 0)

    def crossings(self, address: Address) -> Crossings:
        """Draw which barriers the step touched, and when."""
        walls, directions = self.walls, columns(self.g, self.noise_shape)
        starts, slopes = jax.linearize(lambda y: walls.gaps(self.t0, y), self.y0)
        ends, loads = walls.gaps(self.t1, self.y1), jax.vmap(slopes, out_axes=1)(directions)
        sigmas = safe_sqrt((loads**2).sum(axis=1))
        units = loads / jnp.where(sigmas > 0, sigmas, 1)[:, None]
        hit, shares, foremost = self._draw(
            address, *lax.stop_gradient((starts, ends, sigmas, units))
        )
        times = self.t0 + shares * self.h
        times = jnp.where(hit, jnp.where(times > self.t1, self.t1, times), jnp.inf)
        pushes = jnp.tensordot(units, directions, 1, precision="highest")
        return Crossings(times, shares, starts, ends, sigmas, pushes, foremost)

    def _draw(
        self, address: Address, starts: Each, ends: Each, sigmas: Each, units: Array
    ) -> tuple[Array, Each, Array]:
        # Drawing along each barrier's own direction of noise makes parallel barriers agree,
        # opposite ones exclude each other, and orthogonal ones independent.
        z = draws.normal(self.seed, Stream.BARRIER, *address, (3, units.shape[1]))
        # float32 is ample for a probability, and compiles to far less.
        whether, when, which = ((units * z[i]).sum(axis=1).astype(z.dtype) for i in range(3))
        variance, active = sigmas**2 * lax.stop_gradient(self.h), self.walls.active()
        hit = active & ((ends <= 0) | (2 * starts * ends < variance * _exponential(whether)))

        a, c = starts / sigmas, ends / sigmas
        parallel = (units[:, None] * units).sum(-1) > 0.999
        if self.walls.stops:
            shields = parallel & (a[:, None] < a) & (c[:, None] <= c)
            hit &= ~(shields & self.walls.can_shield(self.t0, self.y0) & hit[:, None]).any(axis=0)
        nearer = jnp.where(np.tri(len(a), dtype=bool), a[:, None] < a, a[:, None] <= a)
        foremost = active & ~(parallel & nearer & active[:, None]).any(axis=0)
        shares = _hitting_share(starts, jnp.abs(ends), variance * when**2, _uniform(which))
        return hit, jnp.where(hit, shares, 1), foremost

    def is_noiseless(self, crossings: Crossings) -> Flag:
        moves = crossings.starts - crossings.ends
        steep = moves**2 >= (_NOISELESS * crossings.sigmas) ** 2 * self.h
        return (steep & (crossings.times < jnp.inf)).any()

    def log_likelihood(self, crossings: Crossings) -> Scalar:
        """Of missing each barrier or first touching it when the step did, given the step's ends."""
        hit, variance = crossings.times < jnp.inf, crossings.sigmas**2 * self.h
        counts = crossings.foremost & (variance > 0) & (crossings.starts > 0)
        counts &= hit | (crossings.ends > 0)
        scale = lax.rsqrt(jnp.where(counts, variance, 1))
        a, c = (jnp.where(counts, gap, 1) * scale for gap in (crossings.starts, crossings.ends))
        least = float(jnp.finfo(a.dtype).eps)
        u = jnp.clip(crossings.shares, least, 1 - least)
        touched = jnp.log(a) - (a**2 / u + c**2 / (1 - u) - (c - a) ** 2) / 2
        touched = jnp.where(a > _TOUCHING, touched, -2 * a * jnp.where(c > 0, c, 0))
        missed = jnp.log(-jnp.expm1(-2 * jnp.where(hit, 1, a * c)))
        return jnp.where(counts, jnp.where(hit, touched, missed), 0).sum()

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


def _uniform(z: Array) -> Array:
    """A uniform draw from a standard normal one."""
    return (1 + lax.erf(z * 0.5**0.5)) / 2


def _exponential(z: Array) -> Array:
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
