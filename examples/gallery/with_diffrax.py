"""The gallery's problems in Diffrax, which has no default solver."""

import types
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from measures import KEY, Error, sampled
from problems import Problem


def by_diffrax(problem: Problem, steps: float, budget: float) -> Error | None:
    """It is None for a problem with switching or a barrier.

    Without noise, a fifth-order solver meets `rtol=1e-3, atol=1e-6` in each step, and is told of
    any breaks. With noise, it takes as many fixed steps as jaxswitch took, and a bound is written
    into the coefficients by hand, as full truncation.
    """
    model, y0 = problem.model, jnp.asarray(problem.y0, float)
    if problem.kind in ("switching", "barrier"):
        return None
    params = jax.tree.map(lambda x: x.ravel()[0], model.params)
    lower = -np.inf if model.lower is None else np.array(model.lower)
    clip = lambda y: jnp.clip(y, lower, model.upper)  # noqa: E731
    drift = diffrax.ODETerm(lambda t, y, _: model.drift(t, clip(y), params))
    options: dict[str, Any] = dict(adjoint=diffrax.ForwardMode(), max_steps=10**7, throw=False)

    additive = np.all(model.diffusion(0.0, y0, params) == model.diffusion(0.0, y0 + 0.25, params))

    def diffusion(t: Any, y: Any, _: Any) -> Any:
        g = model.diffusion(t, clip(y), params)
        return lineax.DiagonalLinearOperator(g) if g.ndim == 1 else g

    def with_noise(key: jax.Array) -> diffrax.Solution:
        solver = diffrax.Euler() if model.lower is not None else diffrax.ItoMilstein()
        solver = diffrax.ShARK() if additive else solver
        area = diffrax.SpaceTimeLevyArea if additive else diffrax.BrownianIncrement
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(y0.shape, key, area))
        terms, h = diffrax.MultiTerm(drift, noise), problem.t1 / round(steps)
        return diffrax.diffeqsolve(terms, solver, 0, problem.t1, h, y0, **options)

    def without(_: jax.Array) -> diffrax.Solution:
        solver = diffrax.Kvaerno5() if problem.kind == "stiff" else diffrax.Tsit5()
        options["stepsize_controller"] = diffrax.PIDController(1e-3, 1e-6, jump_ts=model.breaks)
        return diffrax.diffeqsolve(drift, solver, 0, problem.t1, None, y0, **options)

    def value(key: jax.Array) -> jax.Array:
        end = (with_noise if problem.random else without)(key).ys[0]
        return problem.statistic(types.SimpleNamespace(y=clip(end)))

    def draw(n: int) -> jax.Array:
        return jax.lax.map(value, jax.random.split(KEY, n), batch_size=min(n, 512))

    return sampled(problem, draw, steps, budget)
