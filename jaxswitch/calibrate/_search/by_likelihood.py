"""Maximum likelihood: try several starts, descend from the best, and measure the curvature."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from .._data.layout import Pieces, Series
from .._filters import forward
from .._filters.forward import Filtered
from .._filters.likelihood import (
    MAX_SUBSTEPS,
    SUBSTEPS,
    UNDEFINED,
    UNRESOLVED,
    Likelihood,
    Record,
    enough_substeps,
)
from .._filters.limits import gain_from_skew, spill
from .._filters.moments import Substeps
from .._parameters.compiling import compiled
from .._parameters.space import Decoder, Space, Vector
from . import guesses, uncertainty
from .descent import Basis, Descent, Run, whiten
from .uncertainty import Optimum, Square

# Beyond this many parameters, as in a network, their information matrix is not worth its cost.
MAX_DENSE = 64
# On more than three times this many rows, the starts compete on a sample of this size.
_SAMPLE = 4096
# Individuals that make it safe to let each one's scores be correlated.
_CLUSTERS = 30
# Sub-steps that are enough to tell good starts from bad, and to scale the coordinates.
_ROUGH = 2


def _loss(
    u: Array, decoder: Decoder, pieces: Pieces, transition: str, substeps: Substeps
) -> tuple[Array, Filtered]:
    total, record = forward.run(decoder(u), pieces, transition, substeps)
    return -total, record


_loss_and_gradient = compiled(jax.value_and_grad(_loss, has_aux=True))
_spill = compiled(spill)


@dataclasses.dataclass(frozen=True)
class _Surface:
    """Minus the log-likelihood. Scores and curvature are differences of one compiled program."""

    space: Space
    likelihood: Likelihood
    substeps: int

    def evaluate(self, u: Vector) -> tuple[float, Vector, Array]:
        (loss, record), gradient = _loss_and_gradient(u, *self._arguments())
        loss, gradient = float(loss), np.asarray(gradient)
        return (
            loss if abs(loss) < 1e25 and np.isfinite(gradient).all() else np.inf,
            gradient,
            record.terms,
        )

    def objective(self, u: Vector) -> tuple[float, Vector]:
        return self.evaluate(u)[:2]

    @property
    def rough(self) -> "_Surface":
        return dataclasses.replace(self, substeps=min(self.substeps, _ROUGH))

    def resume(self, run: Run) -> Run:
        """A run from another surface, its earlier losses shifted to join up with this one's."""
        loss = self.objective(run.u)[0]
        return Run(run.u, [*(x - run.loss + loss for x in run.losses[:-1]), loss])

    def record(self, u: Vector) -> Record:
        (_, raw), _ = _loss_and_gradient(u, *self._arguments())
        return self.likelihood.by_rows(
            raw, _spill(self.space.setup(u), self.likelihood.pieces, raw)
        )

    def finer(self, u: Vector) -> "_Surface":
        """The surface with enough sub-steps at `u`."""

        def terms(count: int) -> np.ndarray:
            if Substeps.of(count).room > Substeps.of(self.substeps).room:
                # Without the gradient, a new program compiles far sooner.
                return self.likelihood.record(self.space.setup(u), count).terms
            return self.likelihood.by_row(dataclasses.replace(self, substeps=count).evaluate(u)[2])

        return dataclasses.replace(
            self, substeps=enough_substeps(functools.cache(terms), self.substeps)
        )

    def traced(self, u: Array) -> Array:
        return _loss(u, *self._arguments())[0]

    def _arguments(self) -> tuple:
        return (
            self.space.decoder,
            self.likelihood.pieces,
            self.likelihood.transition,
            Substeps.of(self.substeps),
        )

    def information(self, u: Vector) -> Square:
        """The scores' outer product, roughly. Constrained coordinates get a weak prior."""
        terms, scores = np.asarray(self.rough.evaluate(u)[2]), []
        for i, axis in enumerate(np.eye(len(u))):
            step, change = 1e-7 * (1 if self.space.bounded[i] else abs(u[i]) or 1), terms
            for _ in range(5):  # A parameter's value need not be a guide to its scale.
                change = np.asarray(self.rough.evaluate(u + step * axis)[2]) - terms
                size = np.abs(change).max() / max(1, np.abs(terms).max())
                if 1e-11 < size < 1e-3 or self.space.bounded[i]:
                    break
                step *= 1e4 if size <= 1e-11 else 1e-4
            scores.append(np.nan_to_num(change.ravel() / step, posinf=0, neginf=0))
        return np.inner(scores, scores) + np.diag(0.25 * self.space.bounded)

    def basis(self, u: Vector) -> Basis | None:
        return whiten(self.information(u), 1e-10) if len(u) <= MAX_DENSE else None

    def curvature(self, u: Vector) -> tuple[Square, Float[np.ndarray, "free rows"]]:
        """The Hessian, and each row's score."""
        sizes, rows, scores = np.sqrt(np.diag(self.information(u))), [], []
        for axis, step in zip(np.eye(len(u)), 3e-4 / np.where(sizes > 0, sizes, 1), strict=True):
            (_, g1, t1), (_, g0, t0) = (self.evaluate(u + s * step * axis) for s in (1, -1))
            rows.append((g1 - g0) / (2 * step))
            scores.append(self.likelihood.by_row(np.asarray(t1) - np.asarray(t0)) / (2 * step))
        return (np.array(rows) + np.array(rows).T) / 2, np.array(scores)


def maximise(
    space: Space,
    likelihood: Likelihood,
    candidates: Sequence[Vector],
    starts: int,
    descent: Descent,
    substeps: int | None,
    rng: np.random.Generator,
) -> tuple[Optimum, Record, int]:
    """The optimum, the filter's record there, and the sub-steps that resolve the gaps."""
    surface = _Surface(space, likelihood, substeps or SUBSTEPS)
    scout = surface.rough
    if starts > 1 and len(likelihood.series) > 3 * _SAMPLE:
        sample = likelihood.series.thinned(_SAMPLE)
        small = Likelihood.of(space.decoder.template, sample, likelihood.transition)
        scout = dataclasses.replace(scout, likelihood=small)
    runs = _explore(scout, candidates, starts, descent, rng)
    if len(runs) > 1:  # Too close to call.
        runs = [min((_descend(scout, run, descent) for run in runs[:2]), key=lambda run: run.loss)]
    if (run := surface.resume(runs[0])).loss == np.inf:
        run = _starting_runs(surface, candidates)[0]
    run = _descend(surface, run, descent)

    warnings = []
    while substeps is None and likelihood.transition == "moments":
        finer = surface.finer(run.u)
        warnings = [UNRESOLVED] * (finer.substeps > MAX_SUBSTEPS)
        if finer.substeps == surface.substeps or warnings:
            break
        surface = finer
        run = _descend(surface, surface.resume(run), descent)
    optimum = _assess(
        surface, run._replace(u=space.in_order(_with_given_signs(surface, run))), descent
    )
    optimum.warnings.extend(warnings)
    return optimum, surface.record(optimum.u), surface.substeps


def _with_given_signs(surface: _Surface, run: Run) -> Vector:
    """Undo changes of sign that change nothing, like that of an unconstrained σ."""
    space, u = surface.space, run.u
    flipped = ~space.bounded & (u * np.nan_to_num(space.encode({}), posinf=0, neginf=0) < 0)
    for i in np.flatnonzero(flipped) if len(u) <= MAX_DENSE else ():
        mirrored = np.where(np.arange(len(u)) == i, -u, u)
        if abs(surface.objective(mirrored)[0] - run.loss) <= 1e-12 * abs(run.loss):
            u = mirrored
    return u


def _starting_runs(surface: _Surface, points: Sequence[Vector]) -> list[Run]:
    if not (runs := _finite_runs(surface, points)):
        raise ValueError(
            f"The likelihood or its gradient is not finite at the starting values. {UNDEFINED}"
        )
    return runs


def _finite_runs(surface: _Surface, points: Sequence[Vector]) -> list[Run]:
    runs = (Run(u, [surface.objective(u)[0]]) for u in points)
    return sorted((run for run in runs if run.loss < np.inf), key=lambda run: run.loss)


def _explore(
    surface: _Surface,
    candidates: Sequence[Vector],
    starts: int,
    descent: Descent,
    rng: np.random.Generator,
) -> list[Run]:
    """A short descent from each start. The distinct ones come back, the best first."""
    runs = _starting_runs(surface, candidates)[:starts]
    if starts == 1:
        return runs

    def short(run: Run) -> Run:
        for steps in (8, 22):
            run = descent.lbfgs(surface.objective, run, surface.basis(run.u), steps, 1e-3)
        return run

    # A user's optimiser starts from the winner's starting point, so that it does the descent.
    scouted = [(short(run), run) for run in runs]
    space, series = surface.space, surface.likelihood.series
    if starts > len(runs):
        centre, scale = min(scouted, key=lambda pair: pair[0].loss)[0].u, np.ones(len(space))
        if len(space) <= MAX_DENSE:
            sizes = np.sqrt(np.diag(surface.information(centre)) / len(series))
            scale = np.divide(1, sizes, out=np.zeros(len(space)), where=sizes > 0)
        points = [
            guesses.scattered(space, series, centre, scale, rng) for _ in range(starts - len(runs))
        ]
        scouted += [(short(run), run) for run in _finite_runs(surface, points)]
    scouted.sort(key=lambda pair: pair[0].loss)
    if descent.optimizer is not None:
        return [scouted[0][1]]
    best, *others = (run for run, _ in scouted)
    return [best, *(run for run in others if 0.01 < run.loss - best.loss < 3)]


def _descend(surface: _Surface, run: Run, descent: Descent) -> Run:
    if descent.optimizer is not None:
        basis, rows = surface.basis(run.u), len(surface.likelihood.series)
        return descent.custom(surface.objective, surface.traced, run, basis, rows, 1e-9)
    steps = 40 if len(run.u) <= MAX_DENSE else descent.max_steps
    while True:
        before = run
        run = descent.lbfgs(surface.objective, run, surface.basis(run.u), steps, 1e-9)
        # A whole round that gains next to nothing is creeping along a ridge.
        creeping = len(run.losses) - len(before.losses) == steps
        if not before.loss - run.loss > (0.05 if creeping else 1e-4):
            return run


def _assess(surface: _Surface, run: Run, descent: Descent) -> Optimum:
    space, series, (loss, gradient) = (
        surface.space,
        surface.likelihood.series,
        surface.objective(run.u),
    )
    if len(space) > MAX_DENSE:
        none = np.zeros(len(space), bool)
        converged = len(run.losses) <= descent.max_steps and not _can_fall(surface, run.u)
        message = f"With over {MAX_DENSE} free parameters, there are no standard errors."
        unfinished = [
            "The descent did not converge. Raise max_steps; or, if the parameters differ much in "
            "size, rescale or constrain them."
        ] * (not converged)
        return Optimum(run.u, run.losses, None, none, none, converged, [message, *unfinished])
    hessian, scores = surface.curvature(run.u)
    optimum = uncertainty.assess(
        space,
        run.u,
        run.losses,
        lambda u: surface.objective(u)[0],
        gradient,
        hessian,
        scores @ scores.T,
        _meat(series, scores),
    )
    count = series.n_terms(space.decoder.template.initial is None) * series.values.shape[1]
    if count <= len(space):
        message = (
            f"Not identified: {uncertainty.listed(space, range(len(space)))}. There are no more "
            "observations than parameters."
        )
        every = np.ones(len(space), bool)
        return optimum._replace(undetermined=every, on_bound=~every, warnings=[message])
    if space.exchangeable() and (evidence := _against_regimes(surface, run.u, loss, descent)):
        return uncertainty.without_regimes(space, optimum, evidence)
    return optimum


def _can_fall(surface: _Surface, u: Vector) -> bool:
    """Whether moving one array down its own gradient still lowers the loss markedly."""
    loss, gradient = surface.objective(u)
    blocks = (gradient * np.isin(np.arange(len(u)), p) for p in surface.space.places.values())
    return any(
        surface.objective(u - gain * block / (block @ block))[0] < loss - 0.5
        for block in blocks
        if block.any()
        for gain in (1.0, 10.0)
    )


def _against_regimes(surface: _Surface, u: Vector, loss: float, descent: Descent) -> str | None:
    """Why one regime would do as well, if it would."""
    space, series = surface.space, surface.likelihood.series
    u, directions = uncertainty.tie_regimes(space, u)
    for tied in _finite_runs(surface, [u]):
        for _ in range(2):
            basis = directions @ whiten(directions.T @ surface.information(tied.u) @ directions)
            tied = descent.unlimited().lbfgs(surface.objective, tied, basis, 20, 1e-3)
        gain, extra = max(tied.loss - loss, 0), len(space) - directions.shape[1]
        penalty = extra * np.log(series.n_terms(space.decoder.template.initial is None)) / 2
        evidence = f"they raise the log-likelihood by {gain:.2f}"
        if gain < penalty:
            return f"{evidence}, and BIC prefers one regime"
        if gain < penalty + 1.5 * gain_from_skew(space.setup(tied.u), series):
            return f"{evidence}, as the skew of one regime's changes over such long gaps would too"
    return None


def _meat(series: Series, scores: Float[np.ndarray, "free rows"]) -> Square:
    """The variance of the total score. In a long series the rows' scores are uncorrelated."""
    starts = np.flatnonzero(series.first)
    sizes = np.diff(starts, append=len(series))
    if (sizes > 1).sum() >= _CLUSTERS and sizes.max() <= len(series) / 10:
        scores = np.add.reduceat(scores, starts, axis=1)
    count = int(scores.any(axis=0).sum())
    return scores @ scores.T * count / max(count - len(scores), 1)
