"""Pieces that watch for steps that fail, or that cannot be trusted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.arrays import dot, norm, summed
from .._core.lanes import select
from .._core.types import Flag, Index
from .._model.coefficients import in_regime
from .._schemes.base import Implicit, Scheme
from .._schemes.stabilised import Stabilised
from .outcome import Outcome
from .piece import Piece
from .problem import Problem
from .state import State, Step, Stride
from .status import Status
from .walk import Rarely

_MANY = 1000


@dataclasses.dataclass(frozen=True)
class _Watch(Piece):
    problem: Problem

    def _of_scheme(self, step: Step, value: Callable[[Scheme], Any]) -> Array:
        """`value` of the scheme that takes the step."""
        return jnp.where(step.backstop, value(self.problem.backstop), value(self.problem.scheme))


class Failures(_Watch):
    """Ends a path that cannot take its step, or whose step leaves it no finite state."""

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, before, after = stride.step, stride.before, stride.after
        stuck = ~(step.lands | step.moves)
        spent = step.moves & (before.step >= self.problem.max_steps - before.earlier_steps)

        def fail() -> State:
            refused = before.ended(stuck, Status.UNRESOLVED_STEP).ended(spent, Status.MAX_STEPS)
            return select(stuck | spent, refused, after.ended(True, self._cause(step)))

        failed = stuck | spent | jnp.isnan(summed(0 * after.y))  # 0·∞ is NaN too.
        return stride._replace(after=rarely(failed, fail, after))

    def _cause(self, step: Step) -> Index:
        t, y = step.before.t, step.before.y
        sane = jnp.isfinite(norm(step.sde.drift(t, y)) + norm(step.sde.diffusion(t, y)))
        implicit = sane & self._of_scheme(step, lambda scheme: isinstance(scheme, Implicit))
        return jnp.where(implicit, Status.NO_CONVERGENCE.value, Status.NOT_FINITE.value)


class Overshoots(_Watch):
    """Marks a path as unstable if an explicit step throws the state so far past a zero of the
    drift that the drift comes back larger, and then does so again. (Once can be a mere jump in the
    drift.) Only a step that moves the state by more than its size is examined."""

    def start(self, state: State) -> State:
        return self.keep(state, jnp.bool(False))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, h, unstable = stride.step, stride.dw.h, self.own(stride.after)
        t, y = step.before.t, lax.stop_gradient(step.before.y)
        f = step.sde.drift(t, y)

        def examine() -> Flag:
            back = step.sde.drift(t, y + h * f)
            again = step.sde.drift(t, y + h * (f + back))
            grows = (dot(back, f / norm(f)) < -norm(f)) & ~(norm(again) <= norm(back))
            return unstable | grows & self._of_scheme(step, lambda scheme: scheme.explicit)

        long = h * norm(f) > norm(y)
        long = long if self.problem.scheme.explicit else long & step.backstop
        return stride._replace(after=self.keep(stride.after, rarely(long, examine, unstable)))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        doubts = outcome.doubts._replace(unstable=self.own(state))
        return outcome.but(unstable=self.own(state))._replace(doubts=doubts)


class Alterations(_Watch):
    """Counts the steps that a stabilised scheme changed materially."""

    def start(self, state: State) -> State:
        return self.keep(state, jnp.zeros_like(state.t))

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        step, before = stride.step, stride.before

        def alteration(scheme: Scheme) -> Any:
            if not isinstance(scheme, Stabilised):
                return 0
            return scheme._alteration(step.sde, before.t, before.y, step.t - before.t)

        count = self.own(before) + self._of_scheme(step, alteration)
        return stride._replace(after=self.keep(stride.after, count))

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        altered = self.own(state) > 0.1 * state.num_steps
        return outcome._replace(doubts=outcome.doubts._replace(altered=altered))


class Backstops(_Watch):
    """Marks a noisy path that was mostly backstop steps. One without noise is often right."""

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        sde = in_regime(self.problem.model, state.regime)
        noisy = (lax.stop_gradient(sde.diffusion(state.t, lax.stop_gradient(state.y))) != 0).any()
        mostly = state.num_backstop > jnp.maximum(state.num_steps // 2, _MANY)
        stiff = noisy & state.sound & mostly
        return outcome._replace(doubts=outcome.doubts._replace(stiff=stiff))


def watches_of(problem: Problem) -> list[Piece]:
    """`Failures` comes last, since it takes back a step that it refuses."""
    schemes = problem.scheme, problem.backstop
    wanted = {
        Overshoots: any(scheme.explicit for scheme in schemes),
        Alterations: any(isinstance(scheme, Stabilised) for scheme in schemes),
        Backstops: problem.has_default_mesh,
        Failures: True,
    }
    return [watch(problem) for watch in wanted if wanted[watch]]
