"""Answers that owe nothing to jaxswitch: closed forms, quadrature and SciPy's ODE solvers."""

from collections.abc import Callable

import numpy as np
from scipy import integrate, linalg, stats


def ode(drift: Callable, y0: list, t1: float, method: str = "DOP853") -> np.ndarray:
    """The end of a path without noise."""
    flow = lambda t, y: drift(t, y, np)  # noqa: E731
    return integrate.solve_ivp(flow, (0, t1), y0, method, rtol=1e-11, atol=1e-14).y[:, -1]


def stationary(drift: Callable, variance: Callable, low: float, high: float) -> np.ndarray:
    """The first two moments of a scalar diffusion's stationary law, by quadrature."""
    x = np.linspace(low, high, 400_001)
    log = integrate.cumulative_trapezoid(2 * drift(x) / variance(x), x, initial=0)
    weights = np.exp(log - log.max()) / variance(x)
    return np.array([weights @ x, weights @ x**2]) / weights.sum()


def cir(kappa: float, theta: float, sigma: float, x0: float, t1: float) -> np.ndarray:
    """The first two moments of a Cox–Ingersoll–Ross process."""
    decay = np.exp(-kappa * t1)
    mean = theta + (x0 - theta) * decay
    variance = sigma**2 / kappa * (1 - decay) * (x0 * decay + theta * (1 - decay) / 2)
    return np.array([mean, variance + mean**2])


def heston_call(kappa: float, theta: float, sigma: float, rho: float) -> float:
    """At the money on a price of 100, for one year, with v₀ = θ and no interest (Lewis, 2001)."""

    def integrand(u: float) -> float:
        b = kappa - sigma * rho * (1j * u + 0.5)
        d = np.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        level = kappa * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        slope = (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(theta * (level + slope) / sigma**2).real / (u**2 + 0.25)

    return 100 * (1 - integrate.quad(integrand, 0, np.inf, limit=500)[0] / np.pi)


def switching_gbm(mu: list, sigma: list, generator: list, t1: float) -> np.ndarray:
    """The first two moments, from 1 in regime 0."""
    growth = lambda p: np.diag(p * np.array(mu) + p * (p - 1) * np.square(sigma) / 2)  # noqa: E731
    return np.array([linalg.expm(t1 * (generator + growth(p)))[0].sum() for p in (1, 2)])


def linear(matrix: list, noise: list, y0: list, t1: float) -> np.ndarray:
    """The second moments of `dY = A Y dt + diag(noise) dW`."""
    a = np.array(matrix, float)
    flow, limit = linalg.expm(t1 * a), linalg.solve_continuous_lyapunov(a, -(np.diag(noise) ** 2))
    return (flow @ y0) ** 2 + np.diag(limit - flow @ limit @ flow.T)


def telegraph(on: float, off: float) -> np.ndarray:
    """The first two stationary moments of a gene's product, which decays at rate 1."""
    return np.array([stats.beta.moment(k, on, off) for k in (1, 2)])


def extinction(x: float, mu: float, sigma: float, t1: float) -> float:
    """The chance that Brownian motion with drift reaches 0."""
    below, above = stats.norm.cdf(np.array([-x - mu * t1, -x + mu * t1]) / (sigma * t1**0.5))
    return below + np.exp(-2 * mu * x / sigma**2) * above


def lorenz_height(drift: Callable, noise: float, t1: float) -> float:
    """The mean of z in the Lorenz system with a little noise, by Strang splitting with RK4."""
    rng, h = np.random.default_rng(0), 0.005
    y = np.ones((3, 20_000))
    for _ in range(round(t1 / h)):
        y += noise * (h / 2) ** 0.5 * rng.standard_normal(y.shape)
        a = drift(0, y, np)
        b = drift(0, y + h / 2 * a, np)
        c = drift(0, y + h / 2 * b, np)
        y += h / 6 * (a + 2 * b + 2 * c + drift(0, y + h * c, np))
        y += noise * (h / 2) ** 0.5 * rng.standard_normal(y.shape)
    return y[2].mean()
