"""A function of a random key, as a function of the quantile of its one draw.

The function's program is run with chosen bits in place of the random ones. So a jump's law can be
integrated by a rule, to the accuracy of a grid, though the model only says how to sample it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.scipy.special import ndtr
from jaxtyping import Array, PRNGKeyArray

from ...._core.tracing import reads, rebind, uses
from ..arrays import Numbers

Sampler = Callable[[PRNGKeyArray], Array]
_REACH = 7.0


class Draw(NamedTuple):
    z: Numbers  # The normal score of the bits, as a fraction.
    odd: Numbers  # The last bit, 0 or 1, which some samplers take for a sign.


def trapezoid(count: int) -> tuple[Draw, np.ndarray]:
    """Draws and their weights. For a smooth function the error falls exponentially."""
    z = _REACH * ((2 * np.arange(count) + 1) / count - 1)
    weights = np.exp(-(z**2) / 2)
    return Draw(z, np.arange(count) % 2.0), weights / weights.sum()


def at_draw(sampler: Sampler, draw: Draw) -> Array:
    return _replayed(sampler, _key(), functools.partial(_bits, draw))


def count_draws(sampler: Sampler) -> float:
    """It is infinite if the key has a use that `at_draw` cannot replace, such as in a loop."""
    sizes = []

    def counted(like: Any) -> Array:
        sizes.append(like.size)
        return jnp.zeros(like.shape, like.dtype)

    program = jax.make_jaxpr(lambda key: _replayed(sampler, key, counted))(_key())
    return np.inf if any(reads(program.jaxpr)) else sum(sizes)


def _key() -> PRNGKeyArray:
    return jax.random.key(0, impl="threefry2x32")


def _bits(draw: Draw, like: Any) -> Array:
    tail = (ndtr(-jnp.abs(draw.z)) * 2.0 ** (8 * like.dtype.itemsize)).astype(like.dtype)
    word = jnp.where(draw.z > 0, ~tail, tail) >> 1 << 1 | draw.odd.astype(like.dtype)
    return jnp.broadcast_to(word, like.shape)


def _replayed(sampler: Sampler, key: PRNGKeyArray, bits: Callable[[Any], Array]) -> Array:
    def run(program: Any, args: list) -> list:
        jaxpr = program.jaxpr
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *args), strict=True))
        value = lambda x: x.val if isinstance(x, Literal) else known[x]  # noqa: E731
        for eqn in jaxpr.eqns:
            name, args = eqn.primitive.name, [*map(value, eqn.invars)]
            if name == "random_bits":
                outs = [bits(eqn.outvars[0].aval)]
            elif name == "jit" and uses(eqn.params["jaxpr"], "random_bits"):
                outs = run(eqn.params["jaxpr"], args)
            else:
                outs = rebind(eqn, *args)
            known.update(zip(eqn.outvars, outs, strict=True))
        return [*map(value, jaxpr.outvars)]

    return jnp.asarray(run(jax.make_jaxpr(lambda key: sampler(key))(key), [key])[0])
