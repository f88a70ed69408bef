"""The error as switching gets faster, with and without landing on the switches."""

from functools import partial

import exact
import jax
import jax.numpy as jnp
import numpy as np

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
N, STEPS = 896, 0.5 ** np.arange(8, 12)
keys = jax.random.split(jax.random.key(0), N)
noises = jax.vmap(lambda key: jsw.BrownianPath(0, 1, key=key, tol=2.0**-20))(keys)
model = jsw.models.gbm([0.3, -0.3], [0.3, 0.6])


def error(chains: jsw.ChainPath, truth: jax.Array, h: float) -> float:
    given = dict(chain=jsw.PerPath(chains), brownian=jsw.PerPath(noises), mesh=jsw.FixedMesh(h))
    paths = jsw.simulate(model, 1.0, 1.0, key=keys[0], n_paths=N, **given)
    return float(jnp.sqrt(jnp.mean((paths.y - truth) ** 2)))


for rate in (0.1, 1.0, 10.0, 100.0):
    generator = rate * np.array([[-1, 1], [1, -1]])
    sample = partial(jsw.sample_chain, generator, 1.0, regime0="stationary", max_switches=170)
    chains = jax.vmap(lambda key, sample=sample: sample(key=key))(keys)
    truth = jax.vmap(exact.gbm(model), (None, 0, 0))(jnp.ones(1), chains, noises)[:, 0]
    landing = [error(chains, truth, h) for h in STEPS]
    # A uniform mesh sees a switch only at its next point.
    uniform = [
        error(chains._replace(times=jnp.ceil(chains.times / h) * h), truth, h) for h in STEPS
    ]
    for name, errors in (("landing", landing), ("uniform", uniform)):
        order = np.polyfit(np.log(STEPS), np.log(errors), 1)[0]
        print(f"rate {rate:5}, {name}: error {errors[0]:.2e} at h = 1/256, order {order:.2f}")
