"""Built-in models.

Each function returns a `SwitchingSDE` whose `params` is a dictionary of its arguments. Give a
parameter as one value for each regime, or as one value that all regimes share; either may be
`PerPath`. Without a `generator`, the chain moves between every pair of regimes at the rate in the
model's docstring.
"""

from ._classic import cir, gbm, ginzburg_landau, lotka_volterra, ou, sis
from ._finance import heston, merton
from ._telomere import telomere

__all__ = [
    "cir",
    "gbm",
    "ginzburg_landau",
    "heston",
    "lotka_volterra",
    "merton",
    "ou",
    "sis",
    "telomere",
]
