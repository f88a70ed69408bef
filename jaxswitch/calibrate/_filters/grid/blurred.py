"""The filter for a state that is measured with error. Its whole law is kept, on one window."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

from ..._data.layout import Pieces
from ..._parameters.setup import Setup
from ..base import Filter, Filtered, Tilt, safe_log
from ..moments import Mixture, recomputed
from .motion import Motion, edges_of, limits
from .nodes import Nodes, Window
from .unblurred import harm_of

Laws = Float[Array, "lanes regimes points"]
# A value's likelihood is integrated over this many of its standard deviations on each side.
REACH = 8.0


class Blurred(Filter):
    window: Window
    motion: Motion
    size: int = eqx.field(static=True)
    # The points of each row's own integral. With 0, the error is wide enough for the grid's nodes.
    points: int = eqx.field(static=True)

    def run(self, setup: Setup, pieces: Pieces, tilt: Tilt = None) -> Filtered:
        pieces = jax.tree.map(jnp.asarray, pieces)
        nodes, count = Nodes.of(self.window, self.size), setup.n_regimes
        longest = jnp.where(pieces.first, 0, pieces.h).max()
        carry = self.motion.carrier(setup, nodes, longest)

        @recomputed
        def step(laws: Laws, inputs: tuple[Pieces, Tilt]) -> tuple[Laws, Filtered]:
            piece, tilt = inputs
            h = jnp.where(piece.first, longest, piece.h)
            laws = carry(laws.reshape(len(laws), 1, -1), piece.t, h).reshape(laws.shape)
            laws, found = self._observe(setup, nodes, laws, piece, tilt)
            closes = piece.closes.astype(h.dtype)
            return laws, found._replace(terms=found.terms * closes, error=found.error * closes)  # pyright: ignore

        start = jnp.zeros((pieces.t.shape[1], count, self.size + 2), pieces.t.dtype)
        return lax.scan(step, start, (pieces, tilt))[1]

    def _observe(
        self, setup: Setup, nodes: Nodes, laws: Laws, piece: Pieces, tilt: Any
    ) -> tuple[Laws, Filtered]:
        assert setup.initial is not None and setup.noise_sd is not None
        value, first, noise = piece.value[0][:, None], piece.first[:, None], setup.noise_sd.sum()
        mean0, sd0 = setup.initial.mean.sum(), jnp.hypot(setup.initial.sd.sum(), 1e-5 * noise)
        gain, law0 = sd0**2 / (sd0**2 + noise**2), setup.first_regime().astype(value.dtype)
        centre = jnp.where(first, mean0 + gain * (value - mean0), value)
        spread = lax.stop_gradient(jnp.where(first, noise * jnp.sqrt(gain), noise))
        y, weights, reading = self._rule(nodes, lax.stop_gradient(centre), spread)

        density, absorbs = laws[..., :-2] / nodes.widths, edges_of(setup, nodes.window).absorbs
        gone = jnp.where(first[:, None], 0, laws[..., -2:])
        lower, upper = limits(setup)[0]  # The first state's law is cut off at them.
        inside = [
            ndtr((x - mean0) / sd0) if np.isfinite(x) else float(x > 0) for x in (lower, upper)
        ]
        prior = law0[:, None] * (norm.pdf(y, mean0, sd0) / (inside[1] - inside[0]))[:, None]
        there = density if reading is None else jnp.einsum("lrn,lqn->lrq", density, reading)
        masses = jnp.where(first[:, None], prior, there) * weights[:, None]
        masses = jnp.concatenate([masses, gone * absorbs], axis=-1)
        y = jnp.concatenate([y, jnp.broadcast_to(nodes.points[-2:], (len(y), 2))], axis=-1)
        chances = norm.pdf(value, y, noise)[:, None]
        joint = masses * chances * (1 if tilt is None else jnp.exp(tilt.T)[..., None])

        total, held = joint.sum((1, 2)), lax.stop_gradient(density)
        error = jnp.where(piece.first, 0, nodes.roughness(held, value).sum(1))
        error += harm_of(jnp.abs(gone * ~absorbs).sum((1, 2))) * jnp.abs(total)
        if reading is None:  # Poisson's summation formula.
            apart = (nodes.interpolation(value) @ nodes.widths)[:, 0]
            error += 2 * jnp.exp(-2 * (jnp.pi * spread[:, 0] / apart) ** 2) * jnp.abs(total)
        floor = lax.stop_gradient(jnp.maximum(0.5 * error, jnp.finfo(y.dtype).tiny ** 0.25))
        # If the grid cannot explain a value, the filter starts again from it.
        afresh = (
            chances * jnp.pad(weights, ((0, 0), (0, 2)))[:, None] * law0[:, None]
            + floor[:, None, None]
        )
        known = (total > floor)[:, None, None]
        joint = jnp.where(known, joint, lax.stop_gradient(afresh))
        joint, total = (
            joint / joint.sum((1, 2), keepdims=True),
            jnp.where(known[:, 0, 0], total, floor),
        )
        after = joint[..., :-2] if reading is None else joint[..., :-2] @ reading

        predicted = _moments(lax.stop_gradient(laws), nodes.points)
        fresh = law0[:, None], mean0, sd0**2
        weight, mean, variance = (
            jnp.where(piece.first, *x) for x in zip(fresh, predicted, strict=True)
        )
        regime, centre, scatter = _moments(joint, y[:, None])
        # Those beyond the row's own points are surely below or above the value.
        beneath = nodes.interpolation(self._start(nodes, value, noise)) @ nodes.rule.integrals
        beneath = ((held * nodes.stretch).sum(1) * beneath[:, 0]).sum(-1) + gone[..., 0].sum(
            1
        ) * ~absorbs[0]
        below = beneath + (masses.sum(1) * ndtr((value - y) / noise)).sum(-1)
        below = jnp.where(piece.first, ndtr((value[:, 0] - mean0) / jnp.hypot(sd0, noise)), below)
        found = Filtered(
            jnp.log(total),
            safe_log(regime),
            jnp.zeros_like(regime[:1]),
            Mixture(weight[:, None], mean[None, :, None], variance[None, None, :, None]),
            (centre[None], scatter[None, None]),
            jnp.stack([below, below]),
            lax.stop_gradient(jnp.minimum(error / total, 1) + ~known[:, 0, 0]),
        )
        return jnp.concatenate([after, joint[..., -2:]], axis=-1), found

    def _start(self, nodes: Nodes, centre: Array, spread: Array) -> Array:
        low = jnp.broadcast_to(nodes.window.low, centre.shape)
        return jnp.clip(centre - REACH * spread, low, nodes.window.high) if self.points else low

    def _rule(self, nodes: Nodes, centre: Array, spread: Array) -> tuple[Array, Array, Any]:
        """Each lane's points and weights, and how to read the grid there."""
        if not self.points:
            shape = len(centre), self.size
            return jnp.broadcast_to(nodes.y, shape), jnp.broadcast_to(nodes.widths, shape), None
        start, (places, weights) = self._start(nodes, centre, spread), leggauss(self.points)
        half = (jnp.clip(centre + REACH * spread, start, nodes.window.high) - start) / 2
        y = start + half * (places + 1)
        return y, half * weights, nodes.interpolation(y)


def _moments(laws: Laws, points: Array) -> tuple[Array, Array, Array]:
    """Each regime's probability, mean and variance, with the lanes last."""
    weight = laws.sum(-1)
    shares = laws / jnp.where(weight > 0, weight, 1)[..., None]
    mean = (shares * points).sum(-1)
    return weight.T, mean.T, jnp.maximum((shares * (points - mean[..., None]) ** 2).sum(-1), 0).T
