"""The same method as hand-written Numba loops, each specialised to its model."""

import math
from typing import Any

import numba
import numpy as np
from tasks import Task

compiled = numba.njit(fastmath=True, inline="always")


@compiled
def next_switch(t: float, generator: np.ndarray, regime: int) -> float:
    return t + np.random.exponential(-1 / generator[regime, regime])


@compiled
def next_regime(generator: np.ndarray, regime: int) -> int:
    u, new = -generator[regime, regime] * np.random.random(), regime
    for j in range(len(generator)):
        if j != regime and u >= 0:
            u, new = u - generator[regime, j], j
    return new


@numba.njit(parallel=True, fastmath=True)
def _telomere(n, y0, t1, h_max, k, rho, generator, cs, as_):
    ends, h_min = np.empty(n), h_max / rho
    for i in numba.prange(n):
        t, y, regime = 0.0, y0, 0
        switch = next_switch(t, generator, regime)
        while t < t1:
            c, a = cs[regime], as_[regime]
            t_next = min(t + min(max(h_max / abs(y) ** (1 / k), h_min), h_max), switch, t1)
            h = t_next - t
            w = math.sqrt(h) * np.random.standard_normal()
            known = y + math.sqrt(a * y**3 / 3) * w + a * y * y / 4 * (w * w - h) - c * h
            if h > h_min:
                y = known - h * a * y * y / 2
            else:  # The implicit step is a quadratic.
                y = 2 * known / (1 + math.sqrt(1 + 2 * h * a * known))
            t = t_next
            if t >= switch:
                regime = next_regime(generator, regime)
                switch = next_switch(t, generator, regime)
        ends[i] = y
    return ends


@numba.njit(parallel=True, fastmath=True)
def _lotka_volterra(n, y0, t1, h_max, k, rho, generator, growth, prey, predator, sigma):
    ends, h_min = np.empty((n, 2)), h_max / rho
    for i in numba.prange(n):
        t, x, y, r = 0.0, y0[0], y0[1], 0
        switch = next_switch(t, generator, r)
        while t < t1:
            rule = h_max / (x * x + y * y) ** (0.5 / k)
            t_next = min(t + min(max(rule, h_min), h_max), switch, t1)
            h = t_next - t
            u = sigma[r, 0] * math.sqrt(h) * np.random.standard_normal()
            v = sigma[r, 1] * math.sqrt(h) * np.random.standard_normal()
            known_x = x * (1 + u + (u * u - sigma[r, 0] ** 2 * h) / 2)
            known_y = y * (1 + v + (v * v - sigma[r, 1] ** 2 * h) / 2)
            # One pass is the explicit step. A short step's further passes solve the implicit one.
            for _ in range(1 if h > h_min else 6):
                x, y = (
                    known_x + h * x * (growth[r, 0] + prey[r, 0] * x + predator[r, 0] * y),
                    known_y + h * y * (growth[r, 1] + prey[r, 1] * x + predator[r, 1] * y),
                )
            t = t_next
            if t >= switch:
                r = next_regime(generator, r)
                switch = next_switch(t, generator, r)
        ends[i, 0], ends[i, 1] = x, y
    return ends


@numba.njit(parallel=True, fastmath=True)
def _merton(n, y0, t1, h_max, generator, mus, sigmas, rates, means, sds):
    ends = np.empty(n)
    for i in numba.prange(n):
        t, y, r = 0.0, y0, 0
        switch, jump = next_switch(t, generator, r), np.random.exponential(1 / rates[r])
        while t < t1:
            t_next = min(t + h_max, switch, jump, t1)
            h = t_next - t
            u = sigmas[r] * math.sqrt(h) * np.random.standard_normal()
            y, t = y * (1 + mus[r] * h + u + (u * u - sigmas[r] ** 2 * h) / 2), t_next
            if t >= min(switch, jump):
                if t >= switch:
                    r = next_regime(generator, r)
                    switch = next_switch(t, generator, r)
                else:
                    y *= math.exp(means[r] + sds[r] * np.random.standard_normal())
                jump = t + np.random.exponential(1 / rates[r])
        ends[i] = y
    return ends


@numba.njit(parallel=True, fastmath=True)
def _heston(n, y0, t1, h_max, generator, mus, kappas, thetas, sigmas, rhos):
    """Euler's scheme with full truncation."""
    ends, others = np.empty((n, 2)), np.sqrt(1 - rhos**2)
    for i in numba.prange(n):
        t, price, v, r = 0.0, y0[0], y0[1], 0
        switch = next_switch(t, generator, r)
        while t < t1:
            t_next = min(t + h_max, switch, t1)
            h, kept = t_next - t, max(v, 0.0)
            root, a, b = (
                math.sqrt(kept * h),
                np.random.standard_normal(),
                np.random.standard_normal(),
            )
            price *= 1 + mus[r] * h + root * (rhos[r] * a + others[r] * b)
            v, t = v + kappas[r] * (thetas[r] - kept) * h + sigmas[r] * root * a, t_next
            if t >= switch:
                r = next_regime(generator, r)
                switch = next_switch(t, generator, r)
        ends[i, 0], ends[i, 1] = price, max(v, 0.0)
    return ends


def on_fixed_steps(name: str, task: Task, n: int) -> np.ndarray:
    """A built-in model with two regimes."""
    loop, names = {
        "merton": (_merton, ("mu", "sigma", "rate", "jump_mean", "jump_sd")),
        "heston": (_heston, ("mu", "kappa", "theta", "sigma", "rho")),
    }[name]
    values = [np.broadcast_to(task.model.params[name], 2).copy() for name in names]
    return loop(n, task.y0, task.t1, task.mesh.h_max, np.array(task.model.generator), *values)


def _run(loop: Any, names: tuple[str, ...], task: Task, n: int) -> np.ndarray:
    arrays = map(np.array, (task.model.generator, *(task.model.params[name] for name in names)))
    return loop(n, task.y0, task.t1, task.mesh.h_max, float(task.mesh.k), task.mesh.rho, *arrays)


def telomere(task: Task, n: int) -> np.ndarray:
    return _run(_telomere, ("c", "a"), task, n)


def lotka_volterra(task: Task, n: int) -> np.ndarray:
    return _run(_lotka_volterra, ("growth", "prey", "predator", "sigma"), task, n)
