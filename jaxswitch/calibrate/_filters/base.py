"""What every filter is and gives, and the sum over the hidden regimes that most of them share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._data.layout import Pieces
from .._parameters.setup import Setup
from .moments import Mixture, add_up, negligible

# Stands for log 0. It is finite, so that differences and derivatives are too.
NEVER = -1e30

Rows = Float[Array, "steps lanes"]
Tilt = Float[Array, "steps regimes lanes"] | None


class Filtered(NamedTuple):
    """What a filter knows at the end of each piece."""

    terms: Rows
    log_regime: Float[Array, "steps regimes lanes"]
    log_earlier: Float[Array, "steps regimes lanes"]  # The law at the previous observation.
    predicted: Mixture
    state: tuple[Array, Array] | None  # The true state's mean and covariance in each regime.
    # For a prediction that is not normal, its share below the value and its share up to the value.
    below: Float[Array, "steps 2 lanes"] | None = None
    error: Rows | None = None  # About how wrong each term may be, if the filter can tell.


class Filter(eqx.Module):
    """A way to carry the law of the regime and the state from one observation to the next."""

    @abc.abstractmethod
    def run(self, setup: Setup, pieces: Pieces, tilt: Tilt = None) -> Filtered:
        """`tilt` is added to each regime's log-probability at each observation, so that the
        derivative of the log-likelihood in it is the smoothed probability."""


class Gaps(NamedTuple):
    """The law across each gap, from a known state. Regimes run over the later, then the earlier."""

    log_kernel: Float[Array, "steps regimes starts lanes"]
    predicted: Mixture
    below: Float[Array, "steps 2 starts lanes"] | None = None
    log_error: Float[Array, "steps starts lanes"] | None = None  # Of the density.


def over_regimes(gaps: Gaps, setup: Setup, pieces: Pieces, tilt: Tilt) -> Filtered:
    """Each lane multiplies its gaps' L×L kernels; a short scan then joins the lanes up."""
    dtype, count = gaps.log_kernel.dtype, setup.n_regimes
    log_first = safe_log(setup.first_regime().astype(dtype))
    first, closes = jnp.asarray(pieces.first)[:, None], jnp.asarray(pieces.closes)
    kernels = jnp.where(first[:, None], log_first[:, None, None], gaps.log_kernel)
    kernels = kernels if tilt is None else kernels + tilt[:, :, None]

    def step(joint: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        kernel, closes = inputs
        joint = jnp.where(closes, log_sum(kernel[:, :, None] + joint[None], 1), joint)
        return joint, joint

    def join(log_regime: Array, joint: Array) -> tuple[Array, Array]:
        after = log_sum(joint + log_regime, 1)
        return after - log_sum(after, 0), log_regime

    if count == 1:
        terms, log_regime = jnp.where(closes, kernels[:, 0, 0], 0), jnp.zeros_like(kernels[:, 0])
        earlier = log_regime
    else:
        unit = safe_log(jnp.eye(count, dtype=dtype))[..., None]
        whole, joints = lax.scan(step, jnp.broadcast_to(unit, kernels.shape[1:]), (kernels, closes))
        entering = lax.scan(join, log_first, jnp.moveaxis(whole, -1, 0))[1].T
        running = log_sum(joints + entering, 2)
        totals = log_sum(running, 1)
        terms, log_regime = jnp.diff(totals, axis=0, prepend=0.0), running - totals[:, None]
        earlier = jnp.concatenate([entering[None], log_regime[:-1]])
        earlier = jnp.where(first, log_first[:, None], earlier)
    found = Filtered(terms, log_regime, earlier, gaps.predicted, None)
    if gaps.below is not None:
        found = found._replace(below=(gaps.below * jnp.exp(earlier)[:, None]).sum(axis=2))
    if gaps.log_error is not None:
        error = jnp.exp(jnp.minimum(log_sum(gaps.log_error + earlier, 1) - terms, 0))
        found = found._replace(error=lax.stop_gradient(jnp.where(closes & ~first[:, 0], error, 0)))
    return found


def safe_log(p: Array) -> Array:
    impossible = p <= negligible(p.dtype)
    return jnp.where(impossible, NEVER, jnp.log(jnp.where(impossible, 1, p)))


def log_sum(x: Any, axis: int) -> Array:
    parts = jnp.unstack(x, axis=axis)
    top = parts[0]
    if len(parts) == 1:
        return top
    for part in parts[1:]:
        top = jnp.maximum(top, part)
    top = lax.stop_gradient(top)
    return top + jnp.log(add_up(jnp.exp(x - jnp.expand_dims(top, axis)), axis))
