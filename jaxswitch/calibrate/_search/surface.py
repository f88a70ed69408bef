"""Minus the log-likelihood as a function of the free parameters, and the descent on it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._data.layout import Pieces
from .._filters.base import Filter
from .._filters.grid.equation import limits
from .._filters.likelihood import Likelihood
from .._filters.moments import Substeps
from .._filters.normal import SUBSTEPS, Normal
from .._parameters.compiling import compiled
from .._parameters.setup import Setup
from .._parameters.space import Decoder, Space, Vector
from . import differences
from .descent import Basis, Descent, Run, whiten
from .differences import Differences, Scores
from .uncertainty import Square

# Beyond this many parameters, as in a network, their information matrix is not worth its cost.
MAX_DENSE = 64
# Up to this many, differences of a grid in NumPy are quicker than compiling its gradient.
_MAX_DIRECT = 32
# Sub-steps that are enough to tell good starts from bad, and to scale the coordinates.
ROUGH = 2
# On more than three times this many rows, a sample of this size finds the way.
SAMPLE = 4096
_ROUNDS = 24
_FAR = 0.1  # A gain in log-likelihood, for each row.
DEAR = 2e8  # A grid's work.
STOPPED = (
    "The descent stopped short, since no grid that can be afforded resolves the law further on. "
    "Most likely a regime's noise is heading for 0, or its stays for no time at all. Fix or share "
    "parameters, or fit fewer regimes."
)
_IDLE = 0.2  # The size of the scores of a coordinate that could move by 5 unnoticed.


def _loss(u: Array, decoder: Decoder, pieces: Pieces, filter_: Filter) -> tuple[Array, Array]:
    terms = filter_.terms(decoder(u), pieces)
    return -terms.sum(), terms


_loss_and_gradient = compiled(jax.value_and_grad(_loss, has_aux=True))


@dataclasses.dataclass(frozen=True)
class Surface:
    """Minus the log-likelihood. Scores and curvature are differences of one compiled program.

    `guide` is a quick normal approximation, which finds the way to a maximum.
    """

    space: Space
    likelihood: Likelihood
    guide: Likelihood
    made_for: Any = None  # A point at which it need not be checked.
    finest = 0.0  # A step that promises less than this is lost in the gradient's own error.

    @classmethod
    def of(cls, space: Space, likelihood: Likelihood) -> "Surface":
        return cls(space, likelihood, _guide(space.decoder.template, likelihood, len(space))).on(
            likelihood
        )

    def on(self, likelihood: Likelihood) -> "Surface":
        direct = likelihood.is_direct and len(self.space) <= _MAX_DIRECT
        return (_Direct if direct else Surface)(self.space, likelihood, self.guide)

    @property
    def rough(self) -> "Surface":
        guide = self.guide
        if isinstance(guide.filter, Normal):
            guide = guide.by(guide.filter.with_substeps(min(guide.substeps, ROUGH)))
        return self.on(guide)

    def terms(self, u: Vector) -> Float[np.ndarray, " rows"]:
        return self._evaluate(u)[1]

    def loss(self, u: Vector) -> float:
        return self.objective(u)[0]

    def objective(self, u: Vector, within: Basis | None = None) -> tuple[float, Vector]:
        """The loss and its gradient, of which only the part `within` need be right."""
        gradient, terms = self._evaluate(u)
        return _sound(-terms.sum(), gradient), gradient

    def _evaluate(self, u: Vector) -> tuple[Vector, np.ndarray]:
        (_, terms), gradient = _loss_and_gradient(u, *self._arguments())
        return np.asarray(gradient), self.likelihood.layout.by_row(terms)

    def traced(self, u: Array) -> Array:
        return _loss(u, *self._arguments())[0]

    def _arguments(self) -> tuple:
        return self.space.decoder, self.likelihood.layout.pieces, self.likelihood.filter

    def resume(self, run: Run) -> Run:
        """A run from another surface, its earlier losses shifted to join up with this one's."""
        loss = self.loss(run.u)
        return Run(run.u, [*(x - run.loss + loss for x in run.losses[:-1]), loss])

    def finer(self, u: Vector) -> "Surface":
        """The surface that is accurate at `u`. It is this one, if that is."""
        setup, mine = self.space.setup(u), self.likelihood

        def evaluate(filter_: Filter) -> np.ndarray:
            if (
                isinstance(filter_, Normal)
                and filter_.substeps.room == Substeps.of(mine.substeps).room
            ):
                return self.on(mine.by(filter_)).terms(u)
            return mine.by(filter_).terms(setup)  # Without the gradient, it compiles far sooner.

        found = mine.refined(setup, evaluate)
        return self if found is mine else dataclasses.replace(self.on(found), made_for=u)

    def information(self, u: Vector, within: Basis | None = None) -> Square:
        """The scores' outer product, roughly. Constrained coordinates get a weak prior."""
        within = np.eye(len(u)) if within is None else within
        scores = np.nan_to_num(self._scores(u, within), posinf=0, neginf=0)
        return scores @ scores.T + within.T * (0.25 * self.space.bounded) @ within

    def _scores(self, u: Vector, within: Basis) -> Scores:
        terms = self.rough.terms
        return Differences(terms, within, self.space.bounded).at(u, terms(u))[1]

    def basis(self, u: Vector, within: Basis | None = None) -> Basis | None:
        if within is not None:
            return within @ whiten(self.information(u, within), 1e-10)
        return whiten(self.information(u), 1e-10) if len(u) <= MAX_DENSE else None

    def descend(
        self,
        run: Run,
        descent: Descent,
        within: Basis | None = None,
        tolerance: float = 1e-9,
        goal: float = -np.inf,
    ) -> Run:
        """In all directions, or `within` some, which share no coordinate. It stops below `goal`."""
        if within is not None and not within.size or run.loss == np.inf:
            return run
        tolerance = max(tolerance, self.finest)
        objective = functools.partial(self.objective, within=within)
        if descent.optimizer is not None and within is None:
            basis, rows = self.basis(run.u), len(self.likelihood.series)
            return descent.custom(objective, self.traced, run, basis, rows, tolerance)
        screen = self.loss if isinstance(self, _Direct) else None
        steps = 40 if len(run.u) <= MAX_DENSE else descent.max_steps
        while True:
            before, basis = run, self.basis(run.u, within)
            run = descent.lbfgs(objective, run, basis, steps, tolerance, goal=goal, screen=screen)
            # A whole round that gains next to nothing is creeping along a ridge.
            creeping = len(run.losses) - len(before.losses) == steps
            gained = before.loss - run.loss > (0.05 if creeping else max(1e-4, 1e3 * tolerance))
            if run.loss < goal or not gained:
                return run

    def off_bounds(self, run: Run, within: Basis | None) -> Run:
        """In the logarithm of a parameter, the slope vanishes towards its bound even if the
        minimum lies well inside. So try it further in."""
        within = np.eye(len(run.u)) if within is None else within
        if len(run.u) > MAX_DENSE or not within.size or run.loss == np.inf:
            return run
        bounded = self.space.bounded @ (within != 0)
        idle = np.linalg.norm(np.nan_to_num(self._scores(run.u, within)), axis=1) < _IDLE
        two_sided = np.isfinite(self.space.upper - self.space.lower)
        for direction in within.T[bounded & idle]:
            direction = np.where(two_sided & (run.u > 0), -direction, direction)
            best, u = run, run.u
            for _ in range(32):
                u = u + 2.5 * direction
                if (loss := self.loss(u)) > best.loss + 1e-3:
                    break
                best = Run(u, [*run.losses, loss]) if loss < best.loss else best
            run = best if best.loss < run.loss - 0.01 else run
        return run

    def soundest(self, runs: Sequence[Run]) -> Run:
        """Wild parameters can gain by the error of too few sub-steps, and that does not count."""
        filter_ = self.likelihood.filter
        if not isinstance(filter_, Normal) or filter_.transition == "euler":
            return runs[-1]
        judge = self.on(self.likelihood.by(filter_.with_substeps(filter_.substeps.room)))
        excesses = (max(judge.loss(run.u) - run.loss, 0) for run in runs)
        judged = (Run(x.u, [y + e for y in x.losses]) for x, e in zip(runs, excesses, strict=True))
        return min(judged, key=lambda run: run.loss)

    def descend_soundly(self, run: Run, descent: Descent, tolerance: float) -> Run:
        return self.soundest([run, self.descend(run, descent, tolerance=tolerance)])

    def descend_from(
        self, run: Run, descent: Descent, within: Basis | None = None, tolerance: float = 1e-9
    ) -> tuple["Surface", Run]:
        """Refine and descend in turn, until the surface is accurate at its own minimum."""
        surface, setbacks = self if np.array_equal(self.made_for, run.u) else self.finer(run.u), 0
        surface = surface.thrifty()
        for _ in range(_ROUNDS):
            likelihood, start = surface.likelihood, surface.resume(run)
            # A grid suits only parameters near its own. Far away it is too coarse, or too dear.
            far = 10 + _FAR * len(likelihood.series) if likelihood.on_grid else np.inf
            run = surface.descend(start, descent, within, tolerance, start.loss - far)
            afresh = start.loss - run.loss > far and descent.optimizer is None
            finer = (surface.on(likelihood.afresh()) if afresh else surface).finer(run.u)
            if finer is surface:
                ended = len(run.losses) > descent.max_steps or descent.optimizer is not None
                if ended or (freed := surface.off_bounds(run, within)) is run:
                    break
                run = freed
            elif likelihood.on_grid and not likelihood.doubt:
                setbacks += bool(finer.likelihood.doubt)
                surface, run = surface._no_further(start, run, finer)
                if setbacks > 1 or run is start:
                    stopped = dataclasses.replace(surface.likelihood, doubt=STOPPED)
                    return surface.on(stopped), surface.resume(run)
            else:
                surface, setbacks = finer, setbacks + bool(finer.likelihood.doubt)
                if setbacks > 1:
                    break
        return surface, surface.resume(run)

    def thrifty(self) -> "Surface":
        """One whose grid will not be refined to many times its present cost."""
        likelihood, setup = self.likelihood, self.space.decoder.template
        most = max(DEAR, 3 * likelihood.filter.work(setup))
        return dataclasses.replace(self, likelihood=likelihood.by(likelihood.filter.within(most)))

    def _no_further(self, start: Run, run: Run, finer: "Surface") -> tuple["Surface", Run]:
        """As much of a descent as a grid bears out."""
        # Its last steps often gain little, far along a ridge.
        early = [next((u for u, x in run.trail if x < run.loss + less), run.u) for less in (0.5, 3)]
        points = [run.u, *early, *(start.u + (early[-1] - start.u) / n for n in (2, 4))]
        for u in {u.tobytes(): u for u in points}.values():
            if not np.array_equal(u, run.u):
                finer = self.on(self.likelihood.afresh()).finer(u)
            if not finer.likelihood.doubt and finer.loss(u) < start.loss + 0.5:
                return finer, Run(u, run.losses)
        return self, start

    def curvature(self, u: Vector) -> tuple[Square, Scores]:
        """The Hessian, and each row's score."""
        rows, scores = [], []
        for step in np.diag(3e-4 * self._scales(u)):
            (g1, t1), (g0, t0) = self._evaluate(u + step), self._evaluate(u - step)
            rows.append((g1 - g0) / (2 * step.sum()))
            scores.append((t1 - t0) / (2 * step.sum()))
        return (np.array(rows) + np.array(rows).T) / 2, np.array(scores)

    def _scales(self, u: Vector) -> Vector:
        sizes = np.sqrt(np.diag(self.information(u)))
        return 1 / np.where(sizes > 0, sizes, 1)


@dataclasses.dataclass(frozen=True)
class _Direct(Surface):
    """Nothing is compiled, and every derivative is a difference."""

    memory: dict = dataclasses.field(default_factory=dict)
    finest = 1e-4

    def terms(self, u: Vector) -> Float[np.ndarray, " rows"]:
        if not np.array_equal(self.memory.get("u", ()), u):
            self.memory.update(u=u.copy(), terms=self.likelihood.terms(self.space.setup(u)))
        return self.memory["terms"]

    def loss(self, u: Vector) -> float:
        return _sound(-self.terms(u).sum(), u)

    def objective(self, u: Vector, within: Basis | None = None) -> tuple[float, Vector]:
        within = np.eye(len(u)) if within is None else within
        loss, slopes, _ = self._differences(u, within)
        return _sound(loss, slopes), -within @ (slopes / (within**2).sum(axis=0))

    def _scores(self, u: Vector, within: Basis) -> Scores:
        return self._differences(u, within)[2]

    def _differences(self, u: Vector, within: Basis) -> tuple[float, Vector, Scores]:
        if (key := within.tobytes()) not in self.memory:
            self.memory[key] = Differences(self.terms, within, self.space.bounded), None, None
        method, last, found = self.memory[key]
        if not np.array_equal(last, u):
            if np.isfinite(terms := self.terms(u)).all():
                found = -terms.sum(), *method.at(u, terms)
            else:
                found = np.inf, np.zeros(within.shape[1]), np.zeros((within.shape[1], 1))
            self.memory[key] = method, u.copy(), found
        return found

    def curvature(self, u: Vector) -> tuple[Square, Scores]:
        return differences.curvature(self.terms, u, self._scales(u))


def _sound(loss: float, gradient: Vector) -> float:
    return float(loss) if abs(loss) < 1e25 and np.isfinite(gradient).all() else np.inf


def _guide(setup: Setup, likelihood: Likelihood, n_free: int) -> Likelihood:
    """A normal law has no atoms, so it goes without the values that are absorbed."""
    if not likelihood.on_grid:
        return likelihood
    series, (levels, absorbs) = likelihood.series, limits(setup)
    if setup.noise_sd is None:
        rest = series.without(np.flatnonzero(np.isin(series.values, levels[absorbs])))
        series = rest if len(rest) and rest.gaps.any() else series
    if likelihood.is_direct and n_free <= _MAX_DIRECT and len(series) > 3 * SAMPLE:
        series = series.thinned(SAMPLE)  # Here it does not have to scale the coordinates.
    return Likelihood.normal(setup, series, "moments", SUBSTEPS)
