"""Pytrees in which some leaves have a value for each path."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jax.tracing import concrete

T = TypeVar("T")


class PerPath(eqx.Module):
    """One value for each path, along the leading axis, in `simulate` and `expectation`.

    It can wrap `y0`, `regime0`, `t0`, `t1`, `save_at`, `chain` or `brownian`, and in a model the
    generator, any part of `params`, and a jump's `rate` or `times`. Without that axis, the value is
    read like any other.

    Example:
        ```python
        model = jsw.models.gbm(mu=jsw.PerPath(jnp.linspace(0.0, 0.2, 100)))
        jsw.simulate(model, 1.0, 1.0, key=jax.random.key(0), n_paths=100)
        ```
    """

    value: Any


def is_per_path(value: Any) -> bool:
    return isinstance(value, PerPath)


def bare(value: Any) -> Any:
    """The value, without any `PerPath` around it."""
    return value.value if is_per_path(value) else value


def path_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array as one path sees it."""
    return np.shape(bare(value))[is_per_path(value) :]


def marked(tree: PyTree) -> dict[str, PerPath]:
    """Each `PerPath` in a pytree, under the keys that lead to it."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=is_per_path)
    return {jax.tree_util.keystr(path): x for path, x in leaves if is_per_path(x)}


def varies(tree: PyTree) -> bool:
    return any(map(is_per_path, jax.tree.leaves(tree, is_leaf=is_per_path)))


def check_rows(name: str, rows: Any, n_paths: int | None) -> None:
    if n_paths is None:
        raise ValueError(
            f"{name} is PerPath, which needs a batch: use jsw.simulate or jsw.expectation, with "
            "n_paths."
        )
    for leaf in rows if isinstance(rows, tuple) else jax.tree.leaves(rows):
        if np.shape(leaf)[:1] != (n_paths,):
            raise ValueError(
                f"PerPath {name} must have a leading axis of n_paths = {n_paths}, but it has "
                f"shape {np.shape(leaf)}."
            )


def inside(function: Callable, value: Any) -> Any:
    """`function` of a value, or of all the rows of a `PerPath`."""
    return PerPath(function(value.value)) if is_per_path(value) else function(value)


def split(tree: T) -> tuple[T, T]:
    """The part that all paths share, and the part with a leading axis of paths."""
    varying, shared = eqx.partition(tree, is_per_path, is_leaf=is_per_path)
    return shared, jax.tree.map(bare, varying, is_leaf=is_per_path)


def join(shared: T, own: T) -> T:
    """One path's pytree, from the shared part and its own row of the other."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, shared, own, is_leaf=lambda x: x is None
    )


def some_paths(tree: T, rows: Any) -> T:
    """The pytree of a batch that has only these paths."""
    return _each(tree, lambda x: jax.tree.map(lambda x: jnp.asarray(x)[rows], x))


def one_of(tree: T, row: Any = 0) -> T:
    """The pytree of one path. What is known stays known, even under `jit`."""

    def at_row(x: Any) -> Any:
        known = concrete(x)
        return jnp.asarray(x)[row] if known is None or concrete(row) is None else known[row, ...]

    return _each(tree, lambda x: jax.tree.map(at_row, x.value))


def for_each_path(function: Callable, *args: PyTree) -> Any:
    """`function(*args)`, which is `PerPath` if any of the arguments is."""
    if not varies(args):
        return function(*args)
    shared, own = split(args)
    return PerPath(jax.vmap(lambda own: function(*join(shared, own)))(own))


def spread(count: int, n_paths: int) -> Any:
    """The numbers of `count` paths, from the first to the last."""
    return np.linspace(0, n_paths - 1, count).round().astype(np.int32)


def _each(tree: T, change: Callable[[PerPath], Any]) -> T:
    return jax.tree.map(lambda x: change(x) if is_per_path(x) else x, tree, is_leaf=is_per_path)
