"""The filter over the hidden regime, and over the true state when it is measured with error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data.layout import Pieces
from .._parameters.setup import Setup
from . import moments
from .moments import Mixture, Substeps, add_up, merge, negligible, recomputed

# Stands for log 0. It is finite, so that differences and derivatives are too.
_NEVER = -1e30


class Filtered(NamedTuple):
    """What the filter knows at the end of each piece."""

    terms: Float[Array, "steps lanes"]
    log_regime: Float[Array, "steps regimes lanes"]
    log_earlier: Float[Array, "steps regimes lanes"]  # The law at the previous observation.
    predicted: Mixture
    state: tuple[Array, Array] | None  # The true state's mean and covariance in each regime.


def run(
    setup: Setup, pieces: Pieces, transition: str, substeps: Substeps, tilt: Array | None = None
) -> tuple[Float[Array, ""], Filtered]:
    """The log-likelihood, and the filter's record.

    `tilt` is added to each regime's log-probability at each observation, so that the derivative in
    it is the smoothed probability.
    """
    pieces = jax.tree.map(jnp.asarray, pieces)
    filter_ = _Filter(
        setup, _log(setup.first_regime().astype(pieces.t.dtype)), transition, substeps
    )
    return (filter_.exact if setup.noise_sd is None else filter_.noisy)(pieces, tilt)


@dataclasses.dataclass(frozen=True)
class _Filter:
    setup: Setup
    log_first: Float[Array, " regimes"]
    transition: str
    substeps: Substeps

    def exact(self, pieces: Pieces, tilt: Array | None) -> tuple[Array, Filtered]:
        """Each lane multiplies its gaps' L×L kernels; a short scan then joins the lanes up."""
        count, lanes = self.setup.n_regimes, pieces.t.shape[1]
        unit = _log(jnp.eye(count, dtype=pieces.t.dtype))[..., None]

        def opening(before: Array) -> Mixture:
            return self._opening(before[:, None], jnp.zeros((len(before),) * 2 + (1, lanes)))

        def step(carry: tuple, inputs: tuple) -> tuple:
            (law, joint), (piece, tilt) = carry, inputs
            law = self._advance(law, opening(piece.before), piece)
            kernel = _log(law.weight) + _observe(law, piece.value, None)[0]
            kernel = jnp.where(piece.first, self.log_first[:, None, None], kernel)
            kernel = kernel if tilt is None else kernel + tilt[:, None]
            joint = jnp.where(piece.closes, _log_sum(kernel[:, :, None] + joint[None], 1), joint)
            return (law, joint), (joint, law)

        start = opening(pieces.before[0]), jnp.broadcast_to(unit, (count, count, lanes))
        (_, whole), (joints, predicted) = self._scan(step, start, (pieces, tilt))

        def join(log_regime: Array, joint: Array) -> tuple[Array, tuple[Array, Array]]:
            after = _log_sum(joint + log_regime, 1)
            gain = _log_sum(after, 0)
            return after - gain, (log_regime, gain)

        _, (entering, gains) = lax.scan(join, self.log_first, jnp.moveaxis(whole, -1, 0))
        running = _log_sum(joints + entering.T, 2)
        totals = _log_sum(running, 1)
        terms = jnp.diff(totals, axis=0, prepend=0.0)
        log_regime = running - totals[:, None]
        earlier = jnp.concatenate([entering.T[None], log_regime[:-1]])
        earlier = jnp.where(pieces.first[:, None], self.log_first[:, None], earlier)
        return gains.sum(), Filtered(terms, log_regime, earlier, predicted, None)

    def noisy(self, pieces: Pieces, tilt: Array | None) -> tuple[Array, Filtered]:
        """A Kalman update for each pair of regimes, merged over the earlier one (Kim's filter)."""
        initial, count = self.setup.initial, self.setup.n_regimes
        assert initial is not None and self.setup.noise_sd is not None
        d, lanes = pieces.value.shape[1:]
        error, factor = self.setup.noise_sd.reshape(d) ** 2, initial.factor()
        mean0 = jnp.broadcast_to(initial.mean.reshape(d, 1, 1), (d, count, lanes))
        cov0 = jnp.broadcast_to((factor @ factor.T)[..., None, None], (d, d, count, lanes))
        log0, prior = jnp.broadcast_to(self.log_first[:, None], (count, lanes)), (mean0, cov0)
        fresh = self._opening(*prior)

        def step(carry: tuple, inputs: tuple) -> tuple:
            (law, log_regime, state), (piece, tilt) = carry, inputs
            law = _choose(piece.first, fresh, self._advance(law, self._opening(*state), piece))
            density, mean, cov = _observe(law, piece.value, error)
            earlier = jnp.where(piece.first, log0, log_regime)
            joint = earlier + _log(law.weight) + density
            joint = joint if tilt is None else joint + tilt[:, None]
            after = _log_sum(joint, 1)
            term = _log_sum(after, 0)
            shares = jnp.exp(joint - after[:, None])
            updated = after - term, merge(shares / add_up(shares, 1)[:, None], mean, cov, -2)
            log_regime, state = _choose(piece.closes, updated, (log_regime, state))
            record = Filtered(jnp.where(piece.closes, term, 0), log_regime, earlier, law, state)
            return (law, log_regime, state), record

        _, record = self._scan(step, (fresh, log0, prior), (pieces, tilt))
        return record.terms.sum(), record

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


def _log(p: Array) -> Array:
    impossible = p <= negligible(p.dtype)
    return jnp.where(impossible, _NEVER, jnp.log(jnp.where(impossible, 1, p)))


def _log_sum(x: Array, axis: int) -> Array:
    parts = jnp.unstack(x, axis=axis)
    top = parts[0]
    if len(parts) == 1:
        return top
    for part in parts[1:]:
        top = jnp.maximum(top, part)
    top = lax.stop_gradient(top)
    return top + jnp.log(add_up(jnp.exp(x - jnp.expand_dims(top, axis)), axis))
