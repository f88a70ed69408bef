"""The filters that take each pair of regimes' law across a gap to be normal."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data.layout import Layout, Pieces
from .._parameters.setup import Setup
from . import moments
from .arrays import recomputed
from .base import Errors, Evaluate, Filter, Filtered, Gaps, Tilt, log_sum, over_regimes, safe_log
from .moments import Mixture, Substeps, add_up, merge

SUBSTEPS, MAX_SUBSTEPS = 8, 512


class Normal(Filter):
    transition: str = eqx.field(static=True)
    substeps: Substeps
    # For the root sum of squares of the terms' errors, which is about the bias in standard errors.
    tolerance: Float[np.ndarray, ""]

    def with_substeps(self, count: int) -> "Normal":
        return dataclasses.replace(self, substeps=Substeps.of(count))

    def refined(self, setup: Setup, layout: Layout, evaluate: Evaluate) -> tuple[Filter, Errors]:
        count, errors = int(self.substeps.number), np.zeros(len(layout.series))
        terms = functools.cache(lambda count: evaluate(self.with_substeps(count)))
        while self.transition != "euler" and count <= MAX_SUBSTEPS:
            errors = terms(2 * count) - terms(count)
            if not np.isfinite(terms(2 * count)).all() or np.linalg.norm(errors) < self.tolerance:
                found = self if count == self.substeps.number else self.with_substeps(count)
                return found, np.zeros_like(errors)
            count *= 2
        return self, np.nan_to_num(errors, nan=1)

    def run(self, setup: Setup, pieces: Pieces, tilt: Tilt = None) -> Filtered:
        filter_ = _Filter(setup, self.transition, self.substeps)
        run = filter_.exact if setup.noise_sd is None else filter_.noisy
        return run(jax.tree.map(jnp.asarray, pieces), tilt)


@dataclasses.dataclass(frozen=True)
class _Filter:
    setup: Setup
    transition: str
    substeps: Substeps

    def exact(self, pieces: Pieces, tilt: Tilt) -> Filtered:
        lanes = pieces.t.shape[1]

        def opening(before: Array) -> Mixture:
            return self._opening(before[:, None], jnp.zeros((len(before),) * 2 + (1, lanes)))

        def step(law: Mixture, piece: Pieces) -> tuple[Mixture, Gaps]:
            law = self._advance(law, opening(piece.before), piece)
            return law, Gaps(safe_log(law.weight) + _observe(law, piece.value, None)[0], law)

        gaps = self._scan(step, opening(pieces.before[0]), pieces)[1]
        return over_regimes(gaps, self.setup.first_regime(), pieces, tilt)

    def noisy(self, pieces: Pieces, tilt: Tilt) -> Filtered:
        """A Kalman update for each pair of regimes, merged over the earlier one (Kim's filter)."""
        initial, count = self.setup.initial, self.setup.n_regimes
        assert initial is not None and self.setup.noise_sd is not None
        d, lanes = pieces.value.shape[1:]
        error, factor = self.setup.noise_sd.reshape(d) ** 2, initial.factor()
        mean0 = jnp.broadcast_to(initial.mean.reshape(d, 1, 1), (d, count, lanes))
        cov0 = jnp.broadcast_to((factor @ factor.T)[..., None, None], (d, d, count, lanes))
        log_first = safe_log(self.setup.first_regime().astype(pieces.t.dtype))
        log0, prior = jnp.broadcast_to(log_first[:, None], (count, lanes)), (mean0, cov0)
        fresh = self._opening(*prior)

        def step(carry: tuple, inputs: tuple) -> tuple:
            (law, log_regime, state), (piece, tilt) = carry, inputs
            law = _choose(piece.first, fresh, self._advance(law, self._opening(*state), piece))
            density, mean, cov = _observe(law, piece.value, error)
            earlier = jnp.where(piece.first, log0, log_regime)
            joint = earlier + safe_log(law.weight) + density
            joint = joint if tilt is None else joint + tilt[:, None]
            after = log_sum(joint, 1)
            term = log_sum(after, 0)
            shares = jnp.exp(joint - after[:, None])
            updated = after - term, merge(shares / add_up(shares, 1)[:, None], mean, cov, -2)
            log_regime, state = _choose(piece.closes, updated, (log_regime, state))
            record = Filtered(jnp.where(piece.closes, term, 0), log_regime, earlier, law, state)
            return (law, log_regime, state), record

        return self._scan(step, (fresh, log0, prior), (pieces, tilt))[1]

    def _scan(self, step: Any, start: Any, inputs: Any) -> Any:
        return lax.scan(recomputed(step) if self.transition == "moments" else step, start, inputs)

    def _opening(self, mean: Array, cov: Array) -> Mixture:
        """The law at an observation, from the state's moments in each regime."""
        count, (d, starts, lanes) = self.setup.n_regimes, mean.shape
        axes = count, starts if self.transition == "euler" else count, lanes
        weight = jnp.eye(count, dtype=mean.dtype)[..., None]
        return Mixture(
            jnp.broadcast_to(weight, (count, count, lanes)),
            jnp.broadcast_to(mean[:, None], (d, *axes)),
            jnp.broadcast_to(cov[:, :, None], (d, d, *axes)).astype(mean.dtype),
        )

    def _advance(self, law: Mixture, opening: Mixture, piece: Pieces) -> Mixture:
        model, shape, t, h = self.setup.model, self.setup.shape, piece.t, piece.h
        if self.transition == "euler":
            return moments.euler(model, shape, opening, t, h, self.setup.noise_sd is not None)
        law = _choose(piece.opens, opening, law)
        return moments.moments(model, shape, law, t, h, self.substeps)


def _observe(law: Mixture, value: Array, error: Array | None) -> tuple[Array, Array, Array]:
    """The log-density of `value`, and the moments given it.

    Taking one component at a time needs no factorisation.
    """
    density, mean, cov = jnp.zeros((), value.dtype), law.mean, law.cov
    for k in range(len(value)):
        variance = cov[k, k] if error is None else cov[k, k] + error[k]
        miss, gain = value[k] - mean[k], cov[k] / variance
        density -= (jnp.log(2 * np.pi * variance) + miss**2 / variance) / 2
        mean, cov = mean + gain * miss, cov - gain[:, None] * cov[k][None]
    return density, mean, cov


def _choose(flag: Array, these: Any, those: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), these, those)
