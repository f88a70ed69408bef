"""Exact solutions of one path, in the form that `convergence_study` takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxswitch as jsw


def growth(
    ts: jax.Array, chain: jsw.ChainPath, noise: jsw.BrownianPath, a: jax.Array, sigma: jax.Array
) -> jax.Array:
    """Φ = exp(∫(a − σ²/2) ds + ∫σ dW), at sorted times."""
    edges = jnp.minimum(jnp.append(chain.times, jnp.inf), ts[-1])
    sigma, w = sigma[chain.regimes], noise.evaluate(edges)
    slope = a[chain.regimes] - sigma**2 / 2
    so_far = jnp.cumsum(jnp.append(0, slope * jnp.diff(edges) + sigma * jnp.diff(w)))
    i = jnp.searchsorted(chain.times, ts, side="right") - 1
    return jnp.exp(so_far[i] + slope[i] * (ts - edges[i]) + sigma[i] * (noise.evaluate(ts) - w[i]))


def gbm(model: jsw.SwitchingSDE) -> Callable:
    """From 1, X = Φ."""
    return lambda *path: growth(*path, model.params["mu"], model.params["sigma"])


def ginzburg_landau(model: jsw.SwitchingSDE, y0: float = 1.0, cells: int = 2**14) -> Callable:
    """X = Φ / √(y0⁻² + 2∫bΦ² ds) on [0, 1], with the integral by the trapezoid rule."""

    def solution(ts: jax.Array, chain: jsw.ChainPath, noise: jsw.BrownianPath) -> jax.Array:
        grid = jnp.sort(jnp.r_[jnp.linspace(0, 1, cells + 1), jnp.minimum(chain.times, 1), ts])
        phi = growth(grid, chain, noise, model.params["a"], model.params["sigma"])
        regimes = chain.regimes[jnp.searchsorted(chain.times, grid[:-1], side="right") - 1]
        parts = model.params["b"][regimes] * jnp.diff(grid) * (phi[1:] ** 2 + phi[:-1] ** 2)
        return (phi / jnp.sqrt(y0**-2 + jnp.cumsum(jnp.append(0, parts))))[
            jnp.searchsorted(grid, ts)
        ]

    return solution
