"""One-sided limits at a discontinuity surface, without the jumps that a user has ruled out.

Those are the ones behind `stop_gradient`, or inside a function that has its own derivative. They
are not counted as discontinuities, but may lie on the same surface as one that is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .discontinuities import has_jumps
from .equations import CUSTOM_DERIVATIVES, Call, Program, call_kind, callee, rebind
from .interpreter import interpret
from .trees import Arrays
from .types import Scalar

NUDGES = -2, -1, 1, 2


def on_both_sides(
    function: Callable[[Scalar], PyTree], gaps: Float[Array, " 4"], kinks: bool
) -> PyTree:
    """Like `vmap`, for small gaps in the ratios of `NUDGES`. Functions that have their own
    derivative keep their `kinks`, if those are wanted."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(gaps[0])
    return jax.tree.structure(shapes).unflatten(_run(closed, [gaps], kinks))


def _run(program: Program, args: Arrays, kinks: bool) -> Arrays:
    """Each value has a first axis, with an entry for each of `NUDGES`."""

    def rule(eqn: Any, args: list[Array]) -> Arrays:
        if (kind := call_kind(eqn)) is Call.TRANSPARENT:
            return _run(callee(eqn), args, kinks)
        if eqn.primitive.name == "stop_gradient":
            args = [_repeated(x[1]) for x in args]
        elif kind in CUSTOM_DERIVATIVES and not kinks and has_jumps(eqn):
            args = [*map(_held_unless_it_jumps, args)]
        return jax.vmap(functools.partial(rebind, eqn), axis_size=len(NUDGES))(*args)

    return interpret(program, args, rule, lambda x, aval: _repeated(jnp.asarray(x, aval.dtype)))


def _repeated(x: Array) -> Array:
    return jnp.broadcast_to(x, (len(NUDGES), *jnp.shape(x)))


def _held_unless_it_jumps(x: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(jnp.abs(x[3] - x[0]) > 1.5 * jnp.abs(x[2] - x[1]), x[1], x)
