"""All that a grid needs to know of a scalar model: tables of its coefficients."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._core.tracing import is_eager
from ...._model.bounds import bounds_of
from ...._model.chain import with_diagonal
from ...._model.coefficients import in_regime, variances
from ...._model.sde import rates_at
from ..._parameters.compiling import given
from ..._parameters.setup import Setup
from ..arrays import Numbers, namespace

# Tables are padded to one of these lengths, so that two small programs serve them all.
_SHORT, _LONG = 512, 16384


class Local(NamedTuple):
    """The coefficients at some points, and their slopes in the state."""

    drift: Float[Numbers, "*points regimes"]
    variance: Float[Numbers, "*points regimes"]
    drift_slope: Float[Numbers, "*points regimes"]
    variance_slope: Float[Numbers, "*points regimes"]
    rates: Float[Numbers, "*points regimes regimes"]

    @property
    def sd(self) -> Numbers:
        return namespace().sqrt(self.variance)

    @property
    def pull(self) -> Numbers:
        """How fast a displacement shrinks, in units of the noise."""
        fading = namespace().nan_to_num(self.drift * self.variance_slope / (2 * self.variance))
        return fading - self.drift_slope


class Equation:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.count = setup, setup.n_regimes
        self.levels, self.absorbs = limits(setup)
        self._table: Any = given(_table, setup) if is_eager() else functools.partial(_table, setup)

    def at(self, t: Numbers, y: Numbers) -> Local:
        t, y = namespace().broadcast_arrays(t, y)
        if is_eager():
            size = _SHORT if y.size <= 16 * _SHORT else _LONG
            t, padded = (np.resize(x.astype(float), (-(-y.size // size), size)) for x in (t, y))
            parts = [self._table(*chunk)[0] for chunk in zip(t, padded, strict=True)]
            found = [np.concatenate(x)[: y.size] for x in zip(*parts, strict=True)]
        else:
            found = self._table(t.ravel(), y.ravel())[0]
        return Local(*(x.reshape(y.shape + x.shape[1:]) for x in found))

    @functools.cached_property
    def first_regime(self) -> Float[Numbers, " regimes"]:
        if not is_eager():
            return self.setup.first_regime()
        return np.asarray(self._table(np.zeros(_SHORT), np.ones(_SHORT))[1])


def limits(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound, and whether each absorbs."""
    if (bounds := bounds_of(setup.model, setup.shape, np.float64)) is None:
        return np.array([-np.inf, np.inf]), np.zeros(2, bool)
    return np.ravel([bounds.lower, bounds.upper]), np.ravel(bounds.words) == "absorb"


def _table(setup: Setup, t: Array, y: Array) -> tuple[Local, Array]:
    bounds = bounds_of(setup.model, setup.shape, y.dtype)

    def at(t: Array, y: Array) -> Local:
        y = y.reshape(setup.shape)
        inside = y if bounds is None else bounds.just_inside(y)

        def in_one(regime: Array) -> tuple:
            sde = in_regime(setup.model, regime)
            both = lambda y: (sde.drift(t, y).sum(), variances(sde.diffusion(t, y)).sum())  # noqa: E731
            values, slopes = jax.jvp(both, (inside,), (jnp.ones_like(y),))
            return *values, *(jnp.where(jnp.isfinite(x), x, 0) for x in slopes)

        f, a, df, da = jax.vmap(in_one)(jnp.arange(setup.n_regimes, dtype=jnp.int32))
        return Local(f, a, df, da, with_diagonal(rates_at(setup.model, t, y)))

    return jax.vmap(at)(t, y), setup.first_regime()
