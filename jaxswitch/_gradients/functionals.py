"""A user's function of a path, as numbers to average."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._solver.outcome import Result


def real_values(fn: Callable[[Result], PyTree], result: Result) -> PyTree:
    """`fn(result)` as floats, so that the mean of a flag is a probability."""

    def convert(x: Any) -> Array:
        if jnp.iscomplexobj(x):
            raise ValueError("fn returned complex values. Return their real and imaginary parts.")
        return jnp.asarray(x).astype(jnp.promote_types(jnp.result_type(x), result.t.dtype))

    values = jax.tree.map(convert, fn(result))
    if not jax.tree.leaves(values):
        raise ValueError("fn returned nothing to average. `ys` is None unless save_at is given.")
    return values


def weighted(weights: Float[Array, " rows"], rows: PyTree) -> PyTree:
    """The weighted sum of each leaf's rows."""
    return jax.tree.map(lambda x: (weights.reshape(-1, *[1] * (x.ndim - 1)) * x).sum(axis=0), rows)
