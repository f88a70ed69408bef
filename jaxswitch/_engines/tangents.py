"""Forward mode in many directions at once, as it serves `jax.grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from .._jax.analysis import ROOTS, uses
from .._jax.equations import CONTROL_FLOW, HIGH_LEVEL, Call, ClosedJaxpr, call_kind, callee, rebind
from .._jax.trees import Arrays, pick, put
from .._schemes.base import StepFunction

_POLES = ("rsqrt", "log", "log2", "log1p", "atan2")


def by_jacobian(directions: int, scheme: StepFunction) -> StepFunction:
    """A scheme whose tangents share the work of one Jacobian.

    A step reads the state and one regime's parameters, which are often fewer than the directions.
    """
    if directions < 3:
        return scheme

    def step(*args: Any) -> Array:
        closed = jax.make_jaxpr(lambda: scheme(*args))()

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


def with_firm_zeros(jaxpr: Jaxpr) -> Jaxpr:
    """The same jaxpr, in which a tangent of 0 stays 0 where a slope is infinite.

    In reverse mode, √y of a clipped or a constant y = 0 does no harm: its infinite cotangent is
    dropped further back. Forwards, 0 × ∞ would spoil the rest of the path.

    But s³ does move at s = 0, only too slowly for its tangent to show, and ∛(s³) must not come out
    level. So in a function that has a root, such a slope is tiny instead of 0.
    """
    has_root = uses(jaxpr, *ROOTS)

    def rewritten(x: Any) -> Any:
        if isinstance(x, tuple) and x and isinstance(x[0], ClosedJaxpr):
            return tuple(map(rewritten, x))
        if isinstance(x, Jaxpr):
            return x.replace(eqns=list(map(equation, x.eqns)))
        return x.replace(jaxpr=rewritten(x.jaxpr)) if isinstance(x, ClosedJaxpr) else x

    def equation(eqn: Any) -> JaxprEqn:
        if call_kind(eqn) is Call.TRANSPARENT or eqn.primitive.name in CONTROL_FLOW:
            eqn = _as_jit(eqn) if eqn.primitive.name == HIGH_LEVEL else eqn
            return eqn.replace(params={name: rewritten(x) for name, x in eqn.params.items()})
        if len(eqn.outvars) != 1 or not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
            return eqn
        never_level = has_root and _can_be_level(eqn)
        return _firm(eqn, never_level) if never_level or _can_be_steep(eqn) else eqn

    return rewritten(jaxpr)


def _as_jit(eqn: JaxprEqn) -> JaxprEqn:
    """A call in a form that holds its program as a parameter, where it can be replaced."""
    return _in_place_of(eqn, jax.jit(jaxpr_as_fun(callee(eqn))))


def _in_place_of(eqn: JaxprEqn, function: Callable) -> JaxprEqn:
    """The one equation that a function traces to, with the arguments and results of `eqn`."""
    (call,) = jax.make_jaxpr(function)(*(x.aval for x in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _can_be_steep(eqn: Any) -> bool:
    """Whether the slope can be infinite where the value is finite, or is used only as a limit."""
    match eqn.primitive.name:
        case "div":
            return not isinstance(eqn.invars[1], Literal)
        case "integer_pow":
            return eqn.params["y"] < 0
        case _ if call_kind(eqn) is Call.CUSTOM_JVP:
            return not any(x.aval.shape for x in (*eqn.invars, *eqn.outvars))
    return eqn.primitive.name in ROOTS + _POLES


def _can_be_level(eqn: Any) -> bool:
    """Whether the slope is 0 at single points."""
    is_square = eqn.primitive.name == "mul" and eqn.invars[0] is eqn.invars[1]
    return is_square or eqn.primitive.name in ("integer_pow", "square", "pow", "cos", "cosh")


def _firm(eqn: Any, never_level: bool) -> JaxprEqn:
    """An equation that acts on each element alone, with its derivative made by `times`."""

    def plain(*args: Array) -> Array:
        return rebind(eqn, *args)[0]

    def rule(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        value, total = firm(*args), 0
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                one = lambda x, i=i: plain(*args[:i], x, *args[i + 1 :])  # noqa: E731
                slope = jax.jvp(one, (args[i],), (jnp.ones_like(args[i]),))[1]
                if never_level and i == 0:  # Adding keeps the second derivative.
                    slope += (slope == 0) * float(jnp.finfo(slope.dtype).tiny) ** 0.5
                total += times(slope, tangent)
        return value, total + jnp.zeros_like(value)

    firm = jax.custom_jvp(plain)
    firm.defjvp(rule, symbolic_zeros=True)
    return _in_place_of(eqn, firm)
