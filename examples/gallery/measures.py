"""What the gallery measures on one problem."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from problems import Problem

import jaxswitch as jsw

KEY, RTOL = jax.random.key(0), 1e-3


class Error(NamedTuple):
    """The relative error of the statistic that is furthest out, and its standard error."""

    size: float
    stderr: float

    @classmethod
    def of(cls, values: Any, answer: Any) -> "Error":
        errors = (np.asarray(values, float) / answer - 1).reshape(len(values), -1)
        sizes, stderrs = np.abs(errors.mean(axis=0)), errors.std(axis=0) / len(errors) ** 0.5
        worst = np.argmax(sizes - 2 * stderrs)
        return cls(sizes[worst], stderrs[worst])

    def exceeds(self, limit: float) -> bool:
        return not self.size - 2 * self.stderr <= limit

    def __str__(self) -> str:
        if not np.isfinite(self.size):
            return "fails"
        size = f"{100 * self.size:.2g}" if self.size >= 5e-5 else "0"
        size = f"{100 * self.size:,.0f}" if self.size > 0.99 else size
        return size + (f" ± {100 * self.stderr:.1g}" if self.stderr >= 5e-5 else "")


class Default(NamedTuple):
    error: Error
    steps: float
    warning: str


def sampled(problem: Problem, draw: Callable[[int], Any], steps: float, budget: float) -> Error:
    """The error from enough paths for a standard error of 0.2%, or from `budget` steps."""
    answer = np.asarray(problem.answer(), float)
    if not problem.random:
        return Error.of(draw(1), answer)
    most = budget / steps
    spread = np.max(np.std(np.asarray(draw(int(min(512, most))), float) / answer, axis=0))
    return Error.of(
        draw(int(np.clip(np.nan_to_num(spread / 0.002) ** 2, min(512, most), most))), answer
    )


def by_default(problem: Problem, budget: float) -> Default:
    def run(n: int) -> jsw.Solution:
        options = dict(problem.options, key=KEY, n_paths=n, progress=False)
        return jsw.simulate(problem.model, problem.y0, problem.t1, **options)

    with warnings.catch_warnings(
        record=True, action="always", category=jsw.AccuracyWarning
    ) as said:
        steps = float(run(16 if problem.random else 1).num_steps.mean())
        error = sampled(problem, lambda n: jax.vmap(problem.statistic)(run(n)), steps, budget)
    return Default(error, steps, str(said[-1].message) if said else "")


def at_tolerance(problem: Problem, budget: float) -> float | None:
    """The strong error at t1 over the tolerance, or None if that is refused.

    With noise, the reference is a mesh 8 times finer on the same `BrownianPath`. Paths that end at
    different times are left out, since whether a step touched a barrier is drawn for each alone.
    """
    inputs = problem.model, problem.y0, problem.t1
    options = dict(problem.options, key=jax.random.key(1))
    try:
        mesh = jsw.choose_mesh(*inputs, rtol=RTOL, **dict(options, key=KEY))
    except ValueError:
        return None
    times = np.linspace(0, problem.t1, 4001)[1::2]
    paths = jsw.simulate(
        *inputs, n_paths=500 if problem.random else 1, mesh=mesh, save_at=times, **options
    )
    size = np.sqrt(np.mean(paths.ys**2, axis=(0, 1)))
    if not problem.random:
        return float(np.max(np.abs(paths.y - np.asarray(problem.answer())) / size) / RTOL)

    n = int(np.clip(budget / 1000 / float(paths.num_steps.mean()), 16, 1000))
    shape = np.shape(problem.y0)
    noise = lambda key: jsw.BrownianPath(0, problem.t1, shape, key=key, tol=mesh.h_max / 2**14)  # noqa: E731
    options |= dict(n_paths=n, brownian=jsw.PerPath(jax.vmap(noise)(jax.random.split(KEY, n))))
    finer = jsw.RobustMesh(mesh.h_max / 8, change=mesh.change / 8)
    a, b = (jsw.simulate(*inputs, mesh=each, **options) for each in (mesh, finer))
    absorbed = (np.isfinite(x.absorbed_at).reshape(n, -1).any(axis=1) for x in (a, b))
    alike = (np.abs(a.t - b.t) <= 2 * mesh.h_max) & np.equal(*absorbed)
    return float(np.max(np.sqrt(np.mean((a.y - b.y)[alike] ** 2, axis=0)) / size) / RTOL)
