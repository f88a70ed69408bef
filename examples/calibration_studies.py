"""How far fits can be trusted, on simulated data: `python calibration_studies.py [STUDY ...]`.

`bias` fits very large samples, so that what error remains is that of the likelihood. `coverage`
counts how often 95% intervals hold the truth with one regime, and `profiles` with two. `size`
counts how often the 5% test finds an effect on the switching rates that is not there. `particles`
counts the particle filter's intervals, on counts from a hidden level.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxswitch as jsw
from jaxswitch import calibrate

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", calibrate.FitWarning)
JACKDAW = jsw.models.telomere(4.5, 0.22e-6)
# In a gap of 6 days, the first switches 0.4 times and the others twice.
SLOW = jsw.models.telomere([4.5, 30.0], [0.05e-6, 0.41e-6], [[-0.05, 0.05], [0.1, -0.1]])
FAST = jsw.models.telomere([4.5, 120.0], [0.2e-6, 0.41e-6], [[-0.25, 0.25], [0.5, -0.5]])
BROWNIAN = jsw.SwitchingSDE(
    lambda t, y, p: p["mu"],
    lambda t, y, p: p["sigma"],
    [[-0.5, 0.5], [0.25, -0.25]],
    {"mu": [-0.5, 0.25], "sigma": [0.5, 0.2]},
)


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


def entries(model: jsw.SwitchingSDE, error: float) -> Iterator[tuple[str, tuple, float]]:
    """The name, the index and the true value of each free number."""
    for name, values in (model.params | {"generator": model.generator, "noise_sd": error}).items():
        for at, value in np.ndenumerate(np.asarray(values)):
            if value > 0 or name in model.params:
                yield name, at, value


def bias() -> None:
    print("Relative error ± its standard error, in %")
    for label, model, n, days in (
        ("one regime, a gap of 25 days", JACKDAW, 400_000, [5, 30]),
        ("one regime, a gap of 100 days", JACKDAW, 400_000, [0, 100]),
        ("0.4 switches a gap", SLOW, 10_000, np.arange(0, 61, 6)),
        ("2 switches a gap", FAST, 25_000, np.arange(0, 19, 6)),
    ):
        data = cohort(model, n, days, 0)
        for transition in ("exact", "moments", "euler"):
            fit = calibrate.fit(model, data, transition=transition, starts=1)
            cells = (
                f"{name}{list(at) or ''} {100 * (fit.params[name][at] / truth - 1):+.1f} ± "
                f"{100 * fit.stderr[name][at] / abs(truth):.1f}"
                for name, at, truth in entries(model, 0.0)
            )
            print(f"{label}, {transition}: {', '.join(cells)}", flush=True)


def count(
    truth: jsw.SwitchingSDE,
    n: int,
    days: Any,
    error: float,
    cohorts: int,
    kind: Any,
    **options: Any,
) -> None:
    """Cohorts of `n` birds: the coverage, and the mean error in standard errors."""
    fits, intervals = [], []
    for seed in range(cohorts):
        data, key = cohort(truth, n, days, seed, error), jax.random.key(cohorts + seed)
        noise_sd = "fit" if error else 0.0
        fits.append(calibrate.fit(truth, data, noise_sd=noise_sd, key=key, starts=1, **options))
        intervals.append(fits[-1].interval(method=kind))
    converged = sum(fit.converged for fit in fits)
    print(f"{kind} intervals, days {days}, error {error:g}, {options}: {converged} converged")
    for name, at, value in entries(truth, error):
        held = np.mean([ends[name][0][at] < value < ends[name][1][at] for ends in intervals])
        scores = [(fit.params[name][at] - value) / fit.stderr[name][at] for fit in fits]
        print(f"  {name + str(list(at) or ''):<16} {held:6.1%} {np.mean(scores):+.2f}", flush=True)


def coverage() -> None:
    count(JACKDAW, 2000, [5, 30], 0.0, 100, "wald")
    count(JACKDAW, 2000, [5, 30], 0.0, 100, "wald", method="simulation")
    count(JACKDAW, 2000, [5, 17.5, 30], 300.0, 30, "wald")


def profiles() -> None:
    count(SLOW, 2000, [0, 6, 12, 18], 0.0, 50, "profile")
    count(FAST, 8000, [0, 6, 12, 18], 0.0, 30, "profile")
    count(BROWNIAN, 8000, [0, 6, 12, 18], 0.0, 40, "profile", constraints={"sigma": "positive"})


def size(cohorts: int = 200, n: int = 300) -> None:
    tests, options = [], {"free": ["generator"], "starts": 1}
    for seed in range(cohorts):
        data = cohort(SLOW, n, np.arange(0, 61, 6), seed)
        large = np.random.default_rng([seed, 1]).choice(["large", "small"], n)[data.individual]
        data = calibrate.Observations(
            data.times, data.values, data.ids, covariates={"brood": large}
        )
        plain = calibrate.fit(SLOW, data, **options)
        fit = calibrate.fit(plain.model, data, effects={"generator": ["brood"]}, **options)
        tests.append(calibrate.compare([plain, fit])["p_value"][1])
    print(
        f"The test rejects in {np.sum(np.less(tests, 0.05))} of {np.isfinite(tests).sum()} cohorts"
    )


def particles(series: int = 40, rows: int = 150) -> None:
    truth, times = jsw.models.ou(0.6, -0.3, 0.4), np.arange(rows)
    options = dict(method="particle", initial=(2.0, 0.5), n_particles=500, observe=poisson)
    held, converged = [], 0
    for seed in range(series):
        first = (rng := np.random.default_rng(seed)).normal(2.0, 0.5)
        level = jsw.solve(truth, first, times[-1], key=jax.random.key(seed), save_at=times).ys
        data = calibrate.Observations(times, rng.poisson(np.exp(level)))
        start = jsw.models.ou(1.0, -0.6, 0.7)
        fit = calibrate.fit(start, data, constraints={"sigma": "positive"}, **options)
        held.append([(a <= truth.params[k] <= b).item() for k, (a, b) in fit.interval().items()])
        converged += fit.converged
    print(f"{converged} of {series} converged. {[*fit.params]} held in {np.mean(held, axis=0)}")


def poisson(t: Any, y: Any, count: Any, p: Any) -> Any:
    return jax.scipy.stats.poisson.logpmf(count, jax.numpy.exp(y))


if __name__ == "__main__":
    studies = {x.__name__: x for x in (bias, coverage, profiles, size, particles)}
    for study in sys.argv[1:] or studies:
        studies[study]()
