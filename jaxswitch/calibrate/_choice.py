"""Whether a cohort's data call for measurement error."""

import warnings
from typing import Any

import numpy as np

from .._model.sde import SwitchingSDE
from ._data.layout import as_series
from ._data.observations import Observations
from ._fit import fit
from ._parameters.setup import POPULATION
from ._report.result import Fit, FitWarning

# The 5% point of the gain in log-likelihood, for a variance whose null value is on its bound.
_SIGNIFICANT = 1.353


def fit_with_error_if_needed(model: SwitchingSDE, data: Observations, **options: Any) -> Fit:
    """Fit with and without measurement error, and let a likelihood-ratio test choose."""
    series = as_series(data, noisy=False)
    firsts = series.values[series.first]
    offsets = firsts - firsts.mean(axis=0)
    sign, log_volume = np.linalg.slogdet(offsets.T @ offsets / len(firsts))
    if len(firsts) < POPULATION or sign <= 0:
        return fit(model, data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        values = data.values.reshape(len(data), -1)
        if not np.allclose(values, series.values[series.source], rtol=1e-12, atol=0):
            best = fit(
                model, data, noise_sd="fit", **options
            )  # Replicates differ: error is certain.
        else:
            best = fit(model, data, **options)
            if len(series) == len(data):
                options["starts"] = 2
                noisy = fit(best.model, data, noise_sd="fit", **options)
                assert best.log_likelihood is not None and noisy.log_likelihood is not None
                # Only the fit with error counts the first values, so add their term to the other.
                first_term = (
                    -(firsts.size * np.log(2 * np.pi * np.e) + len(firsts) * log_volume) / 2
                )
                gain = noisy.log_likelihood - best.log_likelihood - first_term
                best = noisy if gain > _SIGNIFICANT * firsts.shape[1] else best
    for message in best.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return best
