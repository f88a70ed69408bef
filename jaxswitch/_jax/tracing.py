"""Questions about how a value or a function is being traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

T = TypeVar("T")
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
