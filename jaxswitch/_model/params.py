"""A model's parameters: which have a value for each regime, and which for each path."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.tracing import concrete
from .._util.arrays import as_numbers, as_values, is_known_to_hold_nan, is_numbers
from .._util.per_path import PerPath, inside, is_per_path, path_shape


class Shared(eqx.Module):
    """Marks a part of `params` as common to all regimes, so that it is passed on unindexed.

    `Shared(jnp.eye(2))` is one matrix; a bare `jnp.eye(2)` is one row for each of two regimes.
    """

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        self.value = as_params(value)


def as_params(tree: PyTree) -> PyTree:
    """Turn numbers into arrays, so that new values reuse the compiled loop."""

    def convert(leaf: Any) -> Any:
        if not _is_numeric(leaf) or is_per_path(leaf):
            return leaf
        return inside(_as_array, as_values("params", leaf) if isinstance(leaf, list) else leaf)

    is_leaf = lambda x: _is_numeric(x) or isinstance(x, eqx.Module)  # noqa: E731
    return marked_by_leaf(jax.tree.map(convert, tree, is_leaf=is_leaf))


def marked_by_leaf(tree: PyTree) -> PyTree:
    """The same parameters, with each `PerPath` around one array."""

    def each(x: Any) -> Any:
        if not is_per_path(x):
            return x
        if is_numbers(x.value):
            return PerPath(_as_array(x.value))
        return jax.tree.map(lambda x: PerPath(x) if eqx.is_array(x) else x, as_params(x.value))

    return jax.tree.map(each, tree, is_leaf=is_per_path)


def by_regime(params: PyTree, row: Callable[[Array], Any]) -> PyTree:
    """One path's `params`, with `Shared` unwrapped and `row` of each array with a regime axis."""

    def each(leaf: Any) -> Any:
        return row(leaf) if _has_regime_axis(leaf) else leaf.value if _is_shared(leaf) else leaf

    return jax.tree.map(each, params, is_leaf=_is_shared)


def regime_arrays(params: PyTree) -> list[Array]:
    """The parameters that have a row for each regime."""
    return list(filter(_has_regime_axis, jax.tree.leaves(params, is_leaf=_is_shared)))


def check_params(params: PyTree, count: int) -> None:
    """Check that the parameters cover `count` regimes."""
    is_leaf = lambda x: _is_shared(x) or is_per_path(x)  # noqa: E731
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_leaf):
        name, own = f"params{jax.tree_util.keystr(path)}", is_per_path(leaf)
        if (own or eqx.is_array(leaf)) and (shape := path_shape(leaf))[:1] not in ((), (count,)):
            raise ValueError(
                f"{name} has shape {shape}{' for each path' * own}, but its leading axis must have "
                f"one entry for each of the {count} regimes. Wrap it in jsw.Shared if all regimes "
                f"use it whole{', or in jsw.PerPath if it has an entry for each path' * (not own)}."
            )
        for array in filter(eqx.is_inexact_array, jax.tree.leaves(leaf)):
            if is_known_to_hold_nan(array):
                raise ValueError(f"{name} contains NaN.")


def _as_array(value: Any) -> Array:
    if isinstance(value, jax.Array):
        return value
    value = value if eqx.is_array_like(value) else as_numbers("params", value)
    if (known := concrete(value)) is not None and known.dtype.kind == "i" and known.size:
        fits = np.abs(known).max() <= jnp.iinfo(jax.dtypes.canonicalize_dtype(known.dtype)).max
        value = value if fits else value * 1.0
    return jnp.asarray(value)


def _is_shared(leaf: Any) -> bool:
    return isinstance(leaf, Shared)


def _has_regime_axis(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


def _is_numeric(x: Any) -> bool:
    if isinstance(x, list):
        return bool(x) and all(_is_numeric(item) and _is_entry(item) for item in x)
    if is_per_path(x):
        return is_numbers(x.value)
    return hasattr(x, "__array__") or (isinstance(x, numbers.Real) and not isinstance(x, bool))


def _is_entry(x: Any) -> bool:
    """A list of whole arrays is a container, such as a network's layers, not one array."""
    return not (path_shape(x) if is_per_path(x) else _has_regime_axis(x))
