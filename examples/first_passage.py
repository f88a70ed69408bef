"""The chance that Brownian motion reaches 1 by t = 1, with and without the bridge's correction."""

import jax
import numpy as np
from scipy.stats import norm

import jaxswitch as jsw

N = 200_000
model = jsw.models.ou(mu=0.0, beta=0.0, sigma=1.0)
options = dict(key=jax.random.key(0), n_paths=N, mesh=jsw.FixedMesh(0.02))

stopped = jsw.simulate(model, 0.0, 1.0, stop=lambda t, y, regime: 1 - y, **options)
watched = jsw.simulate(model, 0.0, 1.0, save_at=np.linspace(0, 1, 51), **options)

exact = 2 * norm.cdf(-1)
stderr = (exact * (1 - exact) / N) ** 0.5
print(f"exact                 {exact:.4f}, and the standard error is {stderr:.4f}")
print(f"stop=, on 50 steps    {(stopped.stop_index == 0).mean():.4f}")
print(f"at mesh points only   {(watched.ys.max(axis=1) >= 1).mean():.4f}")
