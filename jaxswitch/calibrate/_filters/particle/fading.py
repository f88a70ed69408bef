"""Keeping the noise in a long series' derivative from growing.

In a state that never forgets, the weights' derivative and the particles' own both grow, and nearly
cancel. So what fades from the first is moved into the second. The derivatives of the regime's law,
and of each component's mean and variance, then stay as they were.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.changes import change
from ...._core.tracing import held
from .cloud import Particles

Columns = Float[Array, "lanes particles columns"]
# The share of the weights' derivative that is kept at each row, and of its part that is linear in
# the state. For a normal law, that part is moved without loss.
_ALPHA, _LINEAR = 0.97, 0.5


def faded(particles: Particles, n_regimes: int) -> Particles:
    members = jax.nn.one_hot(particles.regime, n_regimes, dtype=particles.memory.dtype)

    def within_regimes(x: Columns) -> Columns:
        """Less the mean in each particle's regime."""
        each = jnp.unstack(members[..., None], axis=2)
        return x - sum(one * _mean(one * x) / jnp.maximum(_mean(one), 1e-30) for one in each)

    def moved(x: Array) -> Array:
        offsets = _columns(held(x - x[:, :1]))  # So that equal values have offsets of exactly 0.
        offsets -= _mean(offsets)
        shift, growth = _mean(lost * offsets), _mean(lost * offsets**2)
        return x + change(shift + growth * offsets / (2 * _variance(offsets))).reshape(x.shape)

    states = particles.y, particles.draws
    z = held(jnp.concatenate([*map(_columns, jax.tree.leaves(states))], axis=-1))
    z = within_regimes(z - z[:, :1])
    memory = within_regimes(particles.memory[..., None])
    linear = (z * _mean(memory * z) / _variance(z)).mean(axis=-1, keepdims=True)
    lost = (1 - _ALPHA) * memory + (1 - _LINEAR) * linear
    y, draws = jax.tree.map(moved, states)
    return particles._replace(y=y, draws=draws, memory=change(particles.memory - lost[..., 0]))


def _columns(x: Array) -> Columns:
    return x.reshape(*x.shape[:2], -1)


def _mean(x: Columns) -> Columns:
    return x.mean(axis=1, keepdims=True)


def _variance(offsets: Columns) -> Columns:
    return jnp.where((found := _mean(offsets**2)) > 0, found, 1)
