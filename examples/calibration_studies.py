"""How far fits can be trusted, on simulated data: `python calibration_studies.py [coverage|bias]`.

`coverage` counts how often 95% intervals hold the truth. `bias` fits very large samples, so that
what error remains is that of the likelihood's normal approximation.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxswitch as jsw
from jaxswitch import calibrate

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", calibrate.FitWarning)
JACKDAW = jsw.models.telomere(4.5, 0.22e-6)
SWITCHING = jsw.models.telomere([4.5, 30.0], [0.05e-6, 0.41e-6], [[-0.05, 0.05], [0.1, -0.1]])


def cohort(
    model: jsw.SwitchingSDE, n: int, days: Any, seed: int, error: float = 0.0
) -> calibrate.Observations:
    rng, days = np.random.default_rng(seed), np.asarray(days, float)
    first = jsw.PerPath(rng.uniform(4000, 8000, n))
    options: dict[str, Any] = dict(t0=days[0], save_at=days, regime0="stationary", n_paths=n)
    lengths = jsw.simulate(model, first, days[-1], key=jax.random.key(seed), **options).ys
    measured = np.asarray(lengths) + rng.normal(0, error, (n, len(days)))
    return calibrate.Observations(
        np.tile(days, n), measured.ravel(), np.arange(n).repeat(len(days))
    )


def coverage() -> None:
    print("Cohorts of 2,000 birds: coverage (by batch of 200), and mean error in standard errors")
    start = jsw.models.telomere(45.0, 0.22e-7)
    for method, days, error, cohorts in (
        ("likelihood", [5, 30], 0.0, 1000),
        ("likelihood", [5, 17.5, 30], 300.0, 200),
        ("simulation", [5, 30], 0.0, 200),
    ):
        fits = []
        for seed in range(cohorts):
            options: dict[str, Any] = dict(method=method, noise_sd="fit" if error else 0.0)
            data, key = cohort(JACKDAW, 2000, days, seed, error), jax.random.key(cohorts + seed)
            fits.append(calibrate.fit(start, data, key=key, **options))
        print(f"{method}, days {days}, error {error:g}: {sum(f.converged for f in fits)} converged")
        for name, truth in (JACKDAW.params | ({"noise_sd": error} if error else {})).items():
            low, high = np.array([fit.interval()[name] for fit in fits]).T
            scores = [(fit.params[name] - truth) / fit.stderr[name] for fit in fits]
            covered = np.asarray((low < truth) & (truth < high)).reshape(-1, 200).sum(axis=1) / 2
            print(
                f"  {name:<8} {covered.mean():5.1f}% {covered}  {np.mean(scores):+.2f}", flush=True
            )


def bias() -> None:
    print("Relative error ± its standard error, in %")
    for label, model, n, days, error, transition in (
        ("one regime, a gap of 25 days", JACKDAW, 400_000, [5, 30], 0, "moments"),
        ("the same by Euler", JACKDAW, 400_000, [5, 30], 0, "euler"),
        ("one regime, a gap of 100 days", JACKDAW, 400_000, [0, 100], 0, "moments"),
        ("the same by Euler", JACKDAW, 400_000, [0, 100], 0, "euler"),
        ("one regime, error of 300 bp", JACKDAW, 200_000, [5, 17.5, 30], 300, "moments"),
        ("two regimes, gaps of 2 days", SWITCHING, 10_000, np.arange(0, 21, 2), 0, "moments"),
        ("the same by Euler", SWITCHING, 10_000, np.arange(0, 21, 2), 0, "euler"),
        ("two regimes, gaps of 6 days", SWITCHING, 10_000, np.arange(0, 61, 6), 0, "moments"),
        ("the same by Euler", SWITCHING, 10_000, np.arange(0, 61, 6), 0, "euler"),
    ):
        options: dict[str, Any] = dict(transition=transition, noise_sd="fit" if error else 0.0)
        fit = calibrate.fit(model, cohort(model, n, days, 0, error), starts=1, **options)
        truths, cells = model.params | {"generator": model.generator}, []
        for name in (name for name in truths if name in fit.params):
            pick = ([0, 1], [1, 0]) if name == "generator" else ...
            parts = (fit.params[name], fit.stderr[name], np.asarray(truths[name]))
            for x, spread, truth in zip(*(np.ravel(part[pick]) for part in parts), strict=True):
                cells.append(f"{name} {100 * (x / truth - 1):+.1f} ± {100 * spread / truth:.1f}")
        print(f"{label}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("coverage", "bias"):
        {"coverage": coverage, "bias": bias}[study]()
