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

from .._core.arrays import dot
from .._core.changes import change
from .._core.lanes import anywhere
from .._core.snapshots import snapshots_in
from .._core.tracing import holding_the_rest, reads
from .._core.types import Flag, Index, Scalar, Time, Y
from .barriers import Barriers
from .bridges import MOST_STEERED, PARALLEL
from .clocks import Clock
from .outcome import Outcome
from .piece import Piece
from .state import State, Step, Stride
from .walk import Rarely
from .walls import Approach, Each, approach

# Steering begins this many standard deviations of the remaining time from a barrier.
_REACH = 4.0
# A weaker pull leaves noisy changes for the last steps, and a stronger one is noisy itself. The
# variance is least from about 4 to 6.
_PULL = 5.0


class _View(NamedTuple):
    """The barriers, as seen from the start of a step."""

    now: Approach
    ahead: Each  # The gaps at its end, without noise.
    active: Bool[Array, " barriers"]
    foreseen: Flag  # Whether these are the gaps after a switch.

    @property
    def closing(self) -> Each:
        """How much nearer the step's drift brings each barrier."""
        gaps = self.now.gaps
        return jnp.maximum(jnp.where(gaps > 0, gaps - self.ahead, self.ahead - gaps), 0)


@dataclasses.dataclass(frozen=True)
class Steering(Piece):
    """Its own state is whether a switch took the path across a barrier that had no noise."""

    barriers: Barriers
    clock: Clock
    t1: Time

    def start(self, state: State) -> State:
        return self.keep(state, jnp.bool(False))

    def revise(self, step: Step) -> Step:
        if self._switches_matter:
            rates = jax.vmap(functools.partial(self._rates, step))(self._views(step))
            regime = jnp.argmax(rates.max(axis=1)).astype(jnp.int32)
            return step.pushing(self._push(step, self._view(step, regime)))
        view = functools.partial(self._view, step, step.before.regime)
        still = jnp.zeros(self.barriers.noise_shape, step.t.dtype)
        near = holding_the_rest(lambda _: self._is_in_reach(step, view()), step.t)
        return step.pushing(
            lax.cond(anywhere(near), lambda: self._push(step, view()), lambda: still)
        )

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, after = stride.step, stride.after
        if not self._switches_matter:
            return stride
        across = lambda: self.keep(after, self.own(after) | self._is_blind(step))  # noqa: E731
        return stride._replace(after=rarely(step.lands, across, after))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        return outcome._replace(noiseless=outcome.noiseless | self.own(state))

    @functools.cached_property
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
        now = approach(functools.partial(gaps, state.t), state.y, g, self.barriers.noise_shape)
        ahead = gaps(step.t, state.y + (step.t - state.t) * f)
        return _View(now, ahead, self.barriers.walls(state).active(), regime != state.regime)

    def _views(self, step: Step) -> _View:
        regimes = jnp.arange(self.clock.problem.n_regimes, dtype=jnp.int32)
        return lax.stop_gradient(jax.vmap(functools.partial(self._view, step))(regimes))

    def _push(self, step: Step, view: _View) -> Float[Array, "*m"]:
        """The nearest barrier comes first. Each further one gets the noise that those before it
        leave free, so that it does not undo their work."""
        rates, units = self._rates(step, view), lax.stop_gradient(view.now.units)
        free, done, push = units, [], 0
        for _ in range(min(*units.shape, MOST_STEERED)):
            k, rate = jnp.argmax(rates), rates.max()
            moved = self._change(step, view, k, rate > 0)
            for earlier_way, earlier in done:
                moved -= dot(units[k], earlier_way) * earlier
            way = jnp.where(rate > 0, free[k], 0)
            way = way / jnp.where(rate > 0, dot(way, way), 1) if units.shape[1] > 1 else way
            push, done = push - rate * way * moved, [*done, (way, moved)]
            free = free - (free * way).sum(axis=1, keepdims=True) * free[k]
            rates = jnp.where((free**2).sum(axis=1) > 1 - PARALLEL**2, rates, 0)
        return jnp.reshape(push, self.barriers.noise_shape)

    def _change(self, step: Step, view: _View, k: Index, counts: Flag) -> Scalar:
        """The change in a gap, in units of its noise."""
        ahead, sigma = jnp.where(counts, view.ahead[k], 0), jnp.where(counts, view.now.sigmas[k], 1)
        if self.clock.problem.stretched:
            h = jnp.where(step.moves, step.t - step.before.t, 1)
            sigma *= jnp.sqrt(h / lax.stop_gradient(h))
        return change(ahead * (1 / sigma))

    def _is_in_reach(self, step: Step, view: _View) -> Flag:
        """Whether any rate is positive, found without a division or a root."""
        h, rest = step.t - step.before.t, self.t1 - step.before.t
        left = jnp.maximum(view.now.gaps * h - view.closing * rest, 0)
        return (left**2 < (_REACH * h) ** 2 * rest * (view.now.loads**2).sum(axis=-1)).any()

    def _rates(self, step: Step, view: _View) -> Each:
        """How fast to cancel the change in each gap: about one over the time to close it."""
        view, t, end = lax.stop_gradient((view, step.before.t, step.t))
        h, rest, sigmas, gaps = end - t, self.t1 - t, view.now.sigmas, jnp.abs(view.now.gaps)
        speeds = view.closing / h
        rates = (_PULL * sigmas**2 + speeds * gaps) / gaps**2
        if self._switches_matter:  # A foreseen gap counts only at the moment of the switch.
            wait = lax.stop_gradient(step.alarm.time) - t
            rates = jnp.where(view.foreseen, jnp.where(wait < rest, 1 / wait, 0), rates)
            rest = jnp.where(view.foreseen, wait, rest)
        far = (gaps - speeds * rest) / (sigmas * jnp.sqrt(rest))
        rates *= jnp.clip((_REACH - far) / 2, 0, 1)
        return jnp.where(view.active & (sigmas > 0) & (rates > 0), jnp.minimum(rates, 1 / h), 0)

    def _is_blind(self, step: Step) -> Flag:
        views = self._views(step)
        crossed = (views.ahead != views.now.gaps) & (views.ahead <= 0)
        return (step.alarm.time <= step.t) & (crossed & (views.now.sigmas == 0)).any()
