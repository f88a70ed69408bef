"""Derivatives across barriers.

A pathwise derivative misses the paths that a small change carries across a barrier. So W is given
a drift that cancels the change in the gap before the path gets there, and Girsanov's likelihood
ratio pays for that drift. The drift is 0 in value, so the path is the same as without it.

The gap is measured in units of its own noise. In those units a change in the diffusion feeds it no
new noise, and the ratio's variance stays bounded as the steps shrink.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import dot, safe_sqrt
from .._core.changes import change
from .._core.snapshots import snapshots_in
from .._core.tracing import reads
from .._core.types import Flag, Index, Time, Y
from .._model.coefficients import columns
from .barriers import Barriers
from .bridges import Each
from .clocks import Clock
from .outcome import Outcome
from .piece import Piece
from .state import State, Step, Stride
from .walk import Rarely

# Steering begins this many standard deviations of the remaining time from a barrier.
_REACH = 4.0


class _View(NamedTuple):
    """The barriers, as seen from the start of a step."""

    now: Each
    ahead: Each  # The gaps at its end, without noise.
    loads: Float[Array, "barriers m"]
    active: Bool[Array, " barriers"]
    foreseen: Flag  # Whether these are the gaps after a switch.

    @property
    def sigmas(self) -> Each:
        if self.loads.shape[-1] == 1:
            return jnp.abs(self.loads[..., 0])
        return safe_sqrt((self.loads**2).sum(axis=-1))


@dataclasses.dataclass(frozen=True)
class Steering(Piece):
    """Its own state is whether a switch took the path across a barrier that had no noise."""

    barriers: Barriers
    clock: Clock
    t1: Time

    def start(self, state: State) -> State:
        return self.keep(state, jnp.bool(False))

    def revise(self, step: Step) -> Step:
        regime = step.before.regime
        if self._switches_matter:
            rates = jax.vmap(functools.partial(self._rates, step))(self._views(step))
            regime = jnp.argmax(rates.max(axis=1)).astype(jnp.int32)
        view = self._view(step, regime)
        rates = self._rates(step, view)
        k, rate = jnp.argmax(rates), rates.max()
        ahead, loads, sigma = view.ahead[k], view.loads[k], view.sigmas[k]
        ahead, sigma = jnp.where(rate > 0, ahead, 0), jnp.where(rate > 0, sigma, 1)
        h = jnp.where(step.moves, step.t - step.before.t, 1)
        stretch = jnp.sqrt(h / lax.stop_gradient(h)) if self.clock.problem.stretched else 1
        way = lax.stop_gradient(jnp.where(rate > 0, -rate * loads / sigma, 0))
        push = way * change(ahead / (sigma * stretch))
        return step._replace(push=push.reshape(self.barriers.noise_shape))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, dw, after = stride.step, stride.dw, stride.after
        assert step.push is not None
        after = after.scored(-dot(step.push, dw.w - step.push * dw.h / 2))

        def across() -> State:
            views = self._views(step)
            return self.keep(after, self.own(after) | self._is_blind(step, views))

        return stride._replace(
            after=rarely(step.lands, across, after) if self._switches_matter else after
        )

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return outcome._replace(noiseless=outcome.noiseless | self.own(state))

    @property
    def _switches_matter(self) -> bool:
        """Whether a switch can put a path beyond a barrier. It must be ready for that as well."""
        problem = self.clock.problem
        by_regime = any(reads(stop.program.jaxpr)[2] for stop in snapshots_in(problem.stops))
        return problem.n_regimes > 1 and (by_regime or problem.model.on_switch is not None)

    def _gaps(self, state: State, regime: Index, t: Time, y: Y) -> Each:
        """The gaps after a switch to `regime`, if that is another."""
        if self._switches_matter and self.clock.problem.model.on_switch is not None:
            jump = lambda: self.clock.jump(state._replace(t=t, y=y), regime)  # noqa: E731
            y = lax.cond(regime == state.regime, lambda: y, jump)
        return self.barriers.walls(state)._replace(regime=regime).gaps(t, y)

    def _view(self, step: Step, regime: Index) -> _View:
        state, gaps = step.before, functools.partial(self._gaps, step.before, regime)
        f, g = step.sde.drift(state.t, state.y), step.sde.diffusion(state.t, state.y)
        now, slopes = jax.linearize(functools.partial(gaps, state.t), state.y)
        loads = jax.vmap(slopes, out_axes=1)(columns(g, self.barriers.noise_shape))
        ahead = gaps(step.t, state.y + (step.t - state.t) * f)
        return _View(now, ahead, loads, self.barriers.walls(state).active(), regime != state.regime)

    def _views(self, step: Step) -> _View:
        regimes = jnp.arange(self.clock.problem.n_regimes, dtype=jnp.int32)
        return lax.stop_gradient(jax.vmap(functools.partial(self._view, step))(regimes))

    def _rates(self, step: Step, view: _View) -> Each:
        """How fast to cancel the change in each gap: about one over the time to close it."""
        view, t, end = lax.stop_gradient((view, step.before.t, step.t))
        h, rest, sigmas, gaps = end - t, self.t1 - t, view.sigmas, jnp.abs(view.now)
        speeds = jnp.maximum(gaps - jnp.sign(view.now) * view.ahead, 0) / h
        rates = (2 * sigmas**2 / gaps + speeds) / gaps
        if self._switches_matter:  # A foreseen gap counts only at the moment of the switch.
            wait = lax.stop_gradient(step.alarm.time) - t
            rates = jnp.where(view.foreseen, jnp.where(wait < rest, 1 / wait, 0), rates)
            rest = jnp.where(view.foreseen, wait, rest)
        far = (gaps - speeds * rest) / (sigmas * jnp.sqrt(rest))
        rates *= jnp.clip((_REACH - far) / 2, 0, 1)
        return jnp.where(view.active & (sigmas > 0) & (rates > 0), jnp.minimum(rates, 1 / h), 0)

    def _is_blind(self, step: Step, views: _View) -> Flag:
        moves = views.ahead != views.now
        return (step.alarm.time <= step.t) & (
            moves & (views.sigmas == 0) & (views.ahead <= 0)
        ).any()
