"""Questions about how a value or a function is being traced."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

T = TypeVar("T")
ClosedJaxpr = jex.ClosedJaxpr  # pyright: ignore  # In later versions it is only an alias of Jaxpr.
CALLBACKS = "pure_callback", "io_callback"
ROOTS = "sqrt", "cbrt", "pow", "asin", "acos", "acosh"
_POLYNOMIAL = (
    *("add", "sub", "neg", "mul", "integer_pow", "square", "sqrt", "dot_general", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "dynamic_slice", "reshape"),
    *("slice", "squeeze", "stack", "transpose", "unstack"),
)
with jax.core.eval_context():
    _UNTRACED = jex.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is active.

    Looking for tracers among the arguments is not enough: a drift can close over one.
    """
    return jex.get_opaque_trace_state() == _UNTRACED


def namespace() -> Any:
    """NumPy when called directly, and JAX when traced."""
    return np if is_eager() else jnp


def uses_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]


def concrete(x: Any) -> np.ndarray | None:
    """The value of `x`, or None while it is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        return None
    return np.asarray(x)


def are_values(tree: PyTree) -> bool:
    """Whether every leaf is an array whose value is known."""
    arrays = jax.Array | np.ndarray | np.generic
    return all(
        isinstance(x, arrays) and not isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)
    )


def depends_on(fn: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether the program `fn` computes its result from its argument at all."""
    return any(reads(jax.make_jaxpr(fn)(x).jaxpr))


def reads(jaxpr: Any) -> list[bool]:
    """Which of a jaxpr's arguments its results are computed from."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def length_of(program: Any) -> float:
    """The equations in a jaxpr, and in those that it calls. A loop counts as endless."""
    jaxpr = getattr(program, "jaxpr", program)
    if any(eqn.primitive.name in ("while", "scan") for eqn in jaxpr.eqns):
        return np.inf
    return max(1, len(jaxpr.eqns) + sum(map(length_of, jex.subjaxprs(jaxpr))))


def values_in(program: Any) -> int:
    """How many numbers a jaxpr computes from its arguments, as opposed to its constants alone."""
    jaxpr, count = getattr(program, "jaxpr", program), 0
    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(not isinstance(x, jex.Literal) and x in varying for x in eqn.invars):
            varying.update(eqn.outvars)
            count += sum(x.aval.size for x in eqn.outvars)
    return count + sum(map(values_in, jex.subjaxprs(jaxpr)))


def is_polynomial(jaxpr: Any, varying: Sequence[bool]) -> bool:
    """Whether a jaxpr only adds, multiplies and takes square roots of what is `varying`."""
    moving = set(itertools.compress(jaxpr.invars, varying))
    for eqn in jaxpr.eqns:
        flags = [not isinstance(x, jex.Literal) and x in moving for x in eqn.invars]
        if not any(flags):
            continue
        moving.update(eqn.outvars)
        match eqn.primitive.name:
            case "jit":
                tame = is_polynomial(eqn.params["jaxpr"].jaxpr, flags)
            case "div":
                tame = not flags[1]
            case name:
                tame = name in _POLYNOMIAL and eqn.params.get("y", 0) >= 0
        if not tame:
            return False
    return True


def has_steep_root(jaxpr: Any, varying: Sequence[bool]) -> bool:
    """Whether a jaxpr takes a root of what is `varying`, other than √ of a multiple of a square."""
    moving, squares = set(itertools.compress(jaxpr.invars, varying)), set()
    for eqn in jaxpr.eqns:
        args, name = [x for x in eqn.invars if not isinstance(x, jex.Literal)], eqn.primitive.name
        if not (args := [x for x in args if x in moving]):
            continue
        moving.update(eqn.outvars)
        scales = name == "mul" or name == "div" and args == eqn.invars[:1]
        is_power = name == "square" or name == "integer_pow" and eqn.params["y"] > 1
        if is_power or scales and squares.issuperset(args):
            squares.update(eqn.outvars)
        steep = name in ROOTS and not (name == "sqrt" and args[0] in squares)
        if steep or any(uses(inner, *ROOTS) for inner in jex.jaxprs_in_params(eqn.params)):
            return True
    return False


def uses(program: Any, *primitives: str) -> bool:
    """Whether a jaxpr, or one that it calls, has any of these primitives."""
    return has_equation(program, lambda eqn: eqn.primitive.name in primitives)


def has_equation(program: Any, test: Callable[[Any], Any]) -> bool:
    """Whether a jaxpr, or one that it calls, has an equation that passes the test."""
    jaxpr = getattr(program, "jaxpr", program)
    own = any(map(test, jaxpr.eqns))
    return own or any(has_equation(inner, test) for inner in jex.subjaxprs(jaxpr))


def counts_of_scan(params: dict[str, Any], count: int) -> tuple[int, int]:
    """How many of a scan's arguments are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].update(range(count)).unpack()
    return len(consts), len(carry)


def rebind(eqn: Any, *args: Any, **changes: Any) -> list:
    """The results of a jaxpr's equation for these arguments, with some parameters changed."""
    outs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(outs) if eqn.primitive.multiple_results else [outs]


def forbid_derivative(x: Array, message: str) -> Array:
    """Return `x`, but raise `message` if anything is differentiated through it."""

    @jax.custom_jvp
    def identity(x: Array) -> Array:
        return x

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if not isinstance(tangents[0], SymbolicZero):
            raise ValueError(message)
        return identity(primals[0]), tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(x) if isinstance(x, jax.core.Tracer) else x


def held(tree: T) -> T:
    """`stop_gradient` for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def holding_the_rest(fn: Callable[[Array], Array], x: Array) -> Array:
    """`fn(x)`, with a derivative only through `x`, and none through what `fn` closes over."""
    closed = jax.make_jaxpr(fn)(x)
    return jax.core.eval_jaxpr(closed.jaxpr, held(closed.consts), x)[0]
