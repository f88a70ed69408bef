"""The likelihood when each individual has its own normal draw in some parameters.

The filter runs at a few anchors, at each of which all individuals have the same draws. An
individual's log-likelihood is interpolated between them, and then integrated.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtr, chdtri, ndtr, softmax

from .._data.layout import Series
from .._parameters.setup import Setup
from .arrays import in_chunks, on_the_host
from .base import Evaluate, allowed_error, size_of
from .likelihood import Likelihood, Record, within_bounds
from .polynomials import skews
from .quadrature import Posterior, Rule

_MOST_DEGREE = {1: 12, 2: 10, 3: 6}  # By the number of random parameters.
_SPARE = 1.5  # Standard deviations of a gap.
_UNRESOLVED = (
    "The integral over the individuals' draws misses its tolerance, most at {rows}. The draws "
    "may be far from normal, or a few individuals far from the rest. Check those, or make fewer "
    "parameters random."
)


def likelihood_of(setup: Setup, series: Series, transition: str, substeps: int) -> Likelihood:
    return with_draws(setup, Likelihood.of(setup, series, transition, substeps))


def with_draws(setup: Setup, plain: Likelihood) -> Likelihood:
    return Mixed.over(plain, Rule(len(setup.random), 2)) if setup.random else plain


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mixed(Likelihood):
    """Its `filter` is the one that those of its `parts` are refined from."""

    rule: Rule
    parts: tuple[Likelihood, ...] = ()  # At each anchor, once it is refined.
    planned: Any = np.inf  # The standard deviations that a grid was made for.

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
        return Mixed.over(self.without_draws, self.rule._replace(degree=2))

    def refined(self, setup: Setup, evaluate: Evaluate | None = None) -> Likelihood:
        outgrown = (_sds(setup) > 1.4 * self.planned).any()
        own = (self.afresh() if outgrown else self)._with_parts_refined(setup)
        allowed = allowed_error(len(self.series)) * (1.5 if own is self else 1)
        while own.transition == self.transition and not own.doubt:
            rule = own.rule._replace(degree=own.rule.degree + 2)
            parts = tuple(own.parts[i] for i in rule.anchors.nearest(own.rule.anchors))
            finer, terms = dataclasses.replace(own, rule=rule, parts=parts), own.terms(setup)
            if size_of(finer.terms(setup) - terms) < allowed:
                break
            finer = finer._with_parts_refined(setup)
            if size_of(errors := np.nan_to_num(finer.terms(setup) - terms, nan=1)) < allowed:
                break
            if rule.degree > _MOST_DEGREE[rule.axes]:
                rows = self.series.named(np.argsort(-np.abs(errors))[:3])
                return dataclasses.replace(own, doubt=_UNRESOLVED.format(rows=rows))
            own = finer
        return own

    def _with_parts_refined(self, setup: Setup) -> "Mixed":
        """Planning takes far longer than solving, so all the anchors start from one plan. If a grid
        fails at one of them, what stands in for it does so at all."""
        starts, planned, parts = self.parts, self.planned, []
        if not starts:
            centre = self.without_draws.by(self.filter.roomy(_SPARE)).refined(setup)
            starts, planned = (
                [centre] * len(self.rule.anchors.points),
                _sds(setup) if self.on_grid else np.inf,
            )
        for part, own in zip(starts, self._setups(setup), strict=True):
            parts.append(part := part.refined(own))
            if part.transition != self.transition:
                return Mixed.over(part, self.rule._replace(degree=4))._with_parts_refined(setup)
        doubt = next((part.doubt for part in parts if part.doubt), None)
        if [*map(id, parts)] == [*map(id, self.parts)] and doubt == self.doubt:
            return self
        return dataclasses.replace(self, parts=tuple(parts), planned=planned, doubt=doubt)

    @on_the_host
    def terms(self, setup: Setup) -> Float[np.ndarray, " rows"]:
        """An individual's whole term is that of its last row."""
        if (_sds(setup) > 2 * self.planned).any():  # Its errors there could pass for a gain.
            return np.full(len(self.series), np.nan)
        terms, totals = np.zeros(len(self.series)), self._totals(setup)
        terms[np.roll(self.series.first, -1)] = self._chunked(
            lambda x: self.rule.posterior(x).log_total, totals
        )
        return terms

    @on_the_host
    def individuals(self, setup: Setup) -> Posterior:
        return self._chunked(self.rule.posterior, self._totals(setup))

    @on_the_host
    def record(self, setup: Setup) -> Record:
        series, records = self.series, self._each(Likelihood.record, setup)
        terms, regime, mean, variance, error, below = map(
            _side_by_side, [*zip(*records, strict=True)][:6]
        )
        sums = terms.cumsum(axis=0)
        sums -= (sums - terms)[series.first][series.individual]
        misses = _side_by_side([record.misses(series) for record in records])

        def averaged(rows: tuple) -> tuple:
            sums, terms, regime, mean, variance, error, below, misses, values = rows
            before, after = self.rule.posterior(sums - terms), self.rule.posterior(sums)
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
            term, variance = (
                after.log_total - before.log_total,
                before.mean(variance) + scatter * (variance[:, 0] > 0),
            )
            return term, self._mean_law(regime, after), centre, variance, before.mean(error), below

        found = self._chunked(
            averaged, (sums, terms, regime, mean, variance, error, below, misses, series.values)
        )
        return records[len(records) // 2]._replace(**dict(zip(Record._fields, found, strict=False)))

    @on_the_host
    def smoothed(self, setup: Setup) -> Float[np.ndarray, "rows regimes"]:
        laws, totals = _side_by_side(self._each(Likelihood.smoothed, setup)), self._totals(setup)
        mean = lambda x: self._mean_law(x[0], self.rule.posterior(x[1]))  # noqa: E731
        return self._chunked(mean, (laws, totals[self.series.individual]))

    def draw(
        self, setup: Setup, record: Record, row: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given the draws and the regime, a hidden state is taken to be normal."""
        series, rule, records = self.series, self.rule, self._each(Likelihood.record, setup)
        own = series.individual == series.individual[row]
        totals = np.array([[x.terms[own].sum() for x in records]])
        mode, root = rule.peak(totals)
        x = rng.normal(size=(max(4 * count, 4096), rule.axes))
        z = mode + 1.3 * x @ root[0].T
        weights = softmax(rule.at(totals, z[None])[0] + ((x**2).sum(1) - (z**2).sum(1)) / 2)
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
        return regimes, within_bounds(setup, y), z

    def _setups(self, setup: Setup) -> list[Setup]:
        return [setup.having(setup.moved(None, z)) for z in self.rule.anchors.points]

    def _each(self, method: Callable[[Likelihood, Setup], Any], setup: Setup) -> list:
        return [*map(method, self.parts, self._setups(setup))]

    def _totals(self, setup: Setup) -> Float[np.ndarray, "individuals anchors"]:
        terms = _side_by_side(self._each(Likelihood.terms, setup))
        return np.add.reduceat(terms, np.flatnonzero(self.series.first))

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
