"""`log_likelihood`, and what else the filter can tell about a data set."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.arrays import as_count
from ..._core.contexts import entry_point
from ..._core.tracing import concrete, is_eager
from ..._model.sde import SwitchingSDE
from ..._run.report import warn
from .._data.layout import Pieces, Series, as_series, lay_out
from .._data.observations import Observations
from .._parameters.compiling import compiled, jitted
from .._parameters.setup import Setup, as_initial, initial_from, is_noisy, make_setup
from . import forward
from .forward import Filtered
from .limits import REACHED, Spill, check_supported, spill
from .moments import Substeps

Transition = Literal["moments", "euler"]
SUBSTEPS, MAX_SUBSTEPS = 8, 512
# The root sum of squares of the terms' errors, which is about the bias in standard errors.
_TOLERANCE = 0.1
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


@entry_point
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
            return _total(setup, likelihood.pieces, transition, Substeps.of(count))

        @functools.cache
        def record(count: int) -> Record:
            return likelihood.record(setup, count)

        if substeps is None and transition == "moments":
            count = enough_substeps(lambda count: record(count).terms, count)
            if count > MAX_SUBSTEPS:
                warn(UNRESOLVED)
        for message in record(count).spill.remarks():
            warn(message)
        if np.isnan(total := record(count).terms.sum()):
            warn(f"The likelihood is not defined. {UNDEFINED}")
    return jnp.asarray(total.item(), dtype)


def enough_substeps(terms: Callable[[int], np.ndarray], count: int) -> int:
    """The first doubling of `count` at which the rows' terms have settled."""
    while count <= MAX_SUBSTEPS:
        coarse, fine = terms(count), terms(2 * count)
        if not np.isfinite(fine).all() or np.linalg.norm(fine - coarse) < _TOLERANCE:
            break
        count *= 2
    return count


class Record(NamedTuple):
    """What the filter knows at each row: before seeing it (`mean`, `variance`), and after."""

    terms: Float[np.ndarray, " rows"]
    regime: Float[np.ndarray, "rows regimes"]
    mean: Float[np.ndarray, "rows d"]
    variance: Float[np.ndarray, "rows d"]  # Of the true state.
    state: tuple[np.ndarray, np.ndarray] | None
    spill: Spill


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A data set that is ready for the filter."""

    series: Series
    pieces: Pieces
    slots: tuple[np.ndarray, ...]
    transition: str

    @classmethod
    def of(cls, setup: Setup, series: Series, transition: str) -> "Likelihood":
        check_supported(setup, series, transition)
        noisy, breaks = setup.noise_sd is not None, setup.model.breaks
        if breaks is not None and (breaks := concrete(breaks)) is None:
            raise ValueError("The likelihood cuts the gaps at breaks, so they cannot be traced.")
        pieces, slots = lay_out(series, noisy, transition == "moments", breaks)
        return cls(series, jax.tree.map(jnp.asarray, pieces), slots, transition)

    def by_row(self, x: Any) -> np.ndarray:
        return np.asarray(x)[self.slots[0], ..., self.slots[1]]

    def record(self, setup: Setup, substeps: int) -> Record:
        return self.by_rows(*_run(setup, self.pieces, self.transition, Substeps.of(substeps)))

    def by_rows(self, raw: Filtered, spill: Spill) -> Record:
        terms, log_regime, log_earlier, (weight, mean, cov), state = jax.tree.map(self.by_row, raw)
        regime, first = np.exp(log_regime), self.series.first[:, None]
        weight = (weight * np.exp(log_earlier)[:, None])[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            centre = (weight * mean).sum((2, 3))
            spread = np.einsum("nkkji->nkji", cov) + (mean - centre[..., None, None]) ** 2
            variance = (weight * spread).sum((2, 3))
        if state is None:
            centre, variance = np.where(first, self.series.values, centre), variance * ~first
        return Record(terms, regime, centre, variance, state, jax.tree.map(np.asarray, spill))

    def smoothed(self, setup: Setup, substeps: int) -> Float[np.ndarray, "rows regimes"]:
        regime = _smooth(setup, self.pieces, self.transition, Substeps.of(substeps))
        regime = self.by_row(regime).clip(0)
        return regime / regime.sum(axis=1, keepdims=True)


@compiled
def _run(
    setup: Setup, pieces: Pieces, transition: str, substeps: Substeps
) -> tuple[Filtered, Spill]:
    record = forward.run(setup, pieces, transition, substeps)[1]
    return record, spill(setup, pieces, record)


@jitted
def _total(setup: Setup, pieces: Pieces, transition: str, substeps: Substeps) -> Array:
    total, record = forward.run(setup, pieces, transition, substeps)
    if not (beyond := spill(setup, pieces, record)).share.size:
        return total
    # A factor, so that the check stays in a program that keeps only the gradient.
    return total * eqx.error_if(jnp.ones((), total.dtype), beyond.fatal, REACHED)


@compiled
def _smooth(setup: Setup, pieces: Pieces, transition: str, substeps: Substeps) -> Array:
    steps, lanes = pieces.t.shape
    run = functools.partial(forward.run, setup, pieces, transition, substeps)
    return jax.grad(run, has_aux=True)(jnp.zeros((steps, setup.n_regimes, lanes)))[0]
