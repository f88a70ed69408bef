"""Three Brownian motions from 0 above a bound: one absorbed, one reflected and one clipped."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxswitch as jsw

STEPS = 50
model = jsw.SwitchingSDE(
    lambda t, y, p: jnp.zeros(3),
    lambda t, y, p: jnp.ones(3),
    [[0.0]],
    noise="diagonal",
    lower=[-1.0, 0.0, 0.0],
    boundary=["absorb", "reflect", "clip"],
)


def outcomes(path: jsw.Solution) -> jax.Array:
    return jnp.array([path.absorbed_at[0] <= 1, path.y[1], path.y[2]])


options = dict(key=jax.random.key(0), n_paths=100_000, mesh=jsw.FixedMesh(1 / STEPS))
estimate = jsw.expectation(outcomes, model, jnp.zeros(3), 1.0, **options)
exact = {
    "share absorbed at −1": 2 * norm.cdf(-1),
    "mean when reflected": np.sqrt(2 / np.pi),
    "mean when clipped": np.sum((2 * np.pi * STEPS * np.arange(1, STEPS + 1)) ** -0.5),  # Spitzer.
}
for (name, value), mean, stderr in zip(exact.items(), estimate.mean, estimate.stderr, strict=True):
    print(f"{name:22} {mean:.4f} ± {stderr:.4f}, exact {value:.4f}")
