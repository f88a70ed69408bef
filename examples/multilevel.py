"""A call in a market with two regimes, by multilevel Monte Carlo: its real error and its cost."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
EXACT = (12.7583, 15.7653)  # From each regime, by Fourier inversion.

# The state is the price and the integral of the interest rate.
market = jsw.SwitchingSDE(
    lambda t, y, p: p["rate"] * jnp.array([y[0], 1.0]),
    lambda t, y, p: jnp.array([p["sigma"] * y[0], 0.0]),
    [[-0.5, 0.5], [0.5, -0.5]],
    {"rate": [0.04, 0.06], "sigma": [0.25, 0.35]},
    noise="scalar",
)


def call(path: jsw.Solution) -> jax.Array:
    return jnp.exp(-path.y[1]) * jnp.maximum(path.y[0] - 100, 0)


def price(rmse: float, regime: int = 0, seed: int = 0) -> jsw.Estimate:
    key = jax.random.key(seed)
    return jsw.expectation(call, market, [100.0, 0.0], 1.0, key=key, rmse=rmse, regime0=regime)


for regime, exact in enumerate(EXACT):
    print(f"From regime {regime}, where the price is {exact}:\n{price(0.01, regime)}")
    errors = np.array([price(0.03, regime, seed).mean - exact for seed in range(50)])
    print(
        f"Over 50 seeds at rmse = 0.03, the error is {np.mean(errors**2) ** 0.5 / 0.03:.2f} rmse.\n"
    )

targets = np.array([0.08, 0.04, 0.02, 0.01, 0.005])
costs = [price(rmse).num_steps for rmse in targets]
print(f"The steps grow as rmse^{np.polyfit(np.log(targets), np.log(costs), 1)[0]:.2f}.")
