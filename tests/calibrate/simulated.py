"""Simulated data, made without the package's simulator, and checks that the fitting tests share."""

import functools
from pathlib import Path

import numpy as np
import pytest

import jaxswitch as jsw
from jaxswitch import calibrate

C, A = 4.5, 0.22e-6
TWO_REGIMES = {"c": [4.5, 30.0], "a": [0.05e-6, 0.41e-6], "generator": [[-0.05, 0.05], [0.1, -0.1]]}


def telomere(c, a):
    """One regime, in the form that the command builds, so that all tests share compiled code."""
    return jsw.models.telomere([c], [a])


def shared_file(name):
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return path


def lengths(n, times, seed=0, c=(C,), a=(A,), generator=((0.0,),), first=None, steps=50):
    """Telomeres by small Euler steps, with a row for each bird; and their regimes."""
    rng, (c, a, generator) = np.random.default_rng(seed), map(np.array, (c, a, generator))
    y = rng.uniform(4000, 8000, n) if first is None else rng.normal(*first, n)
    leaving = -np.diag(generator)
    regime = np.zeros(n, int) if len(c) == 1 else 1 * (rng.random(n) < leaving[0] / leaving.sum())
    ys, regimes = [y], [regime]
    for h in np.diff(times) / steps:
        for _ in range(steps):
            noise = np.sqrt(a[regime] * y**3 / 3 * h) * rng.normal(size=n)
            y = y - (c[regime] + a[regime] * y**2 / 2) * h + noise
            regime = regime ^ (rng.random(n) < leaving[regime] * h)
        ys.append(y)
        regimes.append(regime)
    return np.array(ys).T, np.array(regimes).T


def as_cohort(times, values):
    n, visits = values.shape
    return calibrate.Observations(np.tile(times, n), values.ravel(), np.arange(n).repeat(visits))


def jackdaws(seed=0):
    return as_cohort([5.0, 30.0], lengths(2000, [5, 30], seed)[0])


def noisy_jackdaws(seed=0):
    times = [5.0, 17.5, 30.0]
    errors = np.random.default_rng([seed, 1]).normal(0, 300, (2000, 3))
    return as_cohort(times, lengths(2000, times, seed)[0] + errors)


@functools.cache
def jackdaw_fit():
    return calibrate.fit(telomere(10 * C, A / 10), jackdaws())


def switching_series(n=226, seed=0, mu=(-1.0, 1.0), sigma=(0.5, 0.5)):
    """An autoregression whose regime changes with probability 0.1 at each step."""
    rng = np.random.default_rng(seed)
    regime, y = np.cumsum(rng.random(n) < 0.1) % 2, np.zeros(n)
    for i in range(1, n):
        y[i] = 0.7 * y[i - 1] + mu[regime[i]] + sigma[regime[i]] * rng.normal()
    return calibrate.Observations(np.arange(n), y)


def assert_recovers(fit, errors=3, **truth):
    """Each estimate lies within `errors` of its own, finite, standard errors of the truth."""
    assert fit.converged
    for name, value in truth.items():
        assert np.isfinite(fit.stderr[name]).all(), name
        assert (abs(fit.params[name] - value) <= errors * fit.stderr[name]).all(), (name, fit)
