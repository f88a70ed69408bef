"""Find a hidden lockdown in simulated daily case counts, with the particle filter.

Transmission has two levels and some noise. Only a share of new infections is reported, with a
negative binomial error. The fit is told neither the levels nor the lockdown's dates.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import nbinom
from matplotlib.figure import Figure

import jaxswitch as jsw
from jaxswitch import calibrate

PEOPLE, RECOVERY, REPORTED = 1e6, 0.2, 0.3
FIRST = {"S": PEOPLE - 100, "I": 100.0, "new": 0.0}
TRUTH = {"beta": [0.12, 0.32], "sigma": 0.03, "size": 30.0}  # Regime 0 is the lockdown.
LOCKDOWN, DAYS = (40.0, 75.0), np.arange(1.0, 121)


def spread(y: dict, rate: Any, recovery: float) -> dict:
    infections = rate * y["S"] * y["I"] / PEOPLE
    return {"S": -infections, "I": infections - recovery * y["I"], "new": infections}


def sir(params: dict) -> jsw.SwitchingSDE:
    return jsw.SwitchingSDE(
        drift=lambda t, y, p: spread(y, p["beta"], RECOVERY),
        diffusion=lambda t, y, p: spread(y, p["sigma"], 0.0),
        generator=[[-0.05, 0.05], [0.05, -0.05]],
        params=params,
        noise="scalar",
    )


def reports(t: Any, y: dict, cases: Any, p: dict) -> jax.Array:
    mean = REPORTED * jnp.maximum(y["new"], 1e-3)
    return nbinom.logpmf(cases, p["size"], p["size"] / (p["size"] + mean))


def simulated(seed: int = 0) -> calibrate.Observations:
    chain = jsw.ChainPath(np.array([0.0, *LOCKDOWN]), np.array([1, 0, 1]))
    path = jsw.solve(
        sir(TRUTH), FIRST, DAYS[-1], key=jax.random.key(seed), chain=chain, save_at=DAYS
    )
    mean, size = REPORTED * np.diff(path.ys["new"], prepend=0), TRUTH["size"]
    cases = np.random.default_rng(seed).negative_binomial(size, size / (size + mean))
    return calibrate.Observations(DAYS, cases, names=("day", ["simulated cases"]))


def fitted(data: calibrate.Observations) -> calibrate.Fit:
    return calibrate.fit(
        sir({"beta": [0.2, 0.25], "sigma": 0.1, "size": 5.0}),
        data,
        method="particle",
        observe=reports,
        initial=lambda key, params: FIRST,
        t0=0.0,
        regime0=1,
        reset=["new"],
        constraints=dict.fromkeys(TRUTH, "positive"),
        n_particles=2000,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="epidemic.png")
    out = parser.parse_args().out
    print(fit := fitted(simulated()))
    locked = DAYS[fit.regime_probabilities()[:, 0] > 0.5]
    print(f"In lockdown from day {locked[0]:g} to day {locked[-1]:g}. The truth is {LOCKDOWN}.")

    figure = Figure(figsize=(7, 5), dpi=130, layout="constrained")
    cases, regimes = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    jsw.plot.fit(fit, ax=cases).set_xlabel("")
    jsw.plot.regimes(fit, ax=regimes)
    for ax in (cases, regimes):
        ax.axvspan(*LOCKDOWN, color="0.92", zorder=0)
    cases.set_title("The true lockdown is shaded", loc="right", fontsize="small")
    figure.savefig(out)
