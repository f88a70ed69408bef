"""Stop conditions and bounds, met between mesh points as well as on them.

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
from .._core.types import Flag, Index, Scalar, Time, Y
from .._model.bounds import Bounds, Side
from .._model.coefficients import Diffusion, apply, columns, variances
from .._random import draws
from .._random.draws import Stream
from .._run.solution import Status
from .state import State

Each = Float[Array, " barriers"]

# A bridge crosses with probability exp(−2·gap₀·gap₁ / variance). No draw is rare enough to cross
# when gap₀·gap₁ exceeds this many variances, so such a step is ordinary.
_OUT_OF_REACH = 11.5


class Stride(NamedTuple):
    """A step from a state, as the scheme took it."""

    state: State
    g: Diffusion
    t: Time
    y: Y

    @property
    def h(self) -> Time:
        return self.t - self.state.now.t


class Crossings(NamedTuple):
    """For each stop condition and then each absorbing face: how a step met it."""

    times: Each  # Infinite if it did not.
    ends: Each  # The gap at the end of the step.
    sigmas: Each  # The gap's volatility.
    pushes: Float[Array, "barriers *state"]  # How the noise that closes the gap moves the state.


@dataclasses.dataclass(frozen=True)
class Barriers:
    """A path's stop conditions and bounds."""

    stops: list[Callable]
    bounds: Bounds | None
    noise_shape: tuple[int, ...]

    def sides(self, word: str) -> list[Side]:
        return [] if self.bounds is None else self.bounds.sides(word)

    @property
    def can_end(self) -> bool:
        """Whether anything can stop or absorb the path."""
        return bool(self.stops or self.sides("absorb"))

    def clip(self, y: Y) -> Y:
        return y if self.bounds is None else self.bounds.clip(y)

    def within_reach(self, stride: Stride) -> Flag:
        """Whether the step may have touched anything that needs more than clipping."""
        state, reach = stride.state, _OUT_OF_REACH * stride.h
        near = jnp.bool(False)
        for side in self.sides("absorb") + self.sides("reflect"):
            close = side.gap(state.now.y) * side.gap(stride.y) <= reach * variances(stride.g)
            near |= (close & self._free(state, side)).any()
        for i in range(len(self.stops)):
            gap, slope = jax.value_and_grad(self._stop, 2)(i, state.now.t, state.now.y, state)
            loads = apply(stride.g.T, slope) if stride.g.ndim == 2 else stride.g * slope
            variance = dot(loads, loads) if self.noise_shape else dot(stride.g, slope) ** 2
            end = self._stop(i, stride.t, stride.y, state)
            near |= ~(end > 0) | (gap * end <= reach * variance)
        return near

    def reflect(self, stride: Stride, stream: Stream, address: tuple[Index, Index | int]) -> Y:
        """Push the state back by as far as the bridge's extreme went beyond a reflecting face."""
        y0, y, g = stride.state.now.y, stride.y, lax.stop_gradient(stride.g)
        for side in self.sides("reflect"):
            # Components that share their noise share their extremes.
            z = apply(g, draws.normal(stride.state.seed, stream, *address, self.noise_shape))
            z = jnp.nan_to_num(side.sign * z / jnp.sqrt(variances(g))).astype(jnp.float32)
            spread = 2 * stride.h * variances(stride.g) * _exponential(z.clip(-9, 9))
            before, after = side.gap(y0), side.gap(stride.y)
            least = (before + after - safe_sqrt((after - before) ** 2 + spread)) / 2
            y = y - side.sign * jnp.where(np.isfinite(side.level) & (least < 0), least, 0)
        return y

    def no_crossings(self, state: State) -> Crossings:
        y = state.now.y
        zeros = jnp.zeros(len(self.stops) + len(self.sides("absorb")) * y.size, y.dtype)
        return Crossings(zeros + jnp.inf, zeros, zeros, jnp.zeros((len(zeros), *y.shape), y.dtype))

    def crossings(self, stride: Stride) -> Crossings:
        """Draw which barriers the step touched, and when."""
        state, g, _, _ = stride = lax.stop_gradient(stride)
        starts, slopes = jax.linearize(lambda y: self._gaps(state.now.t, y, state), state.now.y)
        ends, directions = self._gaps(stride.t, stride.y, state), columns(g, self.noise_shape)
        loads = jax.vmap(slopes, out_axes=1)(directions)
        sigmas = jnp.linalg.norm(loads, axis=1)
        units = loads / jnp.where(sigmas > 0, sigmas, 1)[:, None]
        # Drawing along each barrier's own direction of noise makes parallel barriers agree,
        # opposite ones exclude each other, and orthogonal ones independent.
        z = draws.normal(state.seed, Stream.BARRIER, *state.address, (3, len(directions)))
        # float32 is ample for a probability, and compiles to far less.
        whether, when, which = ((units * z[i]).sum(axis=1).astype(z.dtype) for i in range(3))
        variance = sigmas**2 * stride.h
        hit = (ends <= 0) | (2 * starts * ends < variance * _exponential(whether))
        hit &= self._active(state)

        if self.stops:
            a, c = starts / sigmas, ends / sigmas
            parallel = (units[:, None] * units).sum(-1) > 0.999
            shields = parallel & (a[:, None] < a) & (c[:, None] <= c) & self._can_shield(state)
            hit &= ~(shields & hit[:, None]).any(axis=0)
        share = _hitting_share(starts, jnp.abs(ends), variance * when**2, _uniform(which))
        times = jnp.where(hit, jnp.minimum(state.now.t + share * stride.h, stride.t), jnp.inf)
        pushes = jnp.tensordot(units, directions, 1, precision="highest")
        return lax.stop_gradient(Crossings(times, ends, sigmas, pushes))

    def land(self, stride: Stride, crossings: Crossings) -> State:
        """The state after the step: at its end, or where the first stop condition was met."""
        before, t, y = stride.state, stride.t, stride.y
        state = before
        if self.stops:
            first = jnp.argmin(crossings.times[: len(self.stops)]).astype(jnp.int32)
            stopped = crossings.times[first] < jnp.inf
            t = jnp.where(stopped, crossings.times[first], t)
            y = jnp.where(stopped, lax.stop_gradient(self._locate(stride, crossings, first, t)), y)
            state = state._replace(stop_index=jnp.where(stopped, first, state.stop_index))
            state = state.ended(stopped, Status.STOPPED)
        return self.absorb(state.at(t=t, y=y), crossings.times[len(self.stops) :])

    def absorb(self, state: State, times: Each) -> State:
        """Freeze each component that has met an absorbing face by now, given when each did."""
        y, absorbed_at = state.now.y, state.absorbed_at
        for side, time in zip(self.sides("absorb"), times.reshape(-1, *y.shape), strict=False):
            assert absorbed_at is not None
            hit = (time <= state.now.t) & (time < absorbed_at)
            y = jnp.where(hit, side.level.astype(y.dtype), y)
            absorbed_at = jnp.where(hit, time, absorbed_at)
        return state.at(y=self.clip(y))._replace(absorbed_at=absorbed_at)

    def settle(self, state: State) -> State:
        """Stop or absorb a path that is already on or beyond a barrier, as after a jump."""
        state = state.at(y=self.clip(state.now.y))
        if not self.can_end:
            return state
        gaps = lax.stop_gradient(self._gaps(state.now.t, state.now.y, state))
        met = (gaps <= 0) & self._active(state)
        state = self.absorb(state, jnp.where(met, state.now.t, jnp.inf)[len(self.stops) :])
        if self.stops:
            stopped = state.running & met[: len(self.stops)].any()
            first = jnp.argmax(met).astype(jnp.int32)
            state = state._replace(stop_index=jnp.where(stopped, first, state.stop_index))
            state = state.ended(stopped, Status.STOPPED)
        return state.ended(jnp.isnan(gaps).any(), Status.NOT_FINITE)

    def condition(
        self, stride: Stride, crossings: Crossings, since: tuple[Time, Y], t: Time, y: Y
    ) -> Y:
        """Adjust a value saved at `t` for what is known: the nearest barrier was not yet touched.

        A Brownian bridge that avoids 0 is the length of a three-dimensional one, whose far end
        lies in a von Mises–Fisher direction.
        """
        state, seed = stride.state, stride.state.seed
        assert state.saved is not None
        starts = self._gaps(*since, state)
        hit, variances = crossings.times < jnp.inf, crossings.sigmas**2
        score = jnp.where(hit, 0, starts * jnp.abs(crossings.ends) / (variances * stride.h))
        relevant = self._active(state) & (variances > 0) & (crossings.times > t) & (t > since[0])
        k = jnp.argmin(jnp.where(relevant, score, jnp.inf))
        a, c = starts[k], jnp.where(hit, 0, jnp.abs(crossings.ends))[k]
        span = jnp.minimum(crossings.times[k], stride.t) - since[0]
        u, kappa = (t - since[0]) / span, jnp.maximum(a * c / (variances[k] * span), 1e-6)
        z = draws.normal(seed, Stream.SAVE_BARRIER, state.saved.done, 0, (4,)).astype(y.dtype)
        cosine = jnp.maximum(1 + jnp.log1p(_uniform(z[3]) * jnp.expm1(-2 * kappa)) / kappa, -1)
        centre = jnp.stack([a * (1 - u) + u * c * cosine, u * c * jnp.sqrt(1 - cosine**2), 0 * a])
        gap = jnp.linalg.norm(centre + jnp.sqrt(variances[k] * span * u * (1 - u)) * z[:3])
        moved = self._move(state, k, t, y, crossings.pushes[k], gap)
        return y + lax.stop_gradient(
            jnp.where(relevant[k] & (score[k] < _OUT_OF_REACH), moved - y, 0)
        )

    def _can_shield(self, state: State) -> Bool[Array, "barriers barriers"]:
        """Whether meeting one barrier keeps the path from another that lies behind it. A stop
        does. A face freezes one component, so it shields only the stops that read that one."""
        t, y, n, sides = state.now.t, state.now.y, len(self.stops), len(self.sides("absorb"))
        reads = [jnp.ravel(jax.grad(self._stop, 2)(i, t, y, state) != 0) for i in range(n)]
        by_faces = jnp.tile(jnp.stack(reads, axis=1), (sides, 1))
        by_faces = jnp.pad(by_faces, ((0, 0), (0, len(by_faces))))
        return jnp.concatenate([jnp.ones((n, by_faces.shape[1]), bool), by_faces])

    def _locate(self, stride: Stride, crossings: Crossings, k: Index, t: Time) -> Y:
        state, chord = stride.state, stride.y - stride.state.now.y
        u = jnp.where(stride.h > 0, (t - state.now.t) / stride.h, 1)
        z = draws.normal(state.seed, Stream.STOP, *state.address, self.noise_shape)
        bridge = safe_sqrt(stride.h * u * (1 - u)) * z
        y = state.now.y + u * chord + apply(stride.g, bridge)
        direction = jnp.where(crossings.sigmas[k] > 0, crossings.pushes[k], chord)
        return self._move(state, k, t, y, direction, jnp.zeros_like(t))

    def _move(self, state: State, k: Index, t: Time, y: Y, direction: Y, target: Scalar) -> Y:
        """Move `y` along `direction` until its gap to barrier `k` is `target`."""

        def newton(_: Index, y: Y) -> Y:
            gap, slope = jax.jvp(lambda y: self._gaps(t, y, state)[k], (y,), (direction,))
            moved = y - (gap - target) / slope * direction
            return jnp.where(jnp.isfinite(moved).all(), moved, y)

        return lax.fori_loop(0, 4, newton, lax.stop_gradient(y))

    def _stop(self, i: int, t: Time, y: Y, state: State) -> Scalar:
        gap = jnp.asarray(self.stops[i](t, y, state.regime))
        if gap.shape or gap.dtype == bool:
            raise ValueError(
                f"A stop condition must return one number that falls to 0, such as `y - 3.0`, but "
                f"it returned {gap.dtype} of shape {gap.shape}. For several, pass a list."
            )
        return gap.astype(y.dtype)

    def _gaps(self, t: Time, y: Y, state: State) -> Each:
        stops = [self._stop(i, t, y, state)[None] for i in range(len(self.stops))]
        return jnp.concatenate(stops + [side.gap(y).ravel() for side in self.sides("absorb")])

    def _free(self, state: State, side: Side) -> Bool[Array, "*state"]:
        present = jnp.asarray(np.isfinite(side.level))
        return present if state.absorbed is None else present & ~state.absorbed

    def _active(self, state: State) -> Bool[Array, " barriers"]:
        faces = [self._free(state, side).ravel() for side in self.sides("absorb")]
        return jnp.concatenate([jnp.ones(len(self.stops), bool), *faces])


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
