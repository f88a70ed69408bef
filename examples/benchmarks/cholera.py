"""King, Ionides, Pascual and Bouma's model of cholera in Dhaka (Nature 454:877, 2008).

The state is (S, I, R₁, R₂, R₃, the month's deaths), and time is in years.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxswitch as jsw

PUBLISHED = {
    "recovery": 20.8,
    "fatality": 0.06,
    "waning": 57.3,
    "sigma": 3.13,
    "tau": 0.23,
    "trend": -0.00498,
    "contact": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
POSITIVE = dict.fromkeys(["recovery", "fatality", "waning", "sigma", "tau"], "positive")
START, STEP, DEATH = 1891.0, 1 / 240, 0.02
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])


def cholera(
    times: np.ndarray, covariates: np.ndarray, params: dict
) -> tuple[jsw.SwitchingSDE, dict]:
    """The model, and the filter's options. The `covariates` at these `times` are the trend, the
    population's growth and its size, and six seasonal splines."""
    steps = np.arange(START, times[-1], STEP)
    table = np.stack([np.interp(steps, times, x) for x in covariates.T], axis=1)
    table = jnp.asarray(table)

    def now(t):
        row = table.at[((t - START) / STEP + 0.5).astype(jnp.int32)].get(mode="clip")
        return row[0], row[1], row[2], row[3:]

    def drift(t, y, p):
        (trend, growth, size, season), (s, i, r1, r2, r3, _) = now(t), y
        contact = jnp.exp(season @ p["contact"] + p["trend"] * trend)
        infections = (jnp.exp(season @ p["reservoir"]) + contact * i / size) * s
        leaving = p["waning"] + DEATH
        return jnp.stack(
            [
                growth + DEATH * (size - s) + p["waning"] * r3 - infections,
                infections - (p["recovery"] + p["fatality"] + DEATH) * i,
                p["recovery"] * i - leaving * r1,
                p["waning"] * r1 - leaving * r2,
                p["waning"] * r2 - leaving * r3,
                p["fatality"] * i,
            ]
        )

    def diffusion(t, y, p):
        return p["sigma"] * y[1] / now(t)[2] * y[0] * jnp.array([-1.0, 1, 0, 0, 0, 0])

    def observe(t, y, deaths, p):
        return norm.logpdf(deaths, y[5], p["tau"] * y[5] + 1e-18)

    params = {name: jsw.Shared(x) for name, x in params.items()}
    model = jsw.SwitchingSDE(drift, diffusion, [[0.0]], params, noise="scalar")
    first = table[0, 2] * SHARES / SHARES.sum()
    options = dict(
        method="particle", observe=observe, initial=lambda key, p: first, t0=START, reset=[5]
    )
    return model, options | dict(mesh=jsw.FixedMesh(STEP), scheme=jsw.EulerMaruyama())
