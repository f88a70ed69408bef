"""Telomere shortening."""

import equinox as eqx
import jax.numpy as jnp

from .._jax.types import Time, Y
from .._model.sde import SwitchingSDE
from ._build import Generator, Params, Values, build


class TelomereDrift(eqx.Module):
    """`−(c + factor·a·L²)`."""

    factor: float

    def __call__(self, t: Time, y: Y, p: Params) -> Y:
        return -(p["c"] + self.factor * p["a"] * y**2)


def telomere_diffusion(t: Time, y: Y, p: Params) -> Y:
    return jnp.sqrt(p["a"] * y**3 / 3)


def telomere(
    c: Values = (4.5, 4.5, 7.5, 7.5),
    a: Values = (0.22e-6, 0.41e-6, 0.22e-6, 0.41e-6),
    generator: Generator = None,
    *,
    drift_factor: float = 0.5,
) -> SwitchingSDE:
    """Telomere length: `dL = −(c + b·a·L²) dt + √(a·L³/3) dW`, absorbed at 0.

    The defaults are Kelly and O'Donovan's four regimes, in base pairs and days, with a rate of 0.1
    between every pair.

    Args:
        c: The steady loss.
        a: The rate of breaks for each base pair.
        generator: The switching rates.
        drift_factor: `b`. The paper prints its SDE with 1, but its Fokker–Planck equation, its
            results and the mechanism (each break loses a uniform share of L) all have ½.
    """
    drift, values = TelomereDrift(float(drift_factor)), {"c": c, "a": a}
    return build(
        drift, telomere_diffusion, generator, values, rate=0.1, nonnegative=("a",), lower=0.0
    )
