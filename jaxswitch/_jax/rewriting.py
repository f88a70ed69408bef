"""Running a user's traced function, with the changes that make it mean what it says.

- A product of integers that wraps is replaced by the same in floats, if it ends up as a float.
- Operations that JAX cannot differentiate forwards get a rule, since the mesh and the schemes need
  slopes even when the caller wants none.
- The casts that `shard_map` inserts are left out. See `contexts.unvarying`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .analysis import uses
from .equations import (
    CALLBACKS,
    CONTROL_FLOW,
    Call,
    ClosedJaxpr,
    all_equations,
    call_kind,
    callee,
    rebind,
)
from .interpreter import interpret
from .trees import Arrays, pick, put

_OPAQUE = *CALLBACKS, "ffi_call"
_PRODUCTS = "mul", "integer_pow", "square", "reduce_prod", "dot_general"
_ALSO_IN_FLOATS = (
    *("add", "sub", "neg", "abs", "sign", "max", "min", "rem", "div", "select_n", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "unstack"),
    *("convert_element_type", "lt", "le", "gt", "ge", "eq", "ne"),
)


class _Value(NamedTuple):
    """With an integer that may have wrapped: the same in floating point, and where it did."""

    exact: Any
    wide: Array | None = None
    wrapped: Any = False

    @property
    def as_float(self) -> Array:
        exact = jnp.asarray(self.exact).astype(float)
        return exact if self.wide is None else jnp.where(self.wrapped, self.wide, exact)


def evaluator(jaxpr: Jaxpr) -> Callable[..., list]:
    """`eval_jaxpr`, or one like it with the repairs, if this function needs any."""
    needy = uses(jaxpr, Call.CUSTOM_VJP, "pvary", *_OPAQUE)
    if needy or any(map(_may_wrap, _equations(jaxpr))):
        return _evaluate
    return jax.core.eval_jaxpr


def has_rough_slopes(jaxpr: Jaxpr) -> bool:
    """Whether some slopes are finite differences, which are not fit to return."""
    return any(eqn.primitive.name in _OPAQUE for eqn in _equations(jaxpr))


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those that can be repaired. What is inside a function with its own rules is left to them."""
    return all_equations(
        jaxpr, lambda x: call_kind(x) is Call.TRANSPARENT or x.primitive.name in CONTROL_FLOW
    )


def _may_wrap(eqn: Any) -> bool:
    """Unsigned integers are left alone, since hashes wrap them on purpose."""
    return eqn.primitive.name in _PRODUCTS and _is_signed(eqn.outvars[0].aval)


def _is_signed(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.signedinteger)


def _evaluate(jaxpr: Jaxpr, consts: Arrays, *args: Array) -> list:
    values = _interpret(jaxpr, [*map(_Value, args)], [*map(_Value, consts)])
    return [x.exact if x.wide is None else x.as_float for x in values]


def _interpret(
    program: Any, args: list[_Value], consts: list[_Value] | None = None
) -> list[_Value]:
    return interpret(program, args, _apply, lambda x, _: _Value(x), consts)


def _repaired(param: Any) -> Any:
    """A branch or a loop's body, repaired within."""
    if not isinstance(param, ClosedJaxpr) or evaluator(param.jaxpr) is not _evaluate:
        return param
    run = lambda *args: _interpret(param, [*map(_Value, args)])  # noqa: E731
    return jax.make_jaxpr(lambda *args: [x.exact for x in run(*args)])(*param.in_avals)


def _apply(eqn: Any, inputs: list[_Value]) -> list[_Value]:
    name, args = eqn.primitive.name, [x.exact for x in inputs]
    bind = functools.partial(rebind, eqn)
    if name == "pvary":
        return inputs
    if call_kind(eqn) is Call.TRANSPARENT:
        return _interpret(callee(eqn), inputs)
    if name in CONTROL_FLOW:
        bodies = {k: x for k, x in eqn.params.items() if k == "branches" or k.endswith("jaxpr")}
        bind = functools.partial(bind, **jax.tree.map(_repaired, bodies))
    elif call_kind(eqn) is Call.CUSTOM_VJP:
        bind = _with_slopes(bind, _from_reverse_mode)
    elif name in _OPAQUE:
        unsaid = eqn.params.get("vmap_method", "") is None
        bind = functools.partial(bind, vmap_method="sequential") if unsaid else bind
        bind = _with_slopes(bind, _from_differences)
    if _may_wrap(eqn) or name in _ALSO_IN_FLOATS and any(x.wide is not None for x in inputs):
        return _both_ways(eqn, inputs, bind(*args))
    return [*map(_Value, bind(*args))]


def _both_ways(eqn: Any, inputs: list[_Value], outs: list) -> list[_Value]:
    name, wides, dtype = eqn.primitive.name, [x.as_float for x in inputs], outs[0].dtype
    wrapped = functools.reduce(jnp.logical_or, [jnp.any(x.wrapped) for x in inputs])
    if dtype.kind == "u":
        return [*map(_Value, outs)]
    if not _is_signed(outs[0]):  # A comparison, or the conversion to a float.
        return [_Value(lax.select(wrapped, rebind(eqn, *wides)[0], outs[0]))]
    if name == "select_n":
        wides[0] = inputs[0].exact
        flags = (jnp.broadcast_to(x.wrapped, outs[0].shape) for x in inputs[1:])
        wrapped = lax.select_n(wides[0], *flags)
    if name != "convert_element_type":
        changes = {"preferred_element_type": None} if name == "dot_general" else {}
        wides = rebind(eqn, *wides, **changes)
    wides = map(jnp.trunc, wides) if name == "div" else wides
    most = float(jnp.iinfo(dtype).max)
    return [_Value(x, w, wrapped | (jnp.abs(w) >= most)) for x, w in zip(outs, wides, strict=True)]


def _with_slopes(function: Callable[..., list], rule: Callable) -> Callable[..., list]:
    """`rule` gets the function as a map between two flat vectors, a point and a tangent."""

    def jvp(args: Arrays, tangents: Arrays) -> tuple[list, list]:
        outs, moving = wrapped(*args), [not isinstance(x, SymbolicZero) for x in tangents]
        real = [jnp.issubdtype(x.dtype, jnp.floating) for x in outs]
        x, to_args = ravel_pytree(pick(args, moving))
        _, to_outs = ravel_pytree(pick(outs, real))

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
