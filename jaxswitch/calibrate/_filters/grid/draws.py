"""A function of a random key, as a function of the quantile of its one draw.

The function's program is run with chosen bits in place of the random ones. So a jump's law can be
integrated by a rule, to the accuracy of a grid, though the model only says how to sample it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.scipy.special import ndtr
from jaxtyping import Array, PRNGKeyArray

from ...._core.tracing import reads, rebind
from ..arrays import Numbers

Sampler = Callable[[PRNGKeyArray], Array]
_REACH, ENDS = 7.0, 4


class Draw(NamedTuple):
    """A sampler may take the first or the last bit for a sign, so those are set apart."""

    z: Numbers  # The normal score of the other bits, as a fraction.
    ends: Numbers  # The two, as a number below `ENDS`.


def trapezoid(count: int) -> tuple[Draw, np.ndarray]:
    """Draws and their weights. For a smooth function the error falls exponentially."""
    z = _REACH * ((2 * np.arange(count) + 1) / count - 1)
    weights = np.exp(-(z**2) / 2)
    return Draw(z, np.arange(count) % float(ENDS)), weights / weights.sum()


def at_draw(sampler: Sampler, draw: Draw) -> Array:
    return _Replay(functools.partial(_bits, draw)).of(sampler, _key())


def count_draws(sampler: Sampler) -> float:
    """It is infinite if a draw is compared with a number, or if the key has a use that `at_draw`
    cannot replace, such as in a loop."""
    replay = _Replay(lambda like: jnp.zeros(like.shape, like.dtype))
    program = jax.make_jaxpr(functools.partial(replay.of, sampler))(_key())
    return np.inf if any(reads(program.jaxpr)) else replay.count


def _key() -> PRNGKeyArray:
    return jax.random.key(0, impl="threefry2x32")


def _bits(draw: Draw, like: Any) -> Array:
    width, ends = 8 * like.dtype.itemsize, draw.ends.astype(like.dtype)
    tail = (ndtr(-jnp.abs(draw.z)) * 2.0**width).astype(like.dtype)
    middle = jnp.where(draw.z > 0, ~tail, tail) >> 2 << 1
    return jnp.broadcast_to(ends << (width - 1) | middle | ends >> 1, like.shape)


class _Replay:
    def __init__(self, bits: Callable[[Any], Array]) -> None:
        self.bits, self.count = bits, 0.0

    def of(self, sampler: Sampler, key: PRNGKeyArray) -> Array:
        program = jax.make_jaxpr(lambda key: sampler(key))(key)
        return jnp.asarray(self._run(program, [key], [True])[0])

    def _run(self, program: Any, args: list, keyed: list[bool]) -> list:
        jaxpr = program.jaxpr
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *args), strict=True))
        value = lambda x: x.val if isinstance(x, Literal) else known[x]  # noqa: E731
        random = set(itertools.compress(jaxpr.invars, keyed))
        for eqn in jaxpr.eqns:
            args = [*map(value, eqn.invars)]
            keyed = [not isinstance(x, Literal) and x in random for x in eqn.invars]
            outs = self._equation(eqn, args, keyed) if any(keyed) else rebind(eqn, *args)
            known.update(zip(eqn.outvars, outs, strict=True))
            random.update(eqn.outvars if any(keyed) else ())
        return [*map(value, jaxpr.outvars)]

    def _equation(self, eqn: Any, args: list, keyed: list[bool]) -> list:
        match eqn.primitive.name:
            case "random_bits":
                self.count += sum(x.aval.size for x in eqn.outvars)
                return [self.bits(x.aval) for x in eqn.outvars]
            case "jit":
                return self._run(eqn.params["jaxpr"], args, keyed)
            case "lt" | "le" | "gt" | "ge" if eqn.invars[0].aval.dtype.kind == "f":
                self.count = np.inf
        return rebind(eqn, *args)
