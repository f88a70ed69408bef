"""Signs that the model, or the way it was observed, does not suit the data."""

from collections.abc import Iterator

import numpy as np

from ..._model.bounds import bounds_of
from .._data.layout import Series
from .._filters.likelihood import Record
from .._parameters.builtin import Builtin
from .._parameters.setup import POPULATION, Setup
from .._parameters.space import Space
from .._search.uncertainty import Optimum, listed


def remarks(
    space: Space,
    optimum: Optimum,
    series: Series,
    record: Record | None,
    builtin: Builtin | None,
    transition: str,
) -> Iterator[str]:
    setup = space.setup(optimum.u)
    if repeats := len(series.source) - len(series):
        yield (
            f"{repeats:,} repeated measurements at one time were averaged with the others at that "
            "time. To learn the measurement error from them, fit noise_sd."
        )
    if record is not None and record.spill is not None and transition != "exact":
        yield from record.spill.remarks()
        yield from _fast_switching(setup, series, record)
    if record is not None and setup.noise_sd is None:
        yield from _rebounds(series, record)
        yield from _carried_over(setup, series)
    if record is not None:
        yield from _lasting_differences(setup, series, record)
    if setup.regime0 is None and len(never := np.flatnonzero(setup.first_regime() == 0)):
        yield (
            f"The chain never returns to regime {never[0]}, so nobody starts in it under the "
            f"stationary law. If they do, pass regime0={never[0]} (--regime0 {never[0]})."
        )
    if builtin is not None and builtin.name == "telomere" and optimum.covariance is not None:
        c = space.coordinates("c")
        c = c[~space.bounded[c] & ~optimum.undetermined[c]]
        margin = 1.96 * np.sqrt(np.diag(optimum.covariance)[c])
        if len(vague := c[np.abs(optimum.u[c]) < margin]):
            yield (
                f"The data cannot determine the sign of {listed(space, vague)}: its 95% interval "
                "includes 0."
            )
        if len(negative := c[optimum.u[c] <= -margin]):
            yield (
                f"{listed(space, negative)} is negative, which is a steady gain in length. That "
                "usually means measurement error is being read as breaks: check noise_sd."
            )


def _fast_switching(setup: Setup, series: Series, record: Record) -> Iterator[str]:
    if callable(generator := setup.model.generator):
        return
    switches = -record.regime.mean(axis=0) @ np.diag(generator) * series.typical_gap
    if switches > 1 / 3:
        yield (
            f"The fitted chain switches {switches:.2g} times in a typical gap. The likelihood's "
            "normal approximation can then bias the estimates: "
            "use transition='exact' for a scalar, or compare with method='simulation'."
        )


def _lasting_differences(setup: Setup, series: Series, record: Record) -> Iterator[str]:
    if callable(generator := setup.model.generator) or not np.any(generator):
        return
    switches = series.gaps @ record.regime @ -np.diag(generator)
    individuals, is_used = series.first.sum(), np.sort(record.regime.mean(axis=0))[-2] > 0.05
    if individuals >= POPULATION and is_used and switches < 0.01 * individuals:
        yield (
            "Hardly any individual switches, so the regimes only stand for lasting differences "
            "between individuals, which need not fall into groups."
        )


def _carried_over(setup: Setup, series: Series) -> Iterator[str]:
    """A diffusion never stays where it is, unless that is on a bound."""
    same = (series.values == series.before).all(axis=1) & ~series.first
    if bounds := bounds_of(setup.model, setup.shape, np.float64):
        same &= ((series.values > bounds.lower) & (series.values < bounds.upper)).any(axis=1)
    if (count := int(same.sum())) >= max(10, 0.1 * series.n_terms(True)):
        yield (
            f"{count:,} of {series.n_terms(True):,} rows repeat the last value exactly, which the "
            "fit reads as times of no noise. If they were carried over, as across weekends, remove "
            "them. If the values are rounded, set noise_sd (--noise-sd) to 0.3 of the unit."
        )


def _rebounds(series: Series, record: Record) -> Iterator[str]:
    """An error of measurement enters two successive changes, with opposite signs."""
    pairs = np.flatnonzero(~series.first[1:] & ~series.first[:-1])
    with np.errstate(invalid="ignore", divide="ignore"):
        misses = np.tanh((series.values - record.mean) / np.sqrt(record.variance))
    if len(pairs) < 20:
        return
    products = misses[pairs] * misses[pairs + 1]
    if (products.sum(axis=0) < -3 * np.linalg.norm(products, axis=0)).any():
        yield (
            "Changes tend to be reversed at the next visit, which suggests measurement error. "
            "Ignoring it biases the estimates: fit noise_sd."
        )
