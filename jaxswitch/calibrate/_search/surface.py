"""Minus the log-likelihood as a function of the free parameters, and the descent on it."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._data.layout import Pieces
from .._filters.base import Filter
from .._filters.grid.motion import limits
from .._filters.likelihood import SUBSTEPS, Likelihood, allowed_error
from .._filters.normal import Normal
from .._parameters.compiling import compiled
from .._parameters.setup import Setup
from .._parameters.space import Decoder, Space, Vector
from .descent import Basis, Descent, Run, whiten
from .uncertainty import Square

# Beyond this many parameters, as in a network, their information matrix is not worth its cost.
MAX_DENSE = 64
# Sub-steps that are enough to tell good starts from bad, and to scale the coordinates.
ROUGH = 2
# A descent may go where a grid misses its tolerance by this factor. It is then laid out afresh.
_STRAY, _ROUNDS = 100, 8


def _loss(u: Array, decoder: Decoder, pieces: Pieces, filter_: Filter) -> tuple[Array, tuple]:
    found = filter_.run(decoder(u), pieces)
    return -found.terms.sum(), (found.terms, found.error)


_loss_and_gradient = compiled(jax.value_and_grad(_loss, has_aux=True))


@dataclasses.dataclass(frozen=True)
class Surface:
    """Minus the log-likelihood. Scores and curvature are differences of one compiled program.

    `guide` is a quick normal approximation, which finds the way to a maximum.
    """

    space: Space
    likelihood: Likelihood
    guide: Likelihood

    @classmethod
    def of(cls, space: Space, likelihood: Likelihood) -> "Surface":
        return cls(space, likelihood, _guide(space.decoder.template, likelihood))

    def evaluate(self, u: Vector) -> tuple[float, Vector, Array]:
        (loss, (terms, error)), gradient = _loss_and_gradient(u, *self._arguments())
        loss, gradient = float(loss), np.asarray(gradient)
        sound = abs(loss) < 1e25 and np.isfinite(gradient).all()
        if error is not None and not self.likelihood.doubt:  # A grid holds only near its point.
            sound &= np.linalg.norm(error) < _STRAY * allowed_error(len(self.likelihood.series))
        return loss if sound else np.inf, gradient, terms

    def objective(self, u: Vector) -> tuple[float, Vector]:
        return self.evaluate(u)[:2]

    def on(self, likelihood: Likelihood) -> "Surface":
        return dataclasses.replace(self, likelihood=likelihood)

    @property
    def rough(self) -> "Surface":
        guide = self.guide
        if isinstance(guide.filter, Normal):
            guide = guide.with_substeps(min(guide.substeps, ROUGH))
        return self.on(guide)

    def resume(self, run: Run) -> Run:
        """A run from another surface, its earlier losses shifted to join up with this one's."""
        loss = self.objective(run.u)[0]
        return Run(run.u, [*(x - run.loss + loss for x in run.losses[:-1]), loss])

    def finer(self, u: Vector) -> "Surface":
        """The surface that is accurate at `u`. It is this one, if that is."""
        setup, mine = self.space.setup(u), self.likelihood

        def run(other: Likelihood) -> tuple:
            if other.on_grid:
                is_new = mine.filter is None or other.filter.size != mine.filter.size
            else:
                is_new = other.filter.substeps.room > mine.filter.substeps.room
            if is_new:  # Without the gradient, a new program compiles far sooner.
                return other.terms(setup)
            return _loss_and_gradient(u, *self.on(other)._arguments())[0][1]

        found = mine.refined(setup, run)
        return self if found is mine else self.on(found)

    def traced(self, u: Array) -> Array:
        return _loss(u, *self._arguments())[0]

    def _arguments(self) -> tuple:
        return self.space.decoder, self.likelihood.pieces, self.likelihood.filter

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

    def basis(self, u: Vector, within: Basis | None = None) -> Basis | None:
        if within is not None:
            return within @ whiten(within.T @ self.information(u) @ within, 1e-10)
        return whiten(self.information(u), 1e-10) if len(u) <= MAX_DENSE else None

    def descend(
        self, run: Run, descent: Descent, within: Basis | None = None, tolerance: float = 1e-9
    ) -> Run:
        """In all directions, or `within` some."""
        if within is not None and not within.size or run.loss == np.inf:
            return run
        if descent.optimizer is not None and within is None:
            basis, rows = self.basis(run.u), len(self.likelihood.series)
            return descent.custom(self.objective, self.traced, run, basis, rows, tolerance)
        steps = 40 if len(run.u) <= MAX_DENSE else descent.max_steps
        while True:
            before = run
            run = descent.lbfgs(self.objective, run, self.basis(run.u, within), steps, tolerance)
            # A whole round that gains next to nothing is creeping along a ridge.
            creeping = len(run.losses) - len(before.losses) == steps
            if not before.loss - run.loss > (0.05 if creeping else max(1e-4, 1e3 * tolerance)):
                return run

    def descend_from(
        self, run: Run, descent: Descent, within: Basis | None = None, tolerance: float = 1e-9
    ) -> tuple["Surface", Run]:
        """Refine and descend in turn, until the surface is accurate at its own minimum."""
        surface = self.finer(run.u)
        for _ in range(_ROUNDS):
            run = surface.descend(surface.resume(run), descent, within, tolerance)
            if (finer := surface.finer(run.u)) is surface:
                break
            surface = finer
            if surface.likelihood.doubt:
                return surface, surface.resume(run)
        return surface, run

    def curvature(self, u: Vector) -> tuple[Square, Float[np.ndarray, "free rows"]]:
        """The Hessian, and each row's score."""
        sizes, rows, scores = np.sqrt(np.diag(self.information(u))), [], []
        for axis, step in zip(np.eye(len(u)), 3e-4 / np.where(sizes > 0, sizes, 1), strict=True):
            (_, g1, t1), (_, g0, t0) = (self.evaluate(u + s * step * axis) for s in (1, -1))
            rows.append((g1 - g0) / (2 * step))
            scores.append(self.likelihood.by_row(np.asarray(t1) - np.asarray(t0)) / (2 * step))
        return (np.array(rows) + np.array(rows).T) / 2, np.array(scores)


def _guide(setup: Setup, likelihood: Likelihood) -> Likelihood:
    """A normal law has no atoms, so it goes without the values that are absorbed."""
    if not likelihood.on_grid:
        return likelihood
    series, (levels, absorbs) = likelihood.series, limits(setup)
    if setup.noise_sd is None:
        rest = series.without(np.flatnonzero(np.isin(series.values, levels[absorbs])))
        series = rest if len(rest) and rest.gaps.any() else series
    return Likelihood.normal(setup, series, "moments", SUBSTEPS)
