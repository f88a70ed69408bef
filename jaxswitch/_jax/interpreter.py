"""The one interpreter of jaxprs outside the compiler.

It keeps the environment, and leaves the meaning of each equation to a rule. The values may be
arrays, arrays with something attached, or facts about arrays. The last makes it an abstract
interpreter, which is how `analysis` uses it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend.core import JaxprEqn, Literal

from .equations import Program, constants_of, jaxpr_of

V = TypeVar("V")


def interpret(
    program: Program,
    args: Sequence[V],
    rule: Callable[[JaxprEqn, list[V]], Sequence[V]],
    lift: Callable[[Any, Any], V],
    consts: Sequence[V] | None = None,
) -> list[V]:
    """A program's results, if `rule(eqn, its arguments)` gives those of each equation.

    Args:
        program: The jaxpr.
        args: The values of its arguments.
        rule: To enter a call, it interprets `equations.callee(eqn)` in turn.
        lift: From a literal or a constant and its abstract type, the value that stands for it.
        consts: The values of its constants, in place of lifting those that it holds.
    """
    jaxpr = jaxpr_of(program)
    if consts is None:
        pairs = zip(constants_of(program), jaxpr.constvars, strict=True)
        consts = [lift(value, variable.aval) for value, variable in pairs]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(x: Any) -> V:
        return lift(x.val, x.aval) if isinstance(x, Literal) else known[x]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, rule(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


class Tracked(NamedTuple):
    """An array, and whether it depends on the inputs that a caller is following."""

    value: Any
    depends: bool = False


def untracked(value: Any, _aval: Any = None) -> Tracked:
    """`interpret`'s `lift`, for `Tracked` values."""
    return Tracked(value)


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those of an equation's arguments, or a program's results, that are not literals."""
    return [x for x in atoms if not isinstance(x, Literal)]
