"""Fit (c, a) and the measurement error to a simulated cohort of jackdaws, and forecast one bird."""

import jax
import numpy as np

import jaxswitch as jsw
from jaxswitch import calibrate

n, days, rng = 2000, np.array([5.0, 17.5, 30.0]), np.random.default_rng(0)
truth, first = jsw.models.telomere(c=4.5, a=0.22e-6), jsw.PerPath(rng.uniform(4000, 8000, n))
birds = jsw.simulate(truth, first, 30.0, t0=5.0, save_at=days, key=jax.random.key(0), n_paths=n)
measured = birds.ys + rng.normal(0, 300, (n, len(days)))

# For your own file: calibrate.read_table("birds.csv", value="TL", time="Age", id="Ind")
data = calibrate.Observations(np.tile(days, n), measured.ravel(), np.arange(n).repeat(len(days)))

fit = calibrate.fit(jsw.models.telomere(c=1.0, a=1e-6), data, noise_sd="fit")
print(fit.summary())

ahead = fit.forecast(60.0, id=0, key=jax.random.key(1), n_paths=10_000)
low, high = np.quantile(ahead.y, [0.025, 0.975])
print(f"\nBird 0 measured {measured[0, -1]:.0f} bp on day 30.")
print(f"On day 60 its true length will be {low:.0f} to {high:.0f} bp, with probability 95%.")
