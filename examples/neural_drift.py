"""Learn the drift of each regime with a small network, from simulated data.

The data are the mean states over time of paths from a grid of starts, in each starting regime.
It writes neural_drift.png.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxswitch as jsw

STARTS, REPEATS = jnp.linspace(-1.6, 1.6, 17), 13


def true_drift(t: Any, y: jax.Array, regime: Any) -> jax.Array:
    return jnp.where(regime == 0, y - y**3, 0.5 - 1.5 * y)


class NeuralDrift(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t: Any, y: jax.Array, regime: Any) -> jax.Array:
        both = self.network(y)
        return jnp.where(regime == 0, both[0], both[1])


def diffusion(t: Any, y: jax.Array, regime: Any) -> jax.Array:
    return 0.2 * jnp.ones_like(y)


def mean_states(drift: Any, key: jax.Array, repeats: int) -> jax.Array:
    y0, regime0, _ = (x.ravel() for x in jnp.meshgrid(STARTS, jnp.arange(2), jnp.arange(repeats)))
    paths = jsw.simulate(
        jsw.SwitchingSDE(drift, diffusion, [[-0.5, 0.5], [0.5, -0.5]]),
        jsw.PerPath(y0),
        0.5,
        key=key,
        n_paths=len(y0),
        regime0=jsw.PerPath(regime0),
        mesh=jsw.FixedMesh(0.02),
        save_at=[0.1, 0.25, 0.5],
    )
    return paths.ys.reshape(2, len(STARTS), repeats, -1).mean(axis=2)


data_key, network_key, training_key = jax.random.split(jax.random.key(0), 3)
data = mean_states(true_drift, data_key, 4000)
drift = NeuralDrift(eqx.nn.MLP("scalar", 2, 16, 1, jnp.tanh, key=network_key))
optimiser = optax.adam(optax.cosine_decay_schedule(0.08, 1500))


@eqx.filter_jit
def train(drift: NeuralDrift, state: Any, key: jax.Array) -> tuple:
    def loss(drift: NeuralDrift) -> jax.Array:
        # Two independent errors multiply to an unbiased square. One would reward low variance.
        first, second = jax.lax.map(
            lambda k: mean_states(drift, k, REPEATS) - data, jax.random.split(key)
        )
        return jnp.mean(first * second)

    value, gradient = eqx.filter_value_and_grad(loss)(drift)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(drift, updates), state, value


state = optimiser.init(eqx.filter(drift, eqx.is_array))
for step, key in enumerate(jax.random.split(training_key, 1500)):
    drift, state, value = train(drift, state, key)
    if step % 250 == 0:
        print(f"step {step:4}: loss {value:.5f}")

grid = jnp.linspace(-1.5, 1.5, 61)
figure, ax = plt.subplots(layout="constrained")
for regime, colour in enumerate(("#0072B2", "#E69F00")):
    true, learnt = true_drift(0, grid, regime), jax.vmap(drift, (None, 0, None))(0, grid, regime)
    error, size = (float(jnp.sqrt(jnp.mean(x**2))) for x in (learnt - true, true))
    print(f"regime {regime}: RMS error {error:.3f}, for a drift of RMS size {size:.2f}")
    ax.plot(grid, true, color=colour, label=f"regime {regime}, true")
    ax.plot(grid[::2], learnt[::2], "os"[regime], color=colour, ms=4, label="learnt")
ax.set(xlabel="y", ylabel="drift", title="A drift learnt from simulated data")
ax.legend(frameon=False)
figure.savefig("neural_drift.png")
