"""Kelly and O'Donovan's method: choose h, take the step, switch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import dot, norm
from .._core.lanes import pin, rarely, select
from .._core.types import Flag, Index, Scalar, Time, Y
from .._engines.xla.loop import Record, Repeat
from .._mesh import FixedMesh, Mesh
from .._model import chain as _chain
from .._model.coefficients import Coefficients, in_regime
from .._model.sde import all_params
from .._random import draws
from .._random.draws import Stream
from .._random.increments import Increment
from .._run.solution import Status
from .._schemes.base import Implicit
from .._schemes.stabilised import Stabilised
from .barriers import Barriers, Crossings, Stride
from .clocks import Clock, Varying
from .noise import Noise
from .problem import Problem
from .saving import Saver
from .state import Bookmark, Position, State, Step


class Leg(NamedTuple):
    """What stays the same from one full step to the next, and so is looked up once."""

    sde: Coefficients
    rate: Scalar | None
    horizon: Time  # The next time, other than a switch, that must be a mesh point.
    next_save: Time | None


@dataclasses.dataclass(frozen=True)
class Method:
    """The steps of one path, and the pieces that they call."""

    problem: Problem
    mesh: Mesh
    h_min: Time
    slack: Time  # A step that ends this near its target is stretched onto it, to leave no sliver.
    clock: Clock
    noise: Noise
    barriers: Barriers
    saver: Saver
    y0: Y
    regime0: Index

    def block(self, entry: State, repeat: Repeat) -> tuple[State, tuple[Record]]:
        """Take ordinary steps for a while, then one full step."""
        state, leg = self.enter(entry)

        def draw(step: Index) -> Increment | None:
            return self.noise.draw(state.seed, (state.num_switches, step))

        def ordinary(now: Position, drawn: Increment | None, own: Flag) -> Position:
            here, noise = state._replace(now=now), functools.partial(self.noise.over, drawn, now.t)
            return self.ordinary_step(leg, here, self.plan(leg, here), noise, state.running & own)

        state = state._replace(now=repeat(ordinary, draw, state.now, state.running))
        step = self.plan(leg, state)
        dw = self.noise.over(draw(state.now.step), state.now.t, step.t_next)
        after, record = self.full_step(leg, state, step, dw, state.running)
        return select(entry.running, after, entry), (record,)

    def enter(self, state: State) -> tuple[State, Leg]:
        """Start a block. An ended path still computes, so it is moved back to where that is safe:
        in reverse mode, a NaN in discarded work would reach the gradient."""
        problem, running = self.problem, state.running
        y = jnp.where(running, state.now.y, lax.stop_gradient(self.y0))
        state = state.at(t=jnp.where(running, state.now.t, problem.t0), y=y)
        state = state._replace(regime=jnp.where(running, state.regime, self.regime0))
        sde = in_regime(problem.model, state.regime, self.barriers.bounds, state.absorbed)
        horizon = problem.t1
        if problem.lands_on_saves and (ts := problem.save_at) is not None:
            horizon = jnp.min(jnp.where(ts > state.now.t, ts, horizon), initial=horizon)
        return state, Leg(sde, self.clock.rate(state.regime), horizon, self.saver.next_time(state))

    def plan(self, leg: Leg, state: State) -> Step:
        """`h = min(clip(the mesh's rule, h_min, h_max), next switch − t, t1 − t)`."""
        now, h_max, h_min = state.now, self.mesh.h_max, self.h_min
        proposal = self.mesh.propose(leg.sde, now.t, lax.stop_gradient(now.y))
        h = lax.stop_gradient(jnp.asarray(proposal, now.t.dtype).reshape(()))
        h = jnp.where(h > h_min, jnp.where(h < h_max, h, h_max), h_min)

        t_switch, rates, rate = now.alarm, None, leg.rate
        if isinstance(self.clock, Varying):
            rates = self.clock.rates(state, jnp.minimum(h, leg.horizon - now.t))
            rate = dot(rates, jnp.ones_like(rates))
            t_switch = _chain.time_of_switch(now.t, jnp.maximum(now.alarm, 0), rate)
        assert rate is not None

        target, length = jnp.minimum(t_switch, leg.horizon), h if now.lag is None else h + now.lag
        lands = now.t + length >= target - self.slack
        t_next = jnp.where(lands, target, now.t + length)
        lag = None if now.lag is None else jnp.where(lands, 0, length - (t_next - now.t))
        backstop = (h <= h_min) | (lands & (t_next - now.t <= h_min)) & (h_min > 0)
        return Step(t_next, lag, backstop, lands, lands & (t_switch <= t_next), rates, rate)

    def ordinary_step(
        self, leg: Leg, state: State, step: Step, noise: Callable[[Time], Increment], enabled: Flag
    ) -> Position:
        """Take the step with the main scheme if it needs nothing else. Otherwise stay put."""
        now, scheme, barriers = state.now, self.problem.scheme, self.barriers
        plain = enabled & ~step.lands & ~step.backstop
        plain &= now.step < self.problem.max_steps - state.earlier_steps
        if scheme.explicit:
            plain &= ~_is_long(leg.sde, now, step.t_next - now.t)
        if step.rates is not None:
            plain &= jnp.isfinite(step.rate)
        if leg.next_save is not None:
            plain &= step.t_next <= leg.next_save
        t = pin(jnp.where(plain, step.t_next, now.t), state.num_switches)

        y = scheme.step(leg.sde, now.t, now.y, noise(t))
        stride = lax.stop_gradient(Stride(state, leg.sde.diffusion(now.t, now.y), t, y))
        y = barriers.clip(y) if barriers.sides("clip") else y
        y = pin(
            jnp.where((t > now.t) & ~barriers.within_reach(stride), y, jnp.nan), state.num_switches
        )
        return select(norm(y) < jnp.inf, self._advanced(leg, now, step, t, y), now)

    def full_step(
        self, leg: Leg, state: State, step: Step, dw: Increment, enabled: Flag
    ) -> tuple[State, Record]:
        """Take any step: with the backstop, onto a barrier, past a save time, onto a switch."""
        barriers, now = self.barriers, state.now
        state = self._checked(state, step)
        enabled &= state.running

        y = pin(self._take(leg, now, step, dw, enabled), state.num_switches)
        stride = Stride(state, leg.sde.diffusion(now.t, now.y), step.t_next, y)
        stride = stride._replace(y=barriers.reflect(stride, Stream.REFLECT, state.address))
        after, crossings = self._land(stride, enabled)

        def interpolate(t: Time, previous: Time) -> tuple[Y, Bookmark]:
            return self._interpolate(leg, stride, step, dw, crossings, t, previous, enabled)

        bookmark, (index, row), more = self.saver.save(state, step, after.now.t, interpolate)
        state = select(enabled, state._replace(saved=bookmark), state)

        moved = step.t_next > now.t
        after = after._replace(
            now=self._advanced(leg, now, step, after.now.t, after.now.y),
            num_backstop=state.num_backstop + (moved & step.backstop),
            unstable=state.unstable | self._overshoots(leg, now, step, dw.h),
            saved=state.saved,
        ).at(step=now.step + moved)
        after = after.ended(~jnp.isfinite(y).all(), self._failure(leg, now, step))
        after = select(step.switches & after.running, self._switch(after, step), after)
        after = barriers.settle(after).ended(~jnp.isfinite(after.now.y).all(), Status.NOT_FINITE)
        after = after.ended(self.reached_end(after), Status.OK)
        # A step with several save times is drawn again, the same, until all of them are recorded.
        return select(enabled & ~more, after, state), (jnp.where(enabled, index, 2**31 - 1), row)

    def reached_end(self, state: State) -> Flag:
        """Whether the path is at t1, with any switch at t1 made."""
        waiting = False if isinstance(self.clock, Varying) else state.now.alarm <= state.now.t
        return (state.now.t >= self.problem.t1) & ~jnp.bool(waiting)

    def _take(self, leg: Leg, now: Position, step: Step, dw: Increment, enabled: Flag) -> Y:
        """The main scheme's step or the backstop's. The one not chosen is given an empty step."""

        def by(scheme, chosen: Flag) -> Y:  # noqa: ANN001
            own = jax.tree.map(lambda x: jnp.where(chosen, x, 0), dw)
            return jnp.where(own.h > 0, scheme.step(leg.sde, now.t, now.y, own), now.y)

        y = by(self.problem.scheme, enabled & ~step.backstop)
        if isinstance(self.mesh, FixedMesh):
            return y
        needed = enabled & step.backstop & (dw.h > 0)
        return rarely(needed, lambda: by(self.problem.backstop, needed), y)

    def _switch(self, state: State, step: Step) -> State:
        model, now = self.problem.model, state.now
        regime, rate = self.clock.destination(state, step)
        if model.on_switch is not None:
            # Unlike a select, a cond keeps the NaN of a jump not made out of the gradient.
            y = lax.cond(
                step.switches & state.running, lambda: self._jump(state, regime), lambda: now.y
            )
            state = state.at(y=y)
        if now.log_likelihood is not None:
            state = state.at(
                log_likelihood=now.log_likelihood + jnp.log(jnp.where(rate > 0, rate, 1))
            )
        state = state._replace(
            regime=regime, num_switches=state.num_switches + 1, earlier_steps=state.num_steps
        )
        return state.at(step=jnp.zeros_like(now.step), alarm=self.clock.wind(state))

    def _jump(self, state: State, new: Index) -> Y:
        model, now = self.problem.model, state.now
        key = draws.key_of(state.seed, Stream.JUMP, state.num_switches)
        y = jnp.asarray(model.on_switch(now.t, now.y, state.regime, new, all_params(model), key))
        if y.shape != now.y.shape:
            raise ValueError(f"on_switch returned shape {y.shape}, but y has {now.y.shape}.")
        y = y.astype(now.y.dtype)
        return y if state.absorbed is None else jnp.where(state.absorbed, now.y, y)

    def _advanced(self, leg: Leg, now: Position, step: Step, t: Time, y: Y) -> Position:
        after, hazard = (
            now._replace(t=t, y=y, step=now.step + 1, lag=step.lag),
            step.rate * (t - now.t),
        )
        if step.rates is not None:
            after = after._replace(alarm=now.alarm - lax.stop_gradient(hazard))
        if now.log_likelihood is not None:
            after = after._replace(log_likelihood=now.log_likelihood - hazard)
        if now.altered is not None:
            main, backstop = (
                s._alteration(leg.sde, now.t, now.y, t - now.t) if isinstance(s, Stabilised) else 0
                for s in (self.problem.scheme, self.problem.backstop)
            )
            after = after._replace(altered=now.altered + jnp.where(step.backstop, backstop, main))
        return after

    def _land(self, stride: Stride, enabled: Flag) -> tuple[State, Crossings | None]:
        barriers, state = self.barriers, stride.state
        clear = state.at(t=stride.t, y=barriers.clip(stride.y))
        if not barriers.can_end:
            return clear, None

        def land() -> tuple[State, Crossings]:
            crossings = barriers.crossings(stride)
            return barriers.land(stride, crossings), crossings

        near = barriers.within_reach(lax.stop_gradient(stride)) & jnp.isfinite(stride.y).all()
        after, crossings = rarely(enabled & near, land, (clear, barriers.no_crossings(state)))
        # Landing cuts y off from its past, and the NaN that marks its gradient must get through.
        return after.at(y=after.now.y + 0 * stride.y), crossings

    def _interpolate(
        self,
        leg: Leg,
        stride: Stride,
        step: Step,
        dw: Increment,
        crossings: Crossings | None,
        t: Time,
        previous: Time,
        enabled: Flag,
    ) -> tuple[Y, Bookmark]:
        """The scheme's continuous form at `t`, on a Brownian bridge across the step."""
        barriers, state, last = self.barriers, stride.state, stride.state.saved
        assert last is not None
        first = previous <= state.now.t
        part = self.noise.within(state, dw, (previous, jnp.where(first, 0, last.w)), t)
        y = self._take(leg, state.now, step, part, enabled)
        y = barriers.reflect(stride._replace(t=t, y=y), Stream.SAVE_REFLECT, (last.done, 0))
        if crossings is None or last.y is None:
            return barriers.clip(y), last._replace(w=part.w)
        since = previous, jnp.where(first, state.now.y, last.y)

        def conditioned() -> Y:
            free = state.at(t=t, y=barriers.condition(stride, crossings, since, t, y))
            return barriers.absorb(free, crossings.times[len(barriers.stops) :]).now.y

        near = (crossings.sigmas > 0).any() | (crossings.times <= t).any()
        y = rarely(enabled & near, conditioned, barriers.clip(y))
        y = jnp.where(first | (t > previous), y, last.y + (y - lax.stop_gradient(y)))
        return y, last._replace(w=part.w, y=lax.stop_gradient(y))

    def _checked(self, state: State, step: Step) -> State:
        """End a path that cannot take the step."""
        now, problem = state.now, self.problem
        state = state.ended(~jnp.isfinite(step.rate), Status.INVALID_GENERATOR)
        brief = (now.step == 0) & _chain.is_too_brief(now.t, step.rate)
        state = state.ended(brief | ~(step.lands | (step.t_next > now.t)), Status.UNRESOLVED_STEP)
        spent = (state.num_steps >= problem.max_steps) & (step.t_next > now.t)
        return state.ended(spent, Status.MAX_STEPS)

    def _failure(self, leg: Leg, now: Position, step: Step) -> jax.Array:
        main, backstop = (
            isinstance(s, Implicit) for s in (self.problem.scheme, self.problem.backstop)
        )
        sane = jnp.isfinite(
            norm(leg.sde.drift(now.t, now.y)) + norm(leg.sde.diffusion(now.t, now.y))
        )
        implicit = sane & jnp.where(step.backstop, backstop, main)
        return jnp.where(implicit, Status.NO_CONVERGENCE.value, Status.NOT_FINITE.value)

    def _overshoots(self, leg: Leg, now: Position, step: Step, h: Time) -> Flag:
        """Whether an explicit step throws the state so far past a zero of the drift that the drift
        comes back larger, and then does so again. (Once can be a mere jump in the drift.) Only a
        step that moves the state by more than its size is examined."""
        explicit = jnp.where(
            step.backstop, self.problem.backstop.explicit, self.problem.scheme.explicit
        )
        y = lax.stop_gradient(now.y)
        f = leg.sde.drift(now.t, y)
        back = leg.sde.drift(now.t, y + h * f)
        again = leg.sde.drift(now.t, y + h * (f + back))
        grows = (dot(back, f / norm(f)) < -norm(f)) & ~(norm(again) <= norm(back))
        return explicit & _is_long(leg.sde, now, h) & grows


def _is_long(sde: Coefficients, now: Position, h: Time) -> Flag:
    """Whether the drift alone would move the state by more than its own size."""
    return h * norm(sde.drift(now.t, now.y)) > norm(now.y)
