"""One path from start to finish: put the method together, and read off the result."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.types import Flag, Index, Seed, Y
from .._meshes import Mesh, RobustMesh
from .._model.bounds import Bounds
from .._model.coefficients import Coefficients, in_regime, noise_shape
from .._random import brownian, draws, increments
from .._random.increments import Increment
from . import checks, noise
from .barriers import Barriers, can_end
from .breaks import Breaks, Landings
from .clocks import Clock, clock_of, first_regime
from .detours import Detour
from .guide import Guide
from .jumps import scheduled_of
from .leaps import Leaps
from .method import Method
from .nearness import Nearness
from .outcome import Doubts, Outcome, Result
from .piece import Piece
from .poisson import poisson_of
from .problem import Problem
from .roots import Roots, has_root_noise
from .rounding import Rounding
from .saving import Saved, room_for, savers_of
from .span import Span, span_of
from .state import State, Step
from .status import RUNNING, Status
from .steering import Steering
from .stretching import apart_from_its_stretch
from .truncation import Truncation
from .walk import Rarely, Record, Wrap
from .watches import watches_of


@dataclasses.dataclass(frozen=True)
class Path:
    """The `Walk` of one path."""

    problem: Problem
    method: Method
    bounds: Bounds | None
    first: State
    doubts: Doubts

    def start(self) -> State:
        return self.first

    def room(self) -> tuple[Saved]:
        return (room_for(self.problem),)

    def live(self) -> tuple[State, Saved]:
        """Which leaves of the state and of the saved rows have derivatives."""
        state, rows = jax.tree.map(lambda _: False, (self.first, room_for(self.problem)))
        stretched = self.problem.stretched
        state = state._replace(t=stretched, y=True, log_likelihood=self.problem.scored)
        for piece in self.method.pieces:
            state = piece.live(state)
        rows = rows._replace(ts=None if rows.ts is None else stretched)
        return state, rows._replace(ys=None if rows.ys is None else True)

    def equation(self, state: State) -> Coefficients:
        sde, span = in_regime(self.problem.model, state.regime, self.bounds), self.method.span
        # A model may be singular at t1, as a bridge is.
        latest = jnp.maximum(span.t0, span.t1 - span.rounding(span.t1))
        sde = dataclasses.replace(sde, _latest=latest)
        for piece in self.method.pieces:
            sde = piece.restrict(state, sde)
        return sde

    def draw(self, state: State, step: Index) -> Increment | None:
        return self.method.noise.draw(state._replace(step=step).address)

    def choose(self, sde: Coefficients, state: State) -> Step:
        return self.method.choose(sde, state)

    def take(
        self, step: Step, drawn: Increment | None, rarely: Rarely
    ) -> tuple[State, tuple[Record]]:
        return self.advance(step, self.method.noise.over(drawn, step.before.t, step.t), rarely)

    def advance(self, step: Step, dw: Increment, rarely: Rarely) -> tuple[State, tuple[Record]]:
        stride = self.method.advance(step, dw, rarely)
        return stride.after, (stride.record or (jnp.int32(0), Saved()),)

    def finish(self, state: State, rows: tuple[Saved, ...]) -> Outcome:
        kinds = len(self.problem.model.jumps)
        result = Result(
            t=state.t,
            # A path that never ran must not pass its y0 off as a result.
            y=jnp.where(state.status >= Status.INVALID_START.value, jnp.nan, state.y),
            regime=state.regime,
            **rows[0]._asdict(),
            status=state.status,
            unstable=jnp.bool(False),
            stop_index=jnp.int32(-1),
            absorbed_at=jnp.full(state.y.shape, jnp.inf, state.y.dtype),
            num_steps=state.num_steps,
            num_backstop=state.num_backstop,
            num_switches=state.num_switches,
            num_jumps=jnp.zeros(kinds, jnp.int32) if kinds else None,
        )
        outcome = Outcome(
            result, self.doubts, state.log_likelihood if self.problem.scored else None
        )
        for piece in self.method.pieces:
            outcome = piece.finish(state, outcome)
        return outcome


def begin(problem: Problem, key: PRNGKeyArray, wrap: Wrap, saver: Piece | None = None) -> Path:
    """Choose the pieces that this problem needs, and the state that it starts in."""
    problem, stretch = apart_from_its_stretch(problem)
    model, seed, y0 = problem.model, draws.seed_of(key), problem.y0
    if callable(y0):
        y0 = y0(draws.key_of(seed, draws.Stream.INITIAL, 0))
    y0 = jnp.asarray(y0).astype(problem.dtype)
    mesh = problem.mesh._for_span(problem.t1 - problem.t0)
    bounds, shape = problem.bounds, noise_shape(model, y0)

    source, capped = _noise(problem, mesh, seed, y0, shape)
    clock = clock_of(problem, seed, bounds)
    span = span_of(problem.t0, problem.t1, mesh)
    pieces = [*_pieces(problem, mesh, span, clock, seed, shape), *stretch]
    pieces += _steering(problem, pieces, clock, shape) if problem.steered else []
    pieces += [] if problem.target is None else [Guide(problem, clock, source, (*pieces,))]  # pyright: ignore
    pieces += savers_of(problem, shape) if saver is None else [saver]
    method = Method(
        mesh, wrap(problem.scheme.step), problem.backstop.step, span, source, clock, pieces
    )

    regime0, valid, log_chance = first_regime(problem, seed)
    misdeclared = checks.noise_is_misdeclared(problem, bounds, y0)
    faults = checks.input_faults(problem, mesh, bounds, y0) | {Status.INVALID_REGIME: ~valid}
    if model.calculus == "stratonovich" and model.noise == "diagonal":
        faults[Status.INVALID_NOISE] = misdeclared
    zero, lag, running = jnp.int32(0), jnp.zeros((), problem.dtype), jnp.int32(RUNNING)
    state = State(problem.t0, y0, regime0, running, zero, zero, zero, zero, lag, log_chance, {})
    for status, fault in faults.items():
        state = state.ended(fault, status)
    for piece in pieces:
        state = piece.start(state)
    doubts = Doubts(jnp.bool(False), jnp.bool(False), misdeclared, capped, jnp.bool(False))
    return Path(problem, method, bounds, method.settle(state), doubts)


def example_result(problem: Problem) -> Result:
    """The shapes of one path's result, without the cost of tracing it."""
    like: Any = jax.ShapeDtypeStruct
    t, y, count = like((), problem.dtype), like(problem.shape, problem.dtype), like((), jnp.int32)
    rows = room_for(problem)._replace(**{} if problem.save_at is None else {"ts": t})
    saved: Saved = jax.tree.map(lambda x: like((problem.saved_rows, *x.shape[1:]), x.dtype), rows)
    jumps = like((len(problem.model.jumps),), jnp.int32) if problem.model.jumps else None
    return Result(t, y, count, *saved, count, like((), bool), count, y, count, count, count, jumps)


def _pieces(
    problem: Problem, mesh: Mesh, span: Span, clock: Clock, seed: Seed, shape: tuple[int, ...]
) -> Iterator[Piece]:
    """Those that make the path, in the order in which they see a step."""
    bounds, stops, poisson = problem.bounds, problem.stops, poisson_of(problem, seed, shape)
    if problem.detour is not None:
        yield Detour(problem, clock, poisson, seed)
    if isinstance(mesh, RobustMesh) and problem.dtype == jnp.float32:
        yield Rounding()
    if isinstance(mesh, RobustMesh) and (stops or bounds):
        yield Nearness(stops, bounds)
    yield from watches_of(problem)
    if bounds and (clipped := bounds.sides("clip")):
        yield Truncation(clipped, span.h_max, problem.overshoot)
    yield from [poisson] if poisson else []
    yield from scheduled_of(problem, seed, clock)
    if stops or bounds:
        barriers = Barriers(stops, bounds, seed, shape, problem.steered)
        if problem.steered and problem.model.jumps and barriers.can_end:
            yield Leaps(problem, barriers)
        yield barriers
    yield clock  # A barrier can cut a step short. The clock counts what is left of it.
    if problem.model.breaks is not None:
        yield Breaks(problem.model.breaks, span)
    if problem.landings is not None:
        yield Landings(problem.landings)


def _steering(
    problem: Problem, pieces: list[Piece], clock: Clock, shape: tuple[int, ...]
) -> list[Piece]:
    steering: list[Piece] = [Steering(barriers, clock, problem.t1) for barriers in can_end(pieces)]
    if (bounds := problem.bounds) and bounds.sides("clip") and has_root_noise(problem):
        steering.append(Roots(bounds, problem.scheme, shape))
    return steering


def _noise(
    problem: Problem, mesh: Mesh, seed: Seed, y0: Y, shape: tuple[int, ...]
) -> tuple[noise.Noise, Flag]:
    """The source of the noise, and whether its Lévy areas need more terms than they get."""
    levy_area, terms = checks.levy_area_needed(problem, y0, shape), jnp.zeros(())
    if problem.brownian is not None:
        checks.check_brownian(problem, shape, levy_area)
        return noise.Given(brownian.history(problem.brownian)), jnp.bool(False)
    if levy_area == "space-space":
        relative_step = mesh.h_max / (problem.t1 - problem.t0)
        terms = jnp.nan_to_num(increments.area_terms(shape[0], relative_step))
    most = increments.MAX_AREA_TERMS
    fresh = noise.Fresh(seed, shape, levy_area, jnp.minimum(terms, most), problem.stretched)
    return fresh, terms > most
