"""How one step is taken."""

from .base import Scheme
from .classic import EulerMaruyama, HeunMilstein, ImplicitEuler, ImplicitMilstein, Milstein
from .stabilised import (
    ProjectedEuler,
    ProjectedMilstein,
    TamedEuler,
    TamedMilstein,
    TruncatedEuler,
    TruncatedMilstein,
)
from .taylor import ImplicitTaylor15, Taylor15

__all__ = [
    "EulerMaruyama",
    "HeunMilstein",
    "ImplicitEuler",
    "ImplicitMilstein",
    "ImplicitTaylor15",
    "Milstein",
    "ProjectedEuler",
    "ProjectedMilstein",
    "Scheme",
    "TamedEuler",
    "TamedMilstein",
    "Taylor15",
    "TruncatedEuler",
    "TruncatedMilstein",
]
