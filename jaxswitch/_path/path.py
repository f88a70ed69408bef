"""One path from start to finish: put the method together, run the loop, read off the result."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._core.tracing import forbid_derivative, held
from .._core.types import Flag, Index, Scalar, Seed, Time, Y
from .._engines.xla import adjoint, loop
from .._model import chain as _chain
from .._model.bounds import bounds_of
from .._model.coefficients import noise_shape
from .._random import brownian, draws, increments
from .._run.report import Doubts, guard_derivative
from .._run.solution import Solution, Status
from .._schemes.stabilised import Stabilised
from . import checks, clocks, noise, saving
from .barriers import Barriers
from .method import Method
from .problem import Problem
from .saving import Saved
from .state import RUNNING, Bookmark, Position, State

T = TypeVar("T")
# From the problem, whether the path is running, and its time: whether to leave the loop early.
GiveUp = Callable[[Problem, Flag, Time], Flag]


class Outcome(NamedTuple):
    """A path's solution, and what only the package needs to know about it."""

    solution: Solution
    doubts: Doubts
    log_likelihood: Scalar | None


class Path(NamedTuple):
    """A path that is ready to run."""

    method: Method
    start: State
    doubts: Doubts


def run_path(problem: Problem, key: PRNGKeyArray, give_up: GiveUp | None = None) -> Outcome:
    """Solve one path. With `give_up` it may be left `RUNNING`, and cannot be differentiated."""
    path = begin(problem, key)
    block, records = path.method.block, path.method.saver.blank(path.start)
    if give_up is not None:
        quits = lambda state: give_up(problem, state.running, state.now.t)  # noqa: E731
        state, (records,) = loop.run(block, path.start, (records,), quits)
        return finish(path, state, records)
    live = _marks(path.start, False)
    live = live.at(y=True, log_likelihood=True if problem.scored else None)  # pyright: ignore
    live_records = _marks(records, False)._replace(ys=None if records.ys is None else True)
    return finish(path, *adjoint.run(block, path.start, records, (live, live_records)))


def _marks(tree: T, mark: bool) -> T:
    return jax.tree.map(lambda _: mark, tree)


def begin(problem: Problem, key: PRNGKeyArray) -> Path:
    """Choose the pieces that this problem needs, and the state that it starts in."""
    problem, seed = _with_constant_times(problem), draws.seed_of(key)
    model, t0, span = problem.model, problem.t0, problem.t1 - problem.t0
    y0 = problem.y0
    if callable(y0):
        y0 = y0(draws.key_of(seed, draws.Stream.INITIAL, 0))
    y0 = jnp.asarray(y0).astype(problem.dtype)
    mesh = held(problem.mesh)._for_span(span)
    bounds, shape = bounds_of(model, problem.shape, problem.dtype), noise_shape(model, y0)

    levy_area, capped = checks.levy_area_needed(problem, y0, shape), jnp.bool(False)
    if problem.brownian is not None:
        checks.check_brownian(problem, shape, levy_area)
        source = noise.Given(brownian.history(problem.brownian))
    else:
        terms = jnp.zeros(())
        if levy_area == "space-space":
            terms = jnp.nan_to_num(increments.area_terms(shape[0], mesh.h_max / span))
            capped = terms > increments.MAX_AREA_TERMS
        source = noise.Fresh(shape, levy_area, jnp.minimum(terms, increments.MAX_AREA_TERMS))

    if problem.chain is not None:
        clock = clocks.Replayed(problem.chain)
    elif callable(model.generator):
        clock = clocks.Varying(model, bounds, problem.scored)
    else:
        clock = clocks.Sampled(clocks.constant_rates(problem))

    saver = saving.EveryStep(problem.mesh_room) if problem.mesh_room else saving.Nothing()
    if problem.save_at is not None:
        saver = saving.AtTimes(jnp.clip(problem.save_at, t0, problem.t1))

    barriers, h_min = Barriers(problem.stops, bounds, shape), mesh.h_max / mesh.rho
    slack = _slack(problem, jnp.where(h_min > 0, h_min, mesh.h_max))
    regime0, valid, log_probability = _first_regime(problem, clock, seed)
    method = Method(problem, mesh, h_min, slack, clock, source, barriers, saver, y0, regime0)
    misdeclared = checks.noise_is_misdeclared(problem, bounds, y0)
    faults = checks.input_faults(problem, mesh, bounds, y0) | {Status.INVALID_REGIME: ~valid}
    if model.calculus == "stratonovich" and model.noise == "diagonal":
        faults[Status.INVALID_NOISE] = misdeclared
    doubts = Doubts(jnp.bool(False), jnp.bool(False), misdeclared, capped)
    return Path(method, _first_state(method, seed, log_probability, faults), doubts)


def _slack(problem: Problem, shortest: Time) -> Time:
    """How far rounding can move t in a path of steps this short, capped to keep them in bounds."""
    t0, t1 = problem.t0, problem.t1
    ulp = jnp.finfo(problem.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    accumulated = jnp.minimum(ulp * (t1 - t0) / shortest, 1e-6 * shortest)
    return jnp.minimum(jnp.maximum(2 * ulp, accumulated), shortest / 4)


def _with_constant_times(problem: Problem) -> Problem:
    def constant(name: str, times: jax.Array) -> jax.Array:
        message = (
            f"There is no derivative in {name}, because the mesh is held fixed. To differentiate "
            "in a horizon T, solve on [0, 1] with the drift and the rates times T and the "
            "diffusion times √T. Otherwise pass it through jax.lax.stop_gradient."
        )
        return forbid_derivative(jnp.asarray(times), message)

    problem = problem.but(t0=constant("t0", problem.t0), t1=constant("t1", problem.t1))
    if problem.save_at is not None:
        problem = problem.but(save_at=constant("save_at", problem.save_at))
    if (chain := problem.chain) is not None:
        times = constant("the chain's times", chain.times)
        problem = problem.but(chain=_chain.ChainPath(times, jnp.asarray(chain.regimes)))
    return problem


def _first_regime(problem: Problem, clock: clocks.Clock, seed: Seed) -> tuple[Index, Flag, Scalar]:
    """The starting regime, whether `regime0` was valid, and the log-probability of that start."""
    start, certain = problem.regime0, jnp.zeros((), problem.dtype)
    if problem.chain is not None:
        return problem.chain.regimes[0], jnp.bool(True), certain
    if start is None:
        assert isinstance(clock, clocks.Sampled)
        start = _chain.stationary_law(clock.rates)
    start = jnp.asarray(start)
    if start.ndim and not problem.scored and problem.n_regimes > 1:
        message = clocks.NO_PATHWISE_DERIVATIVE.format(what="regime0's probabilities", other="")
        start = forbid_derivative(start, message)
    regime, valid = _chain.first_regime(start, problem.n_regimes, seed)
    return regime, valid, jnp.log(start[regime] / start.sum()) if start.ndim else certain


def _first_state(
    method: Method, seed: Seed, log_probability: Scalar, faults: dict[Status, Flag]
) -> State:
    problem, barriers, y0 = method.problem, method.barriers, method.y0
    zero, none = jnp.zeros((), problem.dtype), jnp.int32(0)
    stabilised = any(isinstance(s, Stabilised) for s in (problem.scheme, problem.backstop))
    bookmark = Bookmark(
        none,
        jnp.zeros(barriers.noise_shape, problem.dtype),
        lax.stop_gradient(y0) if barriers.can_end else None,
    )
    state = State(
        now=Position(
            t=problem.t0,
            y=y0,
            step=none,
            alarm=zero,
            lag=zero if problem.dtype == jnp.float32 else None,
            log_likelihood=log_probability if problem.scored else None,
            altered=zero if stabilised else None,
        ),
        regime=method.regime0,
        seed=seed,
        status=jnp.int32(RUNNING),
        num_switches=none,
        earlier_steps=none,
        num_backstop=none,
        unstable=jnp.bool(False),
        stop_index=jnp.int32(-1),
        absorbed_at=jnp.full(y0.shape, jnp.inf, y0.dtype) if barriers.sides("absorb") else None,
        saved=None if problem.save_at is None else bookmark,
    )
    for status, fault in faults.items():
        state = state.ended(fault, status)
    state = barriers.settle(state.at(alarm=method.clock.wind(state)))
    return state.ended(method.reached_end(state), Status.OK)


def finish(path: Path, state: State, records: Saved) -> Outcome:
    """Read off the result."""
    problem, now = path.method.problem, state.now
    ok = (state.status == Status.OK.value) | (state.status == Status.STOPPED.value)
    # A path that never ran must not pass its y0 off as a result.
    y = jnp.where(state.status >= Status.INVALID_START.value, jnp.nan, now.y)
    saved = path.method.saver.finish(state, ok, records)
    never: Y = jnp.full(y.shape, jnp.inf, y.dtype)
    solution = Solution(
        t=now.t,
        y=y,
        regime=state.regime,
        ts=saved.ts,
        ys=saved.ys,
        regimes=saved.regimes,
        used_backstop=saved.used_backstop,
        status=state.status,
        unstable=state.unstable,
        stop_index=state.stop_index,
        absorbed_at=never if state.absorbed_at is None else state.absorbed_at,
        num_steps=state.num_steps,
        num_backstop=state.num_backstop,
        num_switches=state.num_switches,
    )
    log_likelihood = now.log_likelihood
    if path.method.barriers.can_end:
        met = (state.status == Status.STOPPED.value) | (solution.absorbed_at < jnp.inf).any()
        # Through the likelihood, the guard also reaches the expectation of a flag.
        floats, rest = eqx.partition((solution, log_likelihood), eqx.is_inexact_array)
        guarded = guard_derivative(floats, now.y, met, problem.throw)
        solution, log_likelihood = eqx.combine(guarded, rest)
    doubts = path.doubts._replace(unstable=state.unstable)
    if now.altered is not None:
        doubts = doubts._replace(altered=now.altered > 0.1 * state.num_steps)
    return Outcome(solution, doubts, log_likelihood)
