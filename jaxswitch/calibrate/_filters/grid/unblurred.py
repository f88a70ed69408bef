"""The filter for a state that is measured exactly, and how it is refined."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._data.layout import Layout, Pieces
from ..._parameters.setup import Setup
from ..arrays import Numbers, hold, namespace, on_the_host
from ..base import (
    UNKNOWN,
    Errors,
    Evaluate,
    Filter,
    Filtered,
    Gaps,
    Rows,
    Tilt,
    allowed_error,
    chain,
    hindsight,
    over_regimes,
    size_of,
)
from ..moments import Mixture
from .cells import Trial, first_cells, fixed_cells, improved, most_work, shares_of_error, stalls
from .equation import Equation
from .motion import Crossings, unseen_in_time
from .patches import FAR, Cell, Frame, Kernel, Patch
from .windows import surprise

_ROUNDS = 40
# Under a transformation, this many of the most surprising values are solved alone.
_ALONE = 8


class Unblurred(Filter):
    """Until it is refined, it has only the cells that a transformation uses."""

    cells: list[Cell]
    patches: list[Patch] | None
    places: Int[Any, "steps lanes"]  # Of each piece among the gaps.
    order: Int[Any, " gaps"] | None  # Of each gap among the patches' rows.
    limit: np.ndarray | None = None  # On the work.

    @classmethod
    def of(cls, setup: Setup, layout: Layout, timed: bool, size: int | None) -> "Unblurred":
        places, series = np.zeros(layout.pieces.t.shape, np.int32), layout.series
        places[layout.slots] = np.maximum(np.cumsum(~series.first) - 1, 0)
        return cls(fixed_cells(setup, Crossings.of(series), timed, size), None, places, None)

    def is_direct(self, pieces: Pieces) -> bool:
        return True

    @on_the_host
    def terms(self, setup: Setup, pieces: Pieces) -> Rows:
        equation = Equation(setup)
        return chain(self._laid_out(self._log_kernel(equation)), equation.first_regime, pieces)[0]

    @on_the_host
    def run(self, setup: Setup, pieces: Pieces, tilt: Tilt = None) -> Filtered:
        equation = Equation(setup)
        found = self._joined([patch.prediction(equation) for patch in self.patches or ()])
        weight, mean, variance, below = map(self._laid_out, found)
        predicted = Mixture(weight, mean[:, None], variance[:, None, None])
        gaps = Gaps(self._laid_out(self._log_kernel(equation)), predicted, below)
        return over_regimes(gaps, equation.first_regime, pieces, tilt)

    @on_the_host
    def refined(self, setup: Setup, layout: Layout, evaluate: Evaluate) -> tuple[Filter, Errors]:
        equation, every = Equation(setup), Crossings.of(layout.series)
        allowed, errors = allowed_error(len(layout.series)), np.zeros(len(layout.series))

        def judged(trials: list[Trial]) -> tuple["Unblurred", list[dict[str, np.ndarray]]]:
            members = np.concatenate([trial.cell.members for trial in trials])
            cells, patches = [x.cell for x in trials], [x.patch for x in trials]
            found = Unblurred(cells, patches, self.places, np.argsort(members), self.limit)
            kernel = np.nan_to_num(found._joined([trial.log_kernel for trial in trials]))
            weights = hindsight(found._laid_out(kernel), equation.first_regime, layout.pieces)[0]
            weights = layout.by_row(weights)[~layout.series.first]
            causes = [trial.errors(weights[trial.cell.members]) for trial in trials]
            errors[~layout.series.first] = found._joined([sum(x.values()) for x in causes])
            return found, causes

        if self.patches is not None:
            judged([Trial(equation, *pair) for pair in zip(self.cells, self.patches, strict=True)])
            if size_of(errors) < 1.5 * allowed:  # Some slack, or a descent would plan for ever.
                return self, errors
        trials = [*first_cells(equation, every, self.cells[0].grain)]
        most, spent, unknown = most_work(every, bool(self.cells[0].grain.stages)), 0.0, []
        most = min(most, float(self.limit or most))
        if sum(x.work for x in trials) > most:
            return judged([x.given_up() for x in trials])[0], errors
        for _ in range(_ROUNDS):
            found, causes = judged(trials)
            if size_of(errors) < allowed:
                break
            plans = zip(trials, causes, allowed * shares_of_error(trials), strict=True)
            better = [new for x, why, share in plans for new in improved(x, why, every, share)]
            fresh = sum(x.work for x in better if x not in trials)
            too_dear = sum(x.work for x in better) > most or (spent := spent + fresh) > 3 * most
            unknown.append(np.abs(errors[~layout.series.first]) > UNKNOWN)
            stuck = any(unknown[-1][x.cell.members].any() for x in trials if x in better)
            if not fresh or too_dear or stuck or spent > most / 20 and stalls(unknown):
                break
            trials = better
        return found, errors  # pyright: ignore[reportPossiblyUnboundVariable]

    @on_the_host
    def smoothed(self, setup: Setup, pieces: Pieces) -> Numbers:
        kernel = self._laid_out(self._log_kernel(equation := Equation(setup)))
        return hindsight(kernel, equation.first_regime, pieces)[1]

    def work(self, setup: Setup) -> float:
        return sum(cell.work(setup.n_regimes) for cell in self.cells)

    def within(self, work: float) -> Filter:
        return self if self.limit else dataclasses.replace(self, limit=np.asarray(work))

    def unplanned(self) -> Filter:
        return dataclasses.replace(self, patches=None)

    def checked(self, setup: Setup, pieces: Pieces) -> tuple[Callable[[], Rows], Rows]:
        still = Equation(hold(setup))
        members = jnp.concatenate([cell.members for cell in self.cells])
        order, cells = jnp.argsort(members), self.cells
        every = jax.tree.map(lambda *x: jnp.concatenate(x)[order], *(x.rows for x in cells))
        if cells[0].orders is not None:
            z, far = jax.lax.top_k(jnp.abs(surprise(still, every).z), min(_ALONE, len(order)))
            order = order.at[far].set(
                jnp.where(z > FAR, len(order) + np.arange(len(z)), order[far])
            )
            grain = dataclasses.replace(cells[0].grain, size=3 * cells[0].grain.size // 2)
            cells = [*cells, Cell(far, every.among(far), (None, None), None, grain)]

        def planned(cells: Any) -> Unblurred:
            # `still` does not hold what the model's functions close over.
            patches = hold([Frame.of(still, cell).patch(still, cell) for cell in cells])
            return Unblurred(self.cells, patches, self.places, order)

        coarse, fine = planned(cells), planned(_finer(cells))
        errors = coarse.terms(still.setup, pieces) - fine.terms(still.setup, pieces)
        # A value outside its window has no density on either grid.
        outside = coarse._joined([~x.reading.any(axis=1) for x in coarse.patches or ()])
        unseen = coarse._joined([_unseen(still, cell) for cell in cells]) / 4 + outside
        errors += jnp.where(pieces.first, 0, jnp.copysign(unseen[self.places], errors))
        return functools.partial(coarse.terms, setup, pieces), hold(errors)

    def _log_kernel(self, equation: Equation) -> Kernel:
        return self._joined([patch.log_kernel(equation) for patch in self.patches or ()])

    def _joined(self, parts: list) -> Any:
        return jax.tree.map(lambda *x: namespace().concatenate(x)[self.order], *parts)

    def _laid_out(self, x: Numbers) -> Numbers:
        return namespace().moveaxis(x[self.places], 1, -1)


def _finer(cells: list[Cell]) -> Iterator[Cell]:
    for cell in cells:
        orders = cell.orders and (cell.orders[0] + 2, cell.orders[1] + 2)
        yield dataclasses.replace(cell, orders=orders, grain=cell.grain.finer().in_more_stages())


def _unseen(equation: Equation, cell: Cell) -> Numbers:
    found = jnp.zeros_like(cell.rows.x)
    if cell.interpolates(0):
        found += Frame.of(equation, cell).unseen(equation, cell)
    return found + (unseen_in_time(equation, cell.grain, cell.rows) if cell.grain.stages else 0)
