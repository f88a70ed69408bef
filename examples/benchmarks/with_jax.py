"""The telomere task as people write it in JAX today: a plain loop, or Diffrax."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from tasks import Task, telomere_diffusion, telomere_drift


def plain_loop(task: Task, key: jax.Array) -> jax.Array:
    """One path of the same method, with a key split and a `cond` at every step."""
    generator, mesh = task.model.generator, task.mesh
    h_min, rates = mesh.h_max / mesh.rho, generator - jnp.diag(jnp.diag(generator))

    def holding(key: jax.Array, regime: Any) -> jax.Array:
        return jax.random.exponential(key) / -generator[regime, regime]

    def step(state: tuple) -> tuple:
        t, y, regime, switch, key = state
        key, for_noise, for_regime, for_holding = jax.random.split(key, 4)
        c, a = task.model.params["c"][regime], task.model.params["a"][regime]
        rule = jnp.clip(mesh.h_max / jnp.abs(y) ** (1 / mesh.k), h_min, mesh.h_max)
        t_next = jnp.minimum(t + rule, jnp.minimum(switch, task.t1))
        h = t_next - t
        w = jnp.sqrt(h) * jax.random.normal(for_noise)
        known = y + jnp.sqrt(a * y**3 / 3) * w + a * y**2 / 4 * (w**2 - h) - c * h
        y = lax.cond(
            h > h_min,
            lambda: known - h * a * y**2 / 2,
            lambda: 2 * known / (1 + jnp.sqrt(1 + 2 * h * a * known)),
        )

        def switched() -> tuple:
            sums = jnp.cumsum(rates[regime])
            new = jnp.sum(sums < jax.random.uniform(for_regime) * sums[-1])
            return new, t_next + holding(for_holding, new)

        return t_next, y, *lax.cond(t_next >= switch, switched, lambda: (regime, switch)), key

    key, first = jax.random.split(key)
    return lax.while_loop(
        lambda s: s[0] < task.t1, step, (0.0, task.y0, 0, holding(first, 0), key)
    )[1]


def milstein(task: Task, params: Any, steps: int, noise: Any, adjoint: Any) -> jax.Array:
    """One path of Diffrax's fixed-step Milstein, which stays in one regime."""
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(telomere_drift), diffrax.ControlTerm(telomere_diffusion, noise)
    )
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.ItoMilstein(),
        0.0,
        task.t1,
        task.t1 / steps,
        task.y0,
        params,
        adjoint=adjoint,
        max_steps=steps + 1,
        throw=False,
    )
    return solution.ys[0]


def fastest_milstein(task: Task, steps: int, key: jax.Array) -> jax.Array:
    params = jax.tree.map(lambda x: x[0], task.model.params)
    noise = diffrax.UnsafeBrownianPath((), key)
    return milstein(task, params, steps, noise, diffrax.ForwardMode())
