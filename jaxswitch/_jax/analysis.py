"""What can be told of a program without running it: what it uses, its size, and its degree."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from .equations import Call, Program, all_equations, call_kind, callee, jaxpr_of, subprograms
from .interpreter import interpret

V = TypeVar("V")

# The functions whose slope is infinite at a point where their value is finite.
ROOTS = "sqrt", "cbrt", "pow", "asin", "acos", "acosh"
_POLYNOMIAL = (
    *("add", "sub", "neg", "mul", "integer_pow", "square", "sqrt", "dot_general", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "dynamic_slice", "reshape"),
    *("slice", "squeeze", "stack", "transpose", "unstack"),
)


def has_equation(program: Program, test: Callable[[JaxprEqn], Any]) -> bool:
    """Whether a program, or one that it holds, has an equation that passes the test."""
    return any(map(test, all_equations(program)))


def uses(program: Program, *kinds: str | Call) -> bool:
    """Whether a program, or one that it holds, has any of these primitives or kinds of call."""
    return has_equation(program, lambda x: x.primitive.name in kinds or call_kind(x) in kinds)


def reads(jaxpr: Program) -> list[bool]:
    """Which of a jaxpr's arguments its results are computed from."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def without_dead_code(jaxpr: Program) -> Program:
    """A jaxpr with the same arguments, and only the equations that its results need."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def depends_on(function: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether `function` computes its result from its argument at all."""
    return any(reads(jax.make_jaxpr(function)(x).jaxpr))


def length_of(program: Program) -> float:
    """The equations in a program and in those that it holds. A loop counts as endless."""
    eqns = jaxpr_of(program).eqns
    if any(eqn.primitive.name in ("while", "scan") for eqn in eqns):
        return math.inf
    return max(1, len(eqns) + sum(length_of(x) for eqn in eqns for x in subprograms(eqn)))


def values_in(program: Program) -> int:
    """How many numbers a program computes from its arguments, and not from constants alone."""
    count = 0

    def rule(eqn: JaxprEqn, varying: list[bool]) -> list[bool]:
        nonlocal count
        count += any(varying) * sum(x.aval.size for x in eqn.outvars)  # pyright: ignore
        count += sum(map(values_in, subprograms(eqn)))
        return [any(varying)] * len(eqn.outvars)

    abstractly(program, [True] * len(jaxpr_of(program).invars), rule, False)
    return count


def abstractly(
    program: Program,
    args: Sequence[V],
    rule: Callable[[JaxprEqn, list[V]], Sequence[V]],
    constant: V,
) -> list[V]:
    """`interpret` for facts about arrays, where one fact holds of every constant and literal."""
    consts = [constant] * len(jaxpr_of(program).constvars)
    return interpret(program, args, rule, lambda *_: constant, consts)


def is_polynomial(program: Program, varying: Sequence[bool]) -> bool:
    """Whether a program only adds, multiplies and takes square roots of what is `varying`."""
    found = True

    def rule(eqn: JaxprEqn, flags: list[bool]) -> list[bool]:
        nonlocal found
        if any(flags) and call_kind(eqn) is Call.TRANSPARENT:
            found &= is_polynomial(callee(eqn), flags)
        elif eqn.primitive.name == "div":
            found &= not flags[1]
        elif any(flags):
            found &= eqn.primitive.name in _POLYNOMIAL and eqn.params.get("y", 0) >= 0
        return [any(flags)] * len(eqn.outvars)

    abstractly(program, varying, rule, False)
    return found


class _Form(enum.Enum):
    CONSTANT = enum.auto()
    SQUARE = enum.auto()  # A multiple of a power of at least 2, whose square root is Lipschitz.
    OTHER = enum.auto()


def has_steep_root(program: Program, varying: Sequence[bool]) -> bool:
    """Whether a program takes a root of what is `varying`, other than √ of a scaled square."""
    found = False

    def rule(eqn: JaxprEqn, forms: list[_Form]) -> list[_Form]:
        nonlocal found
        name, moving = eqn.primitive.name, [x for x in forms if x is not _Form.CONSTANT]
        if not moving:
            return [_Form.CONSTANT] * len(eqn.outvars)
        found |= name in ROOTS and not (name == "sqrt" and forms[0] is _Form.SQUARE)
        found |= any(uses(inner, *ROOTS) for inner in subprograms(eqn))
        scales = name == "mul" or name == "div" and forms[1] is _Form.CONSTANT
        is_power = name == "square" or name == "integer_pow" and eqn.params["y"] > 1
        is_square = is_power or scales and _Form.OTHER not in moving
        return [_Form.SQUARE if is_square else _Form.OTHER] * len(eqn.outvars)

    abstractly(
        program, [_Form.OTHER if x else _Form.CONSTANT for x in varying], rule, _Form.CONSTANT
    )
    return found
