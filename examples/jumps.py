"""A price that drops by 10% to 30% whenever the market enters its crisis regime."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jaxswitch as jsw


def crash(t: Any, y: Any, old: Any, new: Any, params: Any, key: jax.Array) -> jax.Array:
    return jnp.where(new == 1, y * jax.random.uniform(key, minval=0.7, maxval=0.9), y)


base = jsw.models.gbm()
model = jsw.SwitchingSDE(base.drift, base.diffusion, base.generator, base.params, on_switch=crash)
options = dict(key=jax.random.key(0), n_paths=200_000, mesh=jsw.FixedMesh(0.01))
print(jsw.expectation(lambda path: path.y, model, 100.0, 1.0, **options))

# Each rate is weighted by the mean factor of its jump.
growth = np.asarray(base.generator) * [[1, 0.8], [1, 1]] + np.diag(base.params["mu"])
print(f"exact: {100 * expm(growth)[0].sum():.4f}")
