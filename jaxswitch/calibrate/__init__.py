"""Fit a model's parameters and switching rates to data. It needs the `calibrate` extra."""

try:
    import optax as _optax  # noqa: F401
    import pandas as _pandas  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"jaxswitch.calibrate needs {error.name}. In jaxswitch's source folder, run: "
        'pip install ".[calibrate]"'
    ) from error

from ._fit import FitWarning, fit
from ._likelihood import log_likelihood
from ._observations import Observations
from ._result import Fit
from ._table import read_table

__all__ = ["Fit", "FitWarning", "Observations", "fit", "log_likelihood", "read_table"]
