"""The likelihood when each individual has its own normal draw in some parameters.

The filter runs at a few anchors, and each individual's likelihood is integrated from its values
there. At first all have the same anchors, which a grid can solve at once. If that does not do,
each gets its own around its posterior, and the filter takes those for covariates.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtr, chdtri, ndtr, softmax

from .._data.layout import Series
from .._parameters.setup import Setup
from .arrays import in_chunks, on_the_host
from .base import Evaluate, allowed_error, size_of
from .likelihood import Likelihood, Record, within_bounds
from .polynomials import nearest, skews
from .quadrature import Frame, Posterior, Rule

# Anchors along each axis. The most is by the number of random parameters.
_FEWEST, _MOST = 3, {1: 21, 2: 11, 3: 7}
_MOST_MOVES = 3
_SPARE = 1.5  # Standard deviations of a gap.
_UNRESOLVED = (
    "The integral over the individuals' draws misses its tolerance, most at {rows}. The draws "
    "may be far from normal, or a few individuals far from the rest. Check those, or make fewer "
    "parameters random."
)


def likelihood_of(setup: Setup, series: Series, transition: str, substeps: int) -> Likelihood:
    return with_draws(setup, Likelihood.of(setup, series, transition, substeps))


def with_draws(setup: Setup, plain: Likelihood) -> Likelihood:
    return Mixed.over(plain, Rule(len(setup.random), _FEWEST)) if setup.random else plain


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mixed(Likelihood):
    """Its `filter` is the one that those of its `parts` are refined from."""

    rule: Rule
    parts: tuple[Likelihood, ...] = ()  # At each anchor, once it is refined.
    planned: Any = np.inf  # The standard deviations that it was made for.
    own: Frame | None = None  # None while the anchors are common.

    @classmethod
    def over(cls, plain: Likelihood, rule: Rule) -> "Mixed":
        return cls(plain.layout, plain.transition, plain.filter, plain.doubt, rule=rule)

    @property
    def without_draws(self) -> Likelihood:
        return Likelihood(self.layout, self.transition, self.filter, self.doubt)

    @property
    def is_direct(self) -> bool:
        return True

    @property
    def substeps(self) -> int:
        return max(part.substeps for part in self.parts or [self.without_draws])

    def work(self, setup: Setup) -> float:
        return max(part.work(setup) for part in self.parts)

    def within(self, work: float) -> "Mixed":
        return dataclasses.replace(self, parts=tuple(x.within(work) for x in self.parts))

    def afresh(self) -> "Mixed":
        return Mixed.over(self.without_draws, self.rule._replace(points=_FEWEST))

    @on_the_host
    def refined(self, setup: Setup, evaluate: Evaluate | None = None) -> Likelihood:
        outgrown = (_sds(setup) > 1.25 * self.planned).any()
        found = (self.afresh() if outgrown else self)._with_parts_refined(setup)
        allowed, moves = allowed_error(len(self.series)) * (1.5 if found is self else 1), 0
        while not (found.doubt and found.on_grid):
            rule, terms = found.rule._replace(points=found.rule.points + 2), found.terms(setup)
            finer = dataclasses.replace(found, rule=rule, parts=())
            if found.own is None:  # Their neighbours' filters may well do.
                parts = tuple(found.parts[i] for i in nearest(rule.anchors, found.rule.anchors))
                if (
                    size_of((finer := dataclasses.replace(finer, parts=parts)).terms(setup) - terms)
                    < allowed
                ):
                    break
            if moves < _MOST_MOVES and (frame := found._better_frame(setup)) is not None:
                found = dataclasses.replace(
                    found, rule=rule._replace(points=_FEWEST + 2), parts=(), own=frame
                )
                found, moves = found._with_parts_refined(setup), moves + 1
                continue
            finer = finer._with_parts_refined(setup)
            if size_of(errors := np.nan_to_num(finer.terms(setup) - terms, nan=1)) < allowed:
                break
            if rule.points > _MOST[rule.axes]:
                rows = self.series.named(np.argsort(-np.abs(errors))[:3])
                return dataclasses.replace(found, doubt=_UNRESOLVED.format(rows=rows))
            found = finer
        return found

    def _better_frame(self, setup: Setup) -> Frame | None:
        """Common anchors serve a grid best, unless rows say much or the draws are logarithms."""
        frame = Frame.around(self.individuals(setup))
        if self.own is not None:
            return None if frame.is_near(self.own) else frame
        mild = all(link.is_linear for link in setup.random) and np.median(frame.scales) > 0.45
        return None if self.on_grid and mild else frame

    def _with_parts_refined(self, setup: Setup) -> "Mixed":
        """If a grid fails at one anchor, what stands in for it does so at all."""
        parts, setups = [], self._setups(setup)
        for part, own in zip(self.parts or self._first_parts(setup), setups, strict=True):
            parts.append(part := part.refined(own))
            if part.transition != self.transition:
                normal = Likelihood.normal(setup, self.series, part.transition, part.substeps)
                normal = dataclasses.replace(normal, doubt=part.doubt)
                return Mixed.over(normal, self.rule._replace(points=_FEWEST))._with_parts_refined(
                    setup
                )
        doubt = next((part.doubt for part in parts if part.doubt), None)
        if [*map(id, parts)] == [*map(id, self.parts)] and doubt == self.doubt:
            return self
        planned = self.planned if self.parts else _sds(setup)
        return dataclasses.replace(self, parts=tuple(parts), planned=planned, doubt=doubt)

    def _first_parts(self, setup: Setup) -> list[Likelihood]:
        series, points = self.series, self.rule.anchors
        if self.own is None:  # Planning takes far longer than solving, so they share a plan.
            return [self.without_draws.by(self.filter.roomy(_SPARE)).refined(setup)] * len(points)
        known = np.zeros((len(series), 0)) if series.design is None else series.design
        designs = (
            np.c_[known, z[series.individual]] for z in np.swapaxes(self.own.draws(points), 0, 1)
        )
        each, drawn = (
            (dataclasses.replace(series, design=x) for x in designs),
            self._setups(setup)[0],
        )
        parts = (Likelihood.of(drawn, x, self.transition, self.substeps) for x in each)
        doubt, weights = None if self.on_grid else self.doubt, self.rule.weights.clip(0.05)
        return [
            dataclasses.replace(x, layout=x.layout._replace(weight=weight), doubt=doubt)
            for x, weight in zip(parts, weights**0.75, strict=True)
        ]

    @on_the_host
    def terms(self, setup: Setup) -> Float[np.ndarray, " rows"]:
        """An individual's whole term is that of its last row."""
        if (_sds(setup) > 1.5 * self.planned).any():  # Its errors there could pass for a gain.
            return np.full(len(self.series), np.nan)
        terms, cases = np.zeros(len(self.series)), (self._totals(setup), self._frame.scales)
        totals = self._chunked(lambda x: self.rule.log_total(*x), cases)
        terms[np.roll(self.series.first, -1)] = totals
        return terms

    @on_the_host
    def individuals(self, setup: Setup) -> Posterior:
        cases = self._totals(setup), self._frame.scales
        found = self._chunked(lambda x: self.rule.posterior(*x), cases)
        return found._replace(z=self._frame.draws(found.z))

    @on_the_host
    def record(self, setup: Setup) -> Record:
        series, records = self.series, self._each(Likelihood.record, setup)
        terms, regime, mean, variance, error, below = map(
            _side_by_side, [*zip(*records, strict=True)][:6]
        )
        sums = terms.cumsum(axis=0)
        sums -= (sums - terms)[series.first][series.individual]
        sums += self._frame.log_ratios(self.rule.anchors)[series.individual]
        scales = self._frame.scales[series.individual]
        misses = _side_by_side([record.misses(series) for record in records])

        def averaged(rows: tuple) -> tuple:
            sums, scales, terms, regime, mean, variance, error, below, misses, values = rows
            before, after = (self.rule.posterior(x, scales) for x in (sums - terms, sums))
            term = self.rule.log_total(sums, scales) - self.rule.log_total(sums - terms, scales)
            at = lambda x: self.rule.at(x, before.z)  # noqa: E731
            mean, (variance, error) = (
                at(mean),
                (np.exp(at(_log(x))) * (x[:, :1] > 0) for x in (variance, error)),
            )
            centre, scatter = before.moments(mean)
            if values.shape[1] == 1:  # Only a normal score's small departure is interpolated.
                scores = np.nan_to_num((values[:, None] - mean) / np.sqrt(variance + error))
                score, spread = before.moments(scores + at(skews(below, misses, 1)))
                below = ndtr(score / np.sqrt(1 + spread))
            else:
                seen = (~np.isnan(values)).sum(axis=1)[:, None, None]
                squares = np.where(
                    below < 1 - 1e-12, chdtri(seen, 1 - below), (misses**2).sum(-1, keepdims=True)
                )
                below = before.mean(chdtr(seen, at(squares).clip(0)))
            variance = before.mean(variance) + scatter * (variance[:, 0] > 0)
            return term, self._mean_law(regime, after), centre, variance, before.mean(error), below

        found = self._chunked(
            averaged,
            (sums, scales, terms, regime, mean, variance, error, below, misses, series.values),
        )
        return records[len(records) // 2]._replace(**dict(zip(Record._fields, found, strict=False)))

    @on_the_host
    def smoothed(self, setup: Setup) -> Float[np.ndarray, "rows regimes"]:
        laws, totals = _side_by_side(self._each(Likelihood.smoothed, setup)), self._totals(setup)
        mean = lambda x: self._mean_law(x[0], self.rule.posterior(*x[1:]))  # noqa: E731
        return self._chunked(
            mean, (laws, *(x[self.series.individual] for x in (totals, self._frame.scales)))
        )

    def draw(
        self, setup: Setup, record: Record, row: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given the draws and the regime, a hidden state is taken to be normal."""
        series, rule, records = self.series, self.rule, self._each(Likelihood.record, setup)
        who = series.individual[row : row + 1]
        totals, frame = self._totals(setup)[who], Frame(*(x[who] for x in self._frame))
        x = rng.normal(size=(max(4 * count, 4096), rule.axes))
        (z,), (weights,) = rule.posterior(totals, frame.scales, x)
        z = z[rng.choice(len(z), count, p=weights)]

        def at(values: Sequence[np.ndarray]) -> np.ndarray:
            return rule.at(np.stack(values)[None], z[None])[0]

        laws = softmax(at([_log(x.regime[row]) for x in records]), axis=1)
        regimes = (rng.uniform(size=(count, 1)) > laws.cumsum(axis=1)[:, :-1]).sum(axis=1)
        y = np.tile(series.values[row], (count, 1))
        if record.state is not None:
            means, covs = (at([x.state[k][row] for x in records]) for k in (0, 1))
            sizes, axes = np.linalg.eigh(covs[np.arange(count), ..., regimes])
            spread = np.einsum("nij,nj->ni", axes, sizes.clip(0) ** 0.5 * rng.normal(size=y.shape))
            y = means[np.arange(count), :, regimes] + spread
        return regimes, within_bounds(setup, y), frame.draws(z)[0]

    @property
    def _frame(self) -> Frame:
        return self.own or Frame.common(int(self.series.first.sum()), self.rule.axes)

    def _setups(self, setup: Setup) -> list[Setup]:
        if self.own is None:
            return [setup.having(setup.moved(None, z)) for z in self.rule.anchors]
        assert setup.effects is not None
        columns = 0 if self.series.design is None else self.series.design.shape[1]
        drawn = setup.effects.drawn(jax.tree.leaves(setup), columns)
        return [dataclasses.replace(setup, effects=drawn)] * len(self.rule.anchors)

    def _each(self, method: Callable[[Likelihood, Setup], Any], setup: Setup) -> list:
        return [*map(method, self.parts, self._setups(setup))]

    def _totals(self, setup: Setup) -> Float[np.ndarray, "individuals anchors"]:
        terms = _side_by_side(self._each(Likelihood.terms, setup))
        return self.series.totals(terms) + self._frame.log_ratios(self.rule.anchors)

    def _mean_law(self, laws: np.ndarray, posterior: Posterior) -> np.ndarray:
        return posterior.mean(softmax(self.rule.at(_log(laws), posterior.z), axis=-1))

    def _chunked(self, function: Callable, cases: Any) -> Any:
        return in_chunks(function, cases, 2**20 // self.rule.size + 1)


def _sds(setup: Setup) -> Float[np.ndarray, " random"]:
    assert setup.effects is not None
    return np.array([setup.effects.values[link.sd_name] for link in setup.random])


def _side_by_side(arrays: Sequence[np.ndarray]) -> Float[np.ndarray, "rows anchors ..."]:
    return np.stack(arrays, axis=1)


def _log(x: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(x, 1e-300))
