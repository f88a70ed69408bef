"""One posterior, by NumPyro's NUTS on the exact likelihood and by BlackJAX on the particle filter.

The data are a simulated Ornstein–Uhlenbeck process, measured with error. The unknowns are the
logarithms of its rate of return, its noise and that error. It needs `pip install numpyro blackjax`.
"""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS

import jaxswitch as jsw
from jaxswitch import calibrate

jax.config.update("jax_enable_x64", True)
NAMES, PRIOR = ("log rate", "log sigma", "log error"), Normal(jnp.array([-1.0, 0, -1]), 0.5)
times = np.arange(60.0)
path = jsw.solve(jsw.models.ou(0.0, -0.3, 0.8), 0.0, 59.0, key=jax.random.key(0), save_at=times)
data = calibrate.Observations(times, path.ys + np.random.default_rng(0).normal(0, 0.5, 60))


def log_likelihood(x: jax.Array, **options: Any) -> jax.Array:
    rate, sigma, error = jnp.exp(x)
    model = jsw.models.ou(0.0, -rate, sigma)
    return calibrate.log_likelihood(model, data, error, initial=(0.0, 1.0), **options)


def by_nuts(key: jax.Array) -> jax.Array:
    """Draws, by chain."""

    def model() -> None:
        numpyro.factor("data", log_likelihood(numpyro.sample("x", PRIOR)))

    options = dict(num_warmup=200, num_samples=4000, progress_bar=False)
    (mcmc := MCMC(NUTS(model, dense_mass=True), **options)).run(key)
    return mcmc.get_samples(group_by_chain=True)["x"]


def by_particles(key: jax.Array, chains: int = 8, steps: int = 1800) -> jax.Array:
    """Each proposal gets a new estimate, and the present point keeps its old one. Since the
    estimate is unbiased, the chain then has the true posterior."""

    def sampler(key: jax.Array) -> Any:
        def log_density(x: jax.Array) -> jax.Array:
            estimate = log_likelihood(x, method="particle", n_particles=96, key=key)
            return PRIOR.log_prob(x).sum() + estimate

        return blackjax.normal_random_walk(log_density, jnp.array([0.4, 0.2, 0.3]))

    def step(state: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = sampler(keys[0]).step(keys[1], state)
        return state, state.position

    def chain(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, (steps, 2))
        return jax.lax.scan(step, sampler(keys[0, 0]).init(PRIOR.mean), keys[1:])[1][50:]

    return jax.jit(jax.vmap(chain))(jax.random.split(key, chains))


if __name__ == "__main__":
    for sample in (by_nuts, by_particles):
        draws = sample(jax.random.key(1)).reshape(-1, 3)
        found = zip(NAMES, draws.mean(axis=0), draws.std(axis=0), strict=True)
        print(f"{sample.__name__:13}", *(f"{x} {mean:.2f} ± {sd:.2f} " for x, mean, sd in found))
