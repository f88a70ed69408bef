"""Running a user's traced function, with the changes that make it mean what it says.

- Products of integers that end up as floats are computed in floats, where they cannot wrap.
- Operations that JAX cannot differentiate forwards get a rule, since the mesh and the schemes need
  slopes even when the caller wants none.
- The casts that `shard_map` inserts are left out. See `contexts.unvarying`.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .tracing import uses
from .trees import Arrays, pick, put

_CALLBACKS = "pure_callback", "io_callback", "ffi_call"
_PRODUCTS = "mul", "integer_pow", "square", "reduce_prod"
_ALSO_IN_FLOATS = (
    *("add", "sub", "neg", "abs", "sign", "max", "min", "rem", "div", "select_n", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "unstack"),
    *("convert_element_type", "lt", "le", "gt", "ge", "eq", "ne"),
)

# A value, and for an integer that may have wrapped, the same in floating point.
_Both = tuple[Any, Array | None]


def evaluator(jaxpr: Jaxpr) -> Callable[..., list]:
    """`eval_jaxpr`, or one like it with the repairs, if this function needs any."""
    needy = uses(jaxpr, "custom_vjp_call", "pvary", *_CALLBACKS)
    if needy or any(map(_may_wrap, _equations(jaxpr))):
        return _evaluate
    return jax.core.eval_jaxpr


def has_rough_slopes(jaxpr: Jaxpr) -> bool:
    """Whether some slopes are finite differences, which are not fit to return."""
    return any(eqn.primitive.name in _CALLBACKS for eqn in _equations(jaxpr))


def _equations(jaxpr: Any) -> list:
    inner = (_equations(x.params["jaxpr"].jaxpr) for x in jaxpr.eqns if x.primitive.name == "jit")
    return sum(inner, list(jaxpr.eqns))


def _may_wrap(eqn: Any) -> bool:
    """Unsigned integers are left alone, since hashes wrap them on purpose."""
    return eqn.primitive.name in _PRODUCTS and _is_signed(eqn.outvars[0].aval)


def _is_signed(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.signedinteger)


def _evaluate(jaxpr: Jaxpr, consts: Arrays, *args: Array) -> list:
    both = _interpret(jaxpr, [(x, None) for x in (*consts, *args)])
    return [x if wide is None else wide for x, wide in both]


def _interpret(jaxpr: Any, inputs: list[_Both]) -> list[_Both]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(x: Any) -> _Both:
        return (x.val, None) if isinstance(x, Literal) else known[x]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(eqn: Any, inputs: list[_Both]) -> list[_Both]:
    name, args = eqn.primitive.name, [x for x, _ in inputs]
    if name == "pvary":
        return inputs
    if name == "jit":
        inner = eqn.params["jaxpr"]
        return _interpret(inner.jaxpr, [(x, None) for x in inner.consts] + inputs)
    if name == "custom_vjp_call":
        outs = _with_slopes(functools.partial(_bind, eqn), _from_reverse_mode)(*args)
    elif name in _CALLBACKS:
        one_by_one = (
            {"vmap_method": "sequential"} if eqn.params.get("vmap_method", 0) is None else {}
        )
        outs = _with_slopes(functools.partial(_bind, eqn, **one_by_one), _from_differences)(*args)
    else:
        outs = _bind(eqn, *args)
    if not (_may_wrap(eqn) or name in _ALSO_IN_FLOATS and any(x is not None for _, x in inputs)):
        return [(x, None) for x in outs]

    wides = [_wide(*both) for both in inputs]
    if not _is_signed(out := eqn.outvars[0].aval):  # A comparison, or the conversion to a float.
        return [(x, None) for x in (outs if out.dtype.kind == "u" else _bind(eqn, *wides))]
    if name == "select_n":
        wides[0] = args[0]
    wides = wides if name == "convert_element_type" else _bind(eqn, *wides)
    return list(zip(outs, map(jnp.trunc, wides) if name == "div" else wides, strict=True))


def _wide(x: Any, wide: Array | None) -> Array:
    return jnp.asarray(x).astype(float) if wide is None else wide


def _bind(eqn: Any, *args: Any, **changes: Any) -> list:
    outs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(outs) if eqn.primitive.multiple_results else [outs]


def _with_slopes(function: Callable[..., list], rule: Callable) -> Callable[..., list]:
    """`rule` gets the function as a map between two flat vectors, a point and a tangent."""

    def jvp(args: Arrays, tangents: Arrays) -> tuple[list, list]:
        outs, moving = wrapped(*args), [not isinstance(x, SymbolicZero) for x in tangents]
        real = [jnp.issubdtype(x.dtype, jnp.floating) for x in outs]
        (x, to_args), (_, to_outs) = (
            ravel_pytree(pick(args, moving)),
            ravel_pytree(pick(outs, real)),
        )

        def flat(function: Callable) -> Callable[[Array], Array]:
            return lambda x: ravel_pytree(pick(function(*put(args, moving, to_args(x))), real))[0]

        slopes = rule(flat(function), flat(wrapped), x, ravel_pytree(pick(tangents, moving))[0])
        zeros = [SymbolicZero(jax.typeof(out).to_tangent_aval()) for out in outs]
        return outs, put(zeros, real, to_outs(slopes))

    wrapped = jax.custom_jvp(lambda *args: function(*args))
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _from_reverse_mode(function: Callable, _: Callable, x: Array, tangent: Array) -> Array:
    value, pull_back = jax.vjp(function, x)
    with contextlib.suppress(ValueError, NotImplementedError):  # The rule may be a callback.
        return jax.vjp(pull_back, jnp.zeros_like(value))[1]((tangent,))[0]
    (rows,) = lax.map(pull_back, jnp.eye(len(value), dtype=value.dtype))
    return (rows * tangent).sum(axis=1).astype(value.dtype)


def _from_differences(_: Callable, function: Callable, x: Array, tangent: Array) -> Array:
    """Each entry moves by a share of its size, so that it keeps its sign."""
    share = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    steps = share * lax.stop_gradient(jnp.where(x == 0, share, jnp.abs(x)))
    gaps = lax.map(lambda move: function(x + move) - function(x - move), jnp.diag(steps))
    return (gaps / (2 * steps[:, None]) * tangent[:, None]).sum(axis=0).astype(gaps.dtype)
