"""Forward mode in many directions at once, as it serves `jax.grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from ..._core.trees import Arrays, pick, put
from ..._schemes.base import Stepper

# These can have an infinite slope where their value is finite, or is used only as a limit.
_STEEP = {"sqrt", "rsqrt", "cbrt", "pow", "log", "log2", "log1p", "asin", "acos", "acosh"}


def by_jacobian(directions: int, stepper: Stepper) -> Stepper:
    """A scheme whose tangents share the work of one Jacobian.

    A step reads the state and one regime's parameters, which are often fewer than the directions.
    """
    if directions < 3:
        return stepper

    def step(*args: Any) -> Array:
        closed = jax.make_jaxpr(lambda: stepper(*args))()

        def plain(*consts: Array) -> Array:
            return jax.core.eval_jaxpr(closed.jaxpr, consts)[0]

        def rule(consts: Arrays, tangents: Arrays) -> tuple[Array, Array]:
            moving = [not isinstance(x, SymbolicZero) for x in tangents]
            if 0 < sum(x.size for x in pick(consts, moving)) < directions:
                return plain(*consts), _through_jacobian(plain, consts, tangents, moving)
            some = lambda *some: plain(*put(consts, moving, some))  # noqa: E731
            return jax.jvp(some, pick(consts, moving), pick(tangents, moving))

        shared = jax.custom_jvp(plain)
        shared.defjvp(rule, symbolic_zeros=True)
        return shared(*closed.consts)

    return step


def _through_jacobian(
    function: Callable, args: Arrays, tangents: Arrays, moving: list[bool]
) -> Array:
    places = [i for i, moves in enumerate(moving) if moves]
    blocks = [jax.jacfwd(function, i)(*args) for i in places]

    def product(multiply: Callable[[Array, Array], Array]) -> Array:
        terms = [multiply(block, tangents[i]) for block, i in zip(blocks, places, strict=True)]
        axes = [tuple(range(-tangents[i].ndim, 0)) for i in places]
        return functools.reduce(jnp.add, map(jnp.sum, terms, axes)).astype(terms[0].dtype)

    steep = ~jnp.isfinite(sum(block.sum() for block in blocks))
    usual = product(jnp.multiply)
    return lax.cond(steep, lambda: product(times), lambda: usual)


def times(slope: Array, tangent: Array) -> Array:
    """What does not move stays still, however steep the slope."""
    return jnp.where((tangent == 0) & ~jnp.isfinite(slope), 0, slope) * tangent


def with_firm_zeros(program: Any) -> Any:
    """The same jaxpr, in which a tangent of 0 stays 0 where a slope is infinite.

    In reverse mode, √y of a clipped or a constant y = 0 does no harm: its infinite cotangent is
    dropped further back. Forwards, 0 × ∞ would spoil the rest of the path.
    """
    if isinstance(program, tuple) and program and isinstance(program[0], ClosedJaxpr):
        return tuple(map(with_firm_zeros, program))
    if isinstance(program, Jaxpr):
        return program.replace(eqns=list(map(_firm, program.eqns)))
    if isinstance(program, ClosedJaxpr):
        return program.replace(jaxpr=with_firm_zeros(program.jaxpr))
    return program


def _firm(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name in ("jit", "cond", "scan", "while"):
        return eqn.replace(params={name: with_firm_zeros(x) for name, x in eqn.params.items()})
    if eqn.primitive.name not in _STEEP:
        return eqn

    def plain(*args: Array) -> Array:
        return eqn.primitive.bind(*args, **eqn.params)

    def rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        value, total = firm(*args), 0
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                one = lambda x, i=i: plain(*args[:i], x, *args[i + 1 :])  # noqa: E731
                total += times(jax.jvp(one, (args[i],), (jnp.ones_like(args[i]),))[1], tangent)
        return value, total + jnp.zeros_like(value)

    firm = jax.custom_jvp(plain)
    firm.defjvp(rule, symbolic_zeros=True)
    (call,) = jax.make_jaxpr(firm)(*(x.aval for x in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
