"""How far float32's rounding can move the density that `observe` gives.

It is lost in two ways: a state far from 0 is too coarse for a narrow density, and the density of a
large count is a small difference of huge log-factorials.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

from ...._core.seams import CALLS, RULED
from ...._core.tracing import rebind, uses
from ...._core.trees import Arrays
from ...._core.types import Scalar
from ..._parameters.setup import Setup
from .cloud import Cloud, Particles
from .schedule import Stops

_EPS = float(jnp.finfo(jnp.float32).eps)
_EXACT = 2**20  # A whole number below this is taken for a count, which is not rounded.
_MAGNIFIED = 16  # A smaller nudge would itself be rounded away.


def rounding_errors(cloud: Cloud, best: Particles, stop: Stops) -> Float[Array, " lanes"]:
    """Roughly, of the row's log density at each lane's `best` particle."""

    def error(setup: Setup, particle: Particles, t: Scalar, value: Array) -> Scalar:
        def density(y: Array) -> Scalar:
            return cloud.log_density(setup, particle._replace(y=y), t, value)

        y, traced = particle.y, jax.make_jaxpr(density)(particle.y)
        beside = jnp.where((y == y.round()) & (jnp.abs(y) < _EXACT), y, y * (1 + 4 * _EPS))
        factors = (1 + _MAGNIFIED * _EPS * math.cos(2.4 * i) for i in itertools.count())
        nudged, here = _nudged(traced, [y], factors)[0], density(y)
        errors = jnp.stack([density(beside) - here, (nudged - here) / _MAGNIFIED, _EPS * here])
        return jnp.where(jnp.isfinite(errors), jnp.abs(errors), 0).sum()

    return jnp.where(
        stop.measured, cloud.each(error, stop.own, best, stop.time, stop.value)[:, 0], 0
    )


def _nudged(closed: Any, args: Arrays, factors: Iterator[float]) -> list:
    """A jaxpr's results, if each log-gamma in it is off by the next of the `factors`."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def value(x: Any) -> Any:
        return x.val if isinstance(x, Literal) else known[x]

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, [*map(value, eqn.invars)]
        inner = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
        if name in (*CALLS, *RULED) and uses(inner, "lgamma"):
            outs = _nudged(inner, inputs, factors)
        else:
            outs = [x * next(factors) if name == "lgamma" else x for x in rebind(eqn, *inputs)]
        known.update(zip(eqn.outvars, outs, strict=True))
    return [*map(value, jaxpr.outvars)]
