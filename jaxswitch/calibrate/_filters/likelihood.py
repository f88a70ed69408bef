"""A data set with the filter that suits it, and what that filter can tell."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtr, ndtr

from ..._core.tracing import concrete
from .._data.layout import Pieces, Series, lay_out
from .._parameters.compiling import compiled
from .._parameters.setup import Setup
from .base import Filter, Filtered
from .closed import Closed
from .forms import Form, form_of, varies_in_time
from .grid.plan import Plan, plan
from .limits import Spill, check_supported, check_transition, spill
from .moments import Substeps
from .normal import Normal

Transition = Literal["auto", "exact", "moments", "euler"]
SUBSTEPS, MAX_SUBSTEPS = 8, 512
# The root sum of squares of the terms' errors, which is about the bias in standard errors.
_TOLERANCE = 0.1
SIZES = 24, 32, 48, 64, 80, 104, 128, 160, 200, 256, 320, 400, 512
_MOST_STATES, _MOST_EFFORT = 800, 5
_NEAR_ENOUGH = 2.0  # The tolerance is 2.5 times the error that a grid aims for.
UNDEFINED = (
    "The drift and the diffusion must be finite at the observed values, and the diffusion not 0. "
    "They must be finite where the drift carries the state between observations too: give the "
    "model `lower` or `upper`, or start closer. "
    "A state with fewer sources of noise than components needs noise_sd > 0."
)
UNRESOLVED = (
    f"{MAX_SUBSTEPS} sub-steps do not resolve the gaps: the model switches or changes far faster "
    "than it is observed, so the likelihood is inaccurate. Use method='simulation'."
)
COARSE = (
    "The grid cannot reach its tolerance at {rows}, so the likelihood is inaccurate there. That "
    "happens if a value is far from any that the model allows, if a regime has hardly any noise "
    "beside the others or beside its drift, or if the density is infinite at a bound."
)


def allowed_error(rows: int) -> float:
    """For the root sum of squares of the errors in an exact likelihood's terms."""
    return 0.04 * (max(rows, 250) / 1000) ** 0.5


class Record(NamedTuple):
    """What the filter knows at each row: before seeing it (`mean`, `variance`), and after."""

    terms: Float[np.ndarray, " rows"]
    regime: Float[np.ndarray, "rows regimes"]
    mean: Float[np.ndarray, "rows d"]
    variance: Float[np.ndarray, "rows d"]  # Of the true state.
    # The predicted share below the value, and up to it. For a vector, that of its distance.
    below: Float[np.ndarray, "rows 2"]
    state: tuple[np.ndarray, np.ndarray] | None
    spill: Spill | None


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """`transition` is never "auto". An exact one has no `filter` until it is `refined`, since its
    grid depends on the parameters."""

    series: Series
    pieces: Pieces
    slots: tuple[np.ndarray, ...]
    transition: str
    filter: Any
    form: Form = None
    timed: bool = False  # Whether the model changes in time.
    effort: int = 0
    doubt: str | None = None  # Why the filter is not fine enough.

    @classmethod
    def of(
        cls, setup: Setup, series: Series, transition: str, substeps: int = SUBSTEPS
    ) -> "Likelihood":
        check_transition(transition)
        if transition == "auto":
            transition = "exact" if series.values.shape[1] == 1 else "moments"
        check_supported(setup, series, transition)
        if setup.model.breaks is not None and concrete(setup.model.breaks) is None:
            raise ValueError("The likelihood cuts the gaps at breaks, so they cannot be traced.")
        if transition != "exact":
            return cls.normal(setup, series, transition, substeps)
        form, timed, noisy = (
            form_of(setup, series),
            varies_in_time(setup),
            setup.noise_sd is not None,
        )
        alone = setup.n_regimes == 1
        if alone and form in ("brownian", "linear") or not series.gaps.any():
            found = cls.normal(setup, series, "moments", substeps)
            return dataclasses.replace(found, transition="exact")
        closed = Closed(form) if alone and form and not (timed or noisy) else None
        pieces, slots = lay_out(series, noisy, split=False)
        return cls(
            series, jax.tree.map(jnp.asarray, pieces), slots, transition, closed, form, timed
        )

    @classmethod
    def normal(cls, setup: Setup, series: Series, transition: str, substeps: int) -> "Likelihood":
        """The normal approximation, whether or not it suits the model."""
        noisy, breaks = setup.noise_sd is not None, setup.model.breaks
        breaks = None if breaks is None else concrete(breaks)
        pieces, slots = lay_out(series, noisy, transition == "moments", breaks)
        filter_ = Normal(transition, Substeps.of(substeps))
        return cls(series, jax.tree.map(jnp.asarray, pieces), slots, transition, filter_)

    @property
    def on_grid(self) -> bool:
        return not isinstance(self.filter, Normal | Closed)

    @property
    def substeps(self) -> int:
        return int(self.filter.substeps.number) if isinstance(self.filter, Normal) else SUBSTEPS

    def with_substeps(self, count: int) -> "Likelihood":
        filter_ = Normal(self.filter.transition, Substeps.of(count))
        return dataclasses.replace(self, filter=filter_)

    def plan(self, setup: Setup, effort: int) -> Plan:
        return plan(setup, self.series, self.pieces, self.slots, self.form, self.timed, effort)

    def refined(self, setup: Setup, run: Any = None) -> "Likelihood":
        """This one if it is fine enough for these parameters, or else a finer one.

        `run` gives a likelihood's terms and their errors, if the caller has a program for that.
        """
        run = run or (lambda likelihood: likelihood.terms(setup))
        if self.on_grid:
            return self._on_finer_grid(setup, run)
        if isinstance(self.filter, Closed) or self.filter.transition == "euler":
            return self
        count, terms = self.substeps, functools.cache(lambda n: run(self.with_substeps(n))[0])
        while count <= MAX_SUBSTEPS:
            coarse, fine = np.asarray(terms(count)), np.asarray(terms(2 * count))
            tolerance = (
                allowed_error(len(self.series)) if self.transition == "exact" else _TOLERANCE
            )
            if not np.isfinite(fine).all() or np.linalg.norm(fine - coarse) < tolerance:
                return self if count == self.substeps else self.with_substeps(count)
            count *= 2
        return dataclasses.replace(self, doubt=UNRESOLVED)

    def _on_finer_grid(self, setup: Setup, run: Any) -> "Likelihood":
        def errors(likelihood: Likelihood) -> np.ndarray:
            terms, error = map(likelihood.by_row, run(likelihood))
            if likelihood.timed:  # The stages are judged by twice as many.
                finer = likelihood.plan(setup, likelihood.effort + 1).sized(likelihood.filter.size)
                finer = dataclasses.replace(likelihood.filter, motion=finer.motion)
                error = error + np.abs(self.by_row(_terms(setup, self.pieces, finer)[0]) - terms)
            return np.where(np.isfinite(terms + error), error, 1)

        allowed = allowed_error(len(self.series))
        if self.filter is not None and np.linalg.norm(errors(self)) < allowed:
            return self
        sizes = [size for size in SIZES if size * setup.n_regimes <= _MOST_STATES]
        size, best = 0 if self.filter is None else self.filter.size - 1, None
        for effort in range(_MOST_EFFORT):
            found = self.plan(setup, effort)
            size = next((x for x in sizes if x > size and x >= 0.9 * found.nodes), sizes[-1])
            tried = dataclasses.replace(self, filter=found.sized(size), effort=effort, doubt=None)
            if np.linalg.norm(error := errors(tried)) < allowed:
                return tried
            if best is None or np.linalg.norm(error) < 0.7 * np.linalg.norm(best[1]):
                best = tried, error
            elif not self.timed and size > 2 * best[0].filter.size:
                break
            if size == sizes[-1] and not self.timed:
                break
        assert best is not None
        if np.linalg.norm(best[1]) < _NEAR_ENOUGH * allowed:
            return best[0]
        worst = np.argsort(-best[1])[: np.sum(best[1] > best[1].max() / 10)]
        return dataclasses.replace(best[0], doubt=COARSE.format(rows=self.series.named(worst)))

    def by_row(self, x: Any) -> np.ndarray:
        return np.asarray(x)[self.slots[0], ..., self.slots[1]]

    def terms(self, setup: Setup) -> tuple[Array, Array | None]:
        """Those of the log-likelihood, and their errors, as the pieces are laid out."""
        return _terms(setup, self.pieces, self.filter)

    def record(self, setup: Setup) -> Record:
        raw, beyond = _run(setup, self.pieces, self.filter)
        terms, log_regime, log_earlier, predicted, state, below, _ = jax.tree.map(self.by_row, raw)
        (weight, mean, cov), values = predicted, self.series.values
        regime, first = np.exp(log_regime), self.series.first[:, None]
        weight = (weight * np.exp(log_earlier)[:, None])[:, None]
        with np.errstate(all="ignore"):
            centre, variances = (weight * mean).sum((2, 3)), np.einsum("nkkji->nkji", cov)
            variance = (weight * (variances + (mean - centre[..., None, None]) ** 2)).sum((2, 3))
            noise = 0 if setup.noise_sd is None else np.reshape(setup.noise_sd, -1) ** 2
            if below is None:
                share = _share_below(values, weight[:, 0], mean, cov, noise)
                below = np.stack([share, share], axis=1)
        if state is None:
            centre, variance = np.where(first, values, centre), variance * ~first
        return Record(
            terms, regime, centre, variance, below, state, jax.tree.map(np.asarray, beyond)
        )

    def smoothed(self, setup: Setup) -> Float[np.ndarray, "rows regimes"]:
        regime = self.by_row(_smooth(setup, self.pieces, self.filter)).clip(0)
        return regime / regime.sum(axis=1, keepdims=True)


def _share_below(values: Any, weight: Any, mean: Any, cov: Any, noise: Any) -> np.ndarray:
    """For a mixture of normal laws. For a vector it is the share of those that are nearer to the
    mixture's mean, which is exact for one regime."""
    d = values.shape[1]
    if d == 1:
        z = (values[..., None] - mean[:, 0]) / np.sqrt(cov[:, 0, 0] + noise)
        return (weight * np.nan_to_num(ndtr(z))).sum((1, 2))
    centre = np.einsum("nji,nkji->nk", weight, mean)
    offsets, miss = mean - centre[..., None, None], values - centre
    total = np.einsum("nji,nklji->nkl", weight, cov + offsets[:, None] * offsets[:, :, None])
    inverse = np.linalg.pinv(np.nan_to_num(total + noise * np.eye(d)), hermitian=True)
    return chdtr(d, np.einsum("nk,nkl,nl->n", miss, inverse, miss))


@compiled
def _terms(setup: Setup, pieces: Pieces, filter_: Filter) -> tuple[Array, Array | None]:
    found = filter_.run(setup, pieces)
    return found.terms, found.error


@compiled
def _run(setup: Setup, pieces: Pieces, filter_: Filter) -> tuple[Filtered, Spill | None]:
    found = filter_.run(setup, pieces)
    return found, spill(setup, pieces, found) if isinstance(filter_, Normal) else None


@compiled
def _smooth(setup: Setup, pieces: Pieces, filter_: Filter) -> Array:
    steps, lanes = pieces.t.shape
    total = lambda tilt: filter_.run(setup, pieces, tilt).terms.sum()  # noqa: E731
    return jax.grad(total)(jnp.zeros((steps, setup.n_regimes, lanes)))
