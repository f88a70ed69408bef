"""`log_likelihood`, and what else the filter can tell about a data set."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtr

from .._bounds import bounds_of
from .._coefficients import in_regime, variances
from .._core.arrays import as_count
from .._core.tracing import depends_on, is_eager
from .._model import SwitchingSDE, all_params
from .._path.report import warn
from . import _filter
from ._filter import Setup
from ._layout import Pieces, Series, as_series, lay_out
from ._observations import Observations
from ._setup import as_initial, initial_from, is_noisy, make_setup

Transition = Literal["moments", "euler"]
SUBSTEPS, MAX_SUBSTEPS = 8, 512
# The root sum of squares of the terms' errors, which is about the bias in standard errors.
_TOLERANCE = 0.1
UNRESOLVED = (
    f"{MAX_SUBSTEPS} sub-steps do not resolve the gaps: the model switches or changes far faster "
    "than it is observed, so the likelihood is inaccurate. Use method='simulation'."
)


def log_likelihood(
    model: SwitchingSDE,
    data: Observations,
    noise_sd: ArrayLike = 0.0,
    initial: Any = None,
    transition: Transition = "moments",
    *,
    regime0: Any = "stationary",
    substeps: int | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of `data` with the regimes hidden. It can be differentiated and compiled.

    Args:
        model: The equation.
        data: The observations.
        noise_sd: The standard deviation of normal measurement error, or one for each component.
            With 0, each individual's first value is conditioned on and adds no term, and repeated
            measurements at one time are averaged.
        initial: With measurement error, `(mean, sd)` of the population's true first state. The
            default matches the first values' mean and variance.
        transition: `"moments"` carries each regime's probability, mean and covariance across a gap
            in sub-steps. `"euler"` is Hamilton's filter: one regime and one Euler step a gap.
        regime0: The regime at each individual's first time, as in `jsw.solve`.
        substeps: The sub-steps in a gap of ordinary length. The default is 8, which a call outside
            `jit`, `grad` and `vmap` doubles until the result settles.

    Example:
        ```python
        from jaxswitch import calibrate

        data = calibrate.Observations([0.0, 0.5, 2.0], [1.0, 0.7, -0.2])
        jax.grad(lambda mu: calibrate.log_likelihood(jsw.models.ou(mu=mu), data))(jnp.ones(2))
        ```
    """
    noisy, eager, dtype = is_noisy(noise_sd), is_eager(), jnp.result_type(float)
    if initial is not None and not noisy:
        raise ValueError("initial needs noise_sd > 0: without error, the first state is known.")
    series = as_series(data, noisy)
    with jax.enable_x64(eager or dtype == np.float64):
        law = None if initial is None else as_initial(initial, series.shape)
        if noisy and law is None:
            law = initial_from(series.values[series.first], series, noise_sd)
        setup = make_setup(model, series, noise_sd if noisy else None, law, regime0)
        likelihood = Likelihood.of(setup, series, transition)
        count = SUBSTEPS if substeps is None else as_count("substeps", substeps)
        if not eager:
            return _total(setup, likelihood.pieces, transition, count)
        if substeps is None and (count := likelihood.enough_substeps(setup, count)) > MAX_SUBSTEPS:
            warn(UNRESOLVED)
        record = likelihood.record(setup, count)
        if (problem := bound_problem(setup, series, record)) is not None:
            warn(problem[0])
    return jnp.asarray(record.terms.sum(), dtype)


class Record(NamedTuple):
    """What the filter knows at each row: before seeing it (`mean`, `variance`), and after."""

    terms: Float[np.ndarray, " rows"]
    regime: Float[np.ndarray, "rows regimes"]
    mean: Float[np.ndarray, "rows d"]
    variance: Float[np.ndarray, "rows d"]  # Of the true state.
    state: tuple[np.ndarray, np.ndarray] | None


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A data set that is ready for the filter."""

    series: Series
    pieces: Pieces
    slots: tuple[np.ndarray, ...]
    transition: str

    @classmethod
    def of(cls, setup: Setup, series: Series, transition: str) -> "Likelihood":
        _check_supported(setup, series, transition)
        pieces, slots = lay_out(series, setup.noise_sd is not None, transition == "moments")
        return cls(series, jax.tree.map(jnp.asarray, pieces), slots, transition)

    def by_row(self, x: Any) -> np.ndarray:
        return np.asarray(x)[self.slots[0], ..., self.slots[1]]

    def record(self, setup: Setup, substeps: int) -> Record:
        # A traced count lets one program serve every number of sub-steps.
        raw = _run(setup, self.pieces, self.transition, np.asarray(substeps))[1]
        terms, log_regime, (weight, mean, cov), state = jax.tree.map(self.by_row, raw)
        regime, first = np.exp(log_regime), self.series.first[:, None]
        earlier = np.where(first, np.asarray(setup.first_regime()), np.roll(regime, 1, axis=0))
        weight = (weight * earlier[:, None])[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            centre = (weight * mean).sum((2, 3))
            spread = np.einsum("nkkji->nkji", cov) + (mean - centre[..., None, None]) ** 2
            variance = (weight * spread).sum((2, 3))
        if state is None:
            centre, variance = np.where(first, self.series.values, centre), variance * ~first
        return Record(terms, regime, centre, variance, state)

    def smoothed(self, setup: Setup, substeps: int) -> Float[np.ndarray, "rows regimes"]:
        regime = self.by_row(_smooth(setup, self.pieces, self.transition, substeps)).clip(0)
        return regime / regime.sum(axis=1, keepdims=True)

    def enough_substeps(self, setup: Setup, count: int) -> int:
        """The first doubling of `count` that a further one hardly changes."""
        if self.transition == "euler":
            return count
        terms = self.record(setup, count).terms
        while count <= MAX_SUBSTEPS:
            finer = self.record(setup, 2 * count).terms
            if not np.isfinite(finer).all() or np.linalg.norm(finer - terms) < _TOLERANCE:
                break
            terms, count = finer, 2 * count
        return count


_run = eqx.filter_jit(_filter.run)


@eqx.filter_jit
def _total(setup: Setup, pieces: Pieces, transition: str, substeps: int) -> Array:
    return _filter.run(setup, pieces, transition, substeps)[0]


@eqx.filter_jit
def _smooth(setup: Setup, pieces: Pieces, transition: str, substeps: int) -> Array:
    steps, lanes = pieces.t.shape
    run = functools.partial(_filter.run, setup, pieces, transition, substeps)
    return jax.grad(run, has_aux=True)(jnp.zeros((steps, setup.n_regimes, lanes)))[0]


def _check_supported(setup: Setup, series: Series, transition: str) -> None:
    model, remedy = setup.model, "Fit it with method='simulation'"
    if transition not in ("moments", "euler"):
        raise ValueError(f"transition must be 'moments' or 'euler', not {transition!r}.")
    if model.on_switch is not None and setup.n_regimes > 1:
        raise ValueError(f"The likelihood cannot follow the jumps of on_switch. {remedy}.")
    if callable(model.generator) and (transition == "moments" or setup.noise_sd is not None):
        rates = lambda y: model.generator(jnp.zeros(()), y, all_params(model))  # noqa: E731
        if depends_on(rates, jnp.zeros(setup.shape)):
            raise ValueError(
                "The likelihood cannot follow rates that depend on a state it does not see. "
                f"{remedy}, or with transition='euler' if the gaps are short and noise_sd is 0."
            )
    bounds = bounds_of(model, setup.shape, np.float64)
    if bounds is not None and setup.noise_sd is None:
        for side in bounds.sides("absorb"):
            if hits := int((series.values == side.level.reshape(-1)).sum()):
                raise ValueError(
                    f"{hits:,} values lie on an absorbing bound, where the state has no density. "
                    f"If they stand for missing values, remove them. Otherwise: {remedy.lower()}."
                )


def bound_problem(setup: Setup, series: Series, record: Record) -> tuple[str, bool] | None:
    """A message if the filter, which ignores bounds, puts weight beyond one; and if it is fatal."""
    bounds = bounds_of(setup.model, setup.shape, np.float64)
    rows = series.gaps > 0
    if bounds is None or not rows.any():
        return None
    for sign, level in ((1, bounds.lower.reshape(-1)), (-1, bounds.upper.reshape(-1))):
        with np.errstate(invalid="ignore", divide="ignore"):
            beyond = ndtr(sign * (level - record.mean[rows]) / np.sqrt(record.variance[rows]))
        k = int(np.argmax(np.nan_to_num(beyond.mean(axis=0))))
        if not (share := beyond[:, k].mean()) > 0.005:
            continue
        y = jnp.asarray(series.values.mean(axis=0)).at[k].set(level[k]).reshape(setup.shape)
        sdes = (in_regime(setup.model, jnp.int32(i)) for i in range(setup.n_regimes))
        t = jnp.asarray(series.times[0])
        # Noise that fades at a bound only skews the law. Noise that does not runs into it.
        hit = any(variances(sde.diffusion(t, y)).reshape(-1)[k] > 0 for sde in sdes)
        return (
            f"The likelihood's normal approximation ignores the bound at {level[k]:g}, and puts "
            f"{share:.1%} of its weight beyond it, which biases it. Use method='simulation'.",
            bool(hit and share > 0.02),
        )
    return None
