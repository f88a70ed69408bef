"""Derivatives that no path can give are refused here, before an engine sees them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._core.contexts import lenient
from .._core.lanes import total
from .._core.repairs import has_rough_slopes
from .._core.snapshots import snapshots_in
from .._core.tracing import forbid_derivative, held
from .._core.types import Flag
from .._engines.host import reporter
from .._model.bounds import bounds_of
from .._model.sde import replaced
from .._path.clocks import NO_PATHWISE_DERIVATIVE, NO_RATE_DERIVATIVE
from .._path.outcome import Outcome
from .._path.problem import Problem
from .._path.status import Status

_NO_TIME_DERIVATIVE = (
    "There is no derivative in {name}, because the mesh is held fixed. To differentiate in a "
    "horizon T, solve on [0, 1] with the drift and the rates times T and the diffusion times √T. "
    "Otherwise pass it through jax.lax.stop_gradient."
)
_NO_START_DERIVATIVE = NO_PATHWISE_DERIVATIVE.format(what="regime0's probabilities", other="")
_NO_RULE = (
    "The model makes a callback, which JAX cannot differentiate. Wrap it in jax.custom_jvp or "
    "jax.custom_vjp, with a rule for its derivative."
)


def restricted(problem: Problem) -> Problem:
    """The problem, in which each input is differentiable only if that can be right."""

    def forbid(tree: PyTree, message: str) -> PyTree:
        return jax.tree.map(lambda x: forbid_derivative(x, message), tree)

    if any(has_rough_slopes(x.program.jaxpr) for x in snapshots_in(problem.model)):
        problem = problem.but(**forbid({"model": problem.model, "y0": problem.y0}, _NO_RULE))
    names = {"t0": "t0", "t1": "t1", "save_at": "save_at", "chain": "the chain's times"}
    times = {
        k: forbid(getattr(problem, k), _NO_TIME_DERIVATIVE.format(name=names[k])) for k in names
    }
    model, regime0, rates = problem.model, problem.regime0, problem.model.generator
    if problem.chain is not None or problem.n_regimes == 1:
        regime0, rates = held((regime0, rates))
    elif not problem.scored:
        regime0 = forbid(regime0, _NO_START_DERIVATIVE)
    if model.generator_is_frozen:
        rates = held(rates)
    elif not (problem.scored or callable(rates)):
        rates = forbid(rates, NO_RATE_DERIVATIVE)
    breaks = forbid(model.breaks, _NO_TIME_DERIVATIVE.format(name="breaks"))
    model = replaced(model, generator=rates, breaks=breaks)
    return problem.but(**times, model=model, regime0=regime0, mesh=held(problem.mesh))


def guarded(problem: Problem, outcome: Outcome) -> Outcome:
    """One path's outcome. If it met a barrier, its derivatives raise, or are NaN."""
    bounds, result = bounds_of(problem.model, problem.shape, problem.dtype), outcome.result
    if not problem.stops and not (bounds and bounds.sides("absorb")):
        return outcome
    throw = problem.throw

    @jax.custom_jvp
    def identity(values: PyTree, inputs: list[Array], met: Flag) -> PyTree:
        # Under vmap a value must vary over the same lanes as its tangent, which depends on `met`.
        return jax.tree.map(lambda x: jnp.where(met, x, x), values)

    @lenient()
    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        met, moving = primals[2], [x for x in tangents[1] if not isinstance(x, SymbolicZero)]
        if throw:
            _refuse(total(met) > 0, total(met)[None])
        # Tying every tangent to the inputs' makes even the stopping time's NaN, not a silent 0.
        poison = jnp.where(met, jnp.nan, 0) * sum(x.sum() for x in moving)

        def poisoned(x: Any) -> Array:
            dtype = x.dtype
            known = jnp.zeros(x.shape, dtype) if isinstance(x, SymbolicZero) else x
            return known + poison.astype(dtype)

        return identity(*primals), jax.tree.map(poisoned, tangents[0])

    identity.defjvp(rule, symbolic_zeros=True)
    met = (result.status == Status.STOPPED.value) | (result.absorbed_at < jnp.inf).any()
    # Through the likelihood, the guard also reaches the expectation of a flag.
    floats, rest = eqx.partition(outcome, eqx.is_inexact_array)
    inputs = list(filter(eqx.is_inexact_array, jax.tree.leaves(problem)))
    return eqx.combine(identity(floats, inputs, met), rest)


@reporter
def _refuse(counts: np.ndarray) -> None:
    raise RuntimeError(
        f"There is no pathwise derivative once a path is absorbed or stopped, and {counts[0]} "
        "were: it would leave out how the chance of reaching the barrier changes. Use finite "
        "differences with a common key, or boundary='reflect' or 'clip' if that suits you."
    )
