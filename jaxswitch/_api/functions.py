"""The functions that a user passes, fixed as they behave at the moment of the call."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._io.solution import Solution, as_solution
from .._jax.traced_functions import TracedFunction, fingerprint, trace_function
from .._model.coefficients import in_regime, noise_shape
from .._model.current import as_it_is_now
from .._random import increments
from .._solver.checks import levy_area_needed
from .._solver.outcome import Result
from .._solver.path import example_result
from .._solver.problem import Problem
from .._util.per_path import one_of
from .._util.structure import Structure

# A user's function of one path.
Functional = Callable[[Solution], PyTree]


def is_built_in(module: Any) -> bool:
    return type(module).__module__.startswith("jaxswitch.")


def with_traced_functions(problem: Problem) -> Problem:
    """The problem, such that equal ones share a compiled program and no others do."""
    t, y = (jax.ShapeDtypeStruct(shape, problem.dtype) for shape in ((), problem.shape))
    regime = jax.ShapeDtypeStruct((), jnp.int32)
    stops = [trace_function("A stop condition", stop, t, y, regime) for stop in problem.stops]
    problem = problem.but(model=as_it_is_now(problem.model, y), stops=stops)
    own = [
        name for name in ("mesh", "scheme", "backstop") if not is_built_in(getattr(problem, name))
    ]
    methods = tuple(_method(problem, name, t, y) for name in own)
    if None not in methods:
        return problem.but(methods=methods)
    if problem.engine == "native":
        raise ValueError(
            "engine='native' cannot run a mesh or a scheme that closes over a traced value. Make "
            "that value one of its fields, or use engine='xla'."
        )
    return problem.but(methods=(object(),), engine="xla")


class _OfResults(eqx.Module):
    function: Callable
    structure: Structure = eqx.field(static=True)

    def __call__(self, result: Result) -> Any:
        return self.function(as_solution(result, self.structure))


def of_a_path(name: str, function: Callable, problem: Problem) -> TracedFunction:
    """From a function of one of the problem's `Solution`s, one of its `Result`."""
    return trace_function(name, _OfResults(function, problem.structure), example_result(problem))


def _method(problem: Problem, name: str, t: Any, y: Any) -> Hashable | None:
    """What a user's own mesh or scheme computes."""

    def use(problem: Problem, t: Any, y: Any) -> Any:
        sde = in_regime(problem.model, jnp.int32(0))
        if name == "mesh":
            return problem.mesh._for_span(t).propose(sde, t, y)
        shape, seed = noise_shape(problem.model, y), (jnp.uint32(0), jnp.uint32(0))
        unit = increments.unit(seed, (0, 0), shape, levy_area_needed(problem, y, shape))
        return getattr(problem, name).step(sde, t, y, increments.stretch(unit, t))

    first = one_of(problem.but(y0=None, chain=None, brownian=None))
    return fingerprint(f"The {name}", use, first, t, y)
