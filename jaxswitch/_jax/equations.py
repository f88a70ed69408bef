"""What an equation of a jaxpr is: whether it is a call, and which programs it holds.

JAX spells a call in several ways, and changes them between versions. The newer way is one
*high-level* primitive, whose parameter is an object that can expand itself into other primitives.
This module is the only one that knows those spellings, so all readers of jaxprs agree.
"""

import enum
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.extend.core as jex
from jax.extend.core import JaxprEqn

ClosedJaxpr = jex.ClosedJaxpr  # pyright: ignore  # In later versions it is only an alias of Jaxpr.
Program: TypeAlias = Any  # A jaxpr, with or without the values of its constants.

CALLBACKS = "pure_callback", "io_callback"
CONTROL_FLOW = "cond", "scan", "while"
HIGH_LEVEL = "call_hi_primitive"


class Call(enum.Enum):
    """The kinds of equation whose results are those of one program, its `callee`."""

    TRANSPARENT = enum.auto()  # Such as `jit` and `checkpoint`. Its callee can take its place.
    CUSTOM_JVP = enum.auto()  # Its derivative is a rule of the user's, and not its callee's.
    CUSTOM_VJP = enum.auto()
    DEFINED = enum.auto()  # Such as `searchsorted`. JAX has rules of its own for transforming it.


CUSTOM_DERIVATIVES = Call.CUSTOM_JVP, Call.CUSTOM_VJP
_BY_PRIMITIVE = {
    **dict.fromkeys(("jit", "closed_call", "eval_jaxpr", "remat2"), Call.TRANSPARENT),
    "custom_jvp_call": Call.CUSTOM_JVP,
    "custom_vjp_call": Call.CUSTOM_VJP,
    "custom_vmap_call": Call.DEFINED,
}
_BY_CLASS = {
    "RematTraced": Call.TRANSPARENT,
    "CustomJVPTraced": Call.CUSTOM_JVP,
    "CustomVJPTraced": Call.CUSTOM_VJP,
}
CALL_PRIMITIVES = *_BY_PRIMITIVE, HIGH_LEVEL


def call_kind(eqn: JaxprEqn) -> Call | None:
    """The kind of call that an equation is, or None if it is not one."""
    if eqn.primitive.name == HIGH_LEVEL:
        return _BY_CLASS.get(type(eqn.params["_prim"]).__name__, Call.DEFINED)
    return _BY_PRIMITIVE.get(eqn.primitive.name)


def callee(eqn: JaxprEqn) -> Program:
    """The program that a call runs on the equation's own arguments."""
    if eqn.primitive.name != HIGH_LEVEL:
        (program,) = (eqn.params[x] for x in ("jaxpr", "call_jaxpr", "call") if x in eqn.params)
        return program
    operation = eqn.params["_prim"]
    if "_jaxswitch_expansion" not in vars(operation):  # Kept there, it lives as long as it is used.
        with eqn.ctx.manager:
            expand = lambda *args: operation.expand(*operation.in_tree.unflatten(args))  # noqa: E731
            operation._jaxswitch_expansion = jax.make_jaxpr(expand)(*(x.aval for x in eqn.invars))
    return operation._jaxswitch_expansion


def parameters(eqn: JaxprEqn) -> dict[str, Any]:
    """An equation's parameters. A high-level primitive's are those of the object that it holds."""
    return eqn.params["_prim"].params if eqn.primitive.name == HIGH_LEVEL else eqn.params


def subprograms(eqn: JaxprEqn) -> list[Program]:
    """Every program that an equation may run, whether or not its primitive is known here."""
    if eqn.primitive.name == HIGH_LEVEL:
        return [jaxpr_of(callee(eqn))]
    return list(jex.jaxprs_in_params(eqn.params))


def all_equations(
    program: Program, enters: Callable[[JaxprEqn], bool] = lambda _: True
) -> Iterator[JaxprEqn]:
    """A program's equations, and those of the subprograms of each that it `enters`."""
    for eqn in jaxpr_of(program).eqns:
        yield eqn
        for inner in subprograms(eqn) if enters(eqn) else ():
            yield from all_equations(inner, enters)


def jaxpr_of(program: Program) -> Any:
    """A program without the values of its constants."""
    return getattr(program, "jaxpr", program)


def constants_of(program: Program) -> list:
    """The values of a program's constants, if it has them."""
    return list(getattr(program, "consts", ()))


def counts_of_scan(params: dict[str, Any], count: int) -> tuple[int, int]:
    """How many of a scan's `count` arguments are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].update(range(count)).unpack()
    return len(consts), len(carry)


def rebind(eqn: JaxprEqn, *args: Any, **changes: Any) -> list:
    """The results of an equation for these arguments, with some parameters changed."""
    outs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(outs) if eqn.primitive.multiple_results else [outs]
