"""A function's values on both sides of a seam, without the jumps that a user has ruled out.

Those are the ones behind `stop_gradient`, or inside a function that has its own derivative. They
are no seams themselves, but may lie on the same surface as one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float, PyTree

from .seams import CALLS, RULED, has_jumps
from .tracing import rebind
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


def _run(closed: Any, args: Arrays, kinks: bool) -> Arrays:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    names = *jaxpr.constvars, *jaxpr.invars
    known = dict(zip(names, [*map(_repeated, consts), *args], strict=True))

    def value(x: Any) -> Array:
        dtype = x.aval.dtype
        return _repeated(jnp.asarray(x.val, dtype)) if isinstance(x, Literal) else known[x]

    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, [*map(value, eqn.invars)]
        if name == "stop_gradient":
            args = [_repeated(x[1]) for x in args]
        elif name in RULED and not kinks and has_jumps(eqn):
            args = [*map(_held_unless_it_jumps, args)]
        if name in CALLS:
            outs = _run(eqn.params.get("jaxpr", eqn.params.get("call_jaxpr")), args, kinks)
        else:
            outs = jax.vmap(functools.partial(rebind, eqn), axis_size=len(NUDGES))(*args)
        known.update(zip(eqn.outvars, outs, strict=True))
    return [*map(value, jaxpr.outvars)]


def _repeated(x: Array) -> Array:
    return jnp.broadcast_to(x, (len(NUDGES), *jnp.shape(x)))


def _held_unless_it_jumps(x: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(jnp.abs(x[3] - x[0]) > 1.5 * jnp.abs(x[2] - x[1]), x[1], x)
