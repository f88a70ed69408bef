"""Factorisations and solves, written in JAX as a loop of updates to a whole small matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..graph import Unsupported
from ..tensors import Tensor
from ..translate import Call, by_tracing, rule, translate

MAX_ORDER = 32


def _check(a: Tensor) -> None:
    if a.shape[-1] != a.shape[-2] or not 0 < a.shape[-1] <= MAX_ORDER:
        raise Unsupported(
            f"a factorisation of a matrix of shape {a.shape}, in the model or in an implicit step "
            "such as an adaptive mesh's backstop"
        )


def _steps(step: Callable[[Any, Array], tuple], first: Any, n: int) -> tuple:
    return lax.scan(step, first, jnp.arange(n, dtype=jnp.int32))


@rule("lu")
def _lu(op: Call, a: Tensor) -> list[Tensor]:
    _check(a)

    def factorise(a: Array) -> tuple[Array, Array, Array]:
        i = jnp.arange(len(a), dtype=jnp.int32)

        def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            a, order = carry
            pivot = jnp.argmax(jnp.where(i >= k, jnp.abs(a[:, k]), -1)).astype(jnp.int32)

            def swapped(x: Array, i: Array) -> Array:
                return jnp.where(i == k, x[pivot], jnp.where(i == pivot, x[k], x))

            top, a = a[pivot], swapped(a, i[:, None])
            factors = (a[:, k] / jnp.where(top[k] == 0, 1, top[k]))[:, None]
            below = jnp.where(i > k, a - factors * top, jnp.where(i == k, factors, a))
            return (jnp.where(i[:, None] > k, below, a), swapped(order, i)), pivot

        (a, order), pivots = _steps(eliminate, (a, i), len(a))
        return a, pivots, order

    return by_tracing(op, jnp.vectorize(factorise, signature="(n,n)->(n,n),(n),(n)"), a)


@rule("lu_pivots_to_permutation")
def _permutation(op: Call, pivots: Tensor, *, permutation_size: int) -> list[Tensor]:
    def order(pivots: Array) -> Array:
        i = jnp.arange(permutation_size, dtype=jnp.int32)

        def swap(x: Array, k: Array) -> tuple[Array, None]:
            return jnp.where(i == k, x[pivots[k]], jnp.where(i == pivots[k], x[k], x)), None

        return _steps(swap, i, len(pivots))[0]

    return by_tracing(op, jnp.vectorize(order, signature="(k)->(n)"), pivots)


@rule("cholesky")
def _cholesky(op: Call, a: Tensor) -> list[Tensor]:
    _check(a)

    def factorise(a: Array) -> Array:
        def eliminate(a: Array, k: Array) -> tuple[Array, Array]:
            column = jnp.where(jnp.arange(len(a)) >= k, a[:, k] / jnp.sqrt(a[k, k]), 0)
            return a - column[:, None] * column, column

        lower = _steps(eliminate, a, len(a))[1].T
        return jnp.where((jnp.diagonal(lower) > 0).all(), lower, jnp.nan)

    return by_tracing(op, jnp.vectorize(factorise, signature="(n,n)->(n,n)"), a)


@rule("triangular_solve")
def _substitute(
    op: Call,
    a: Tensor,
    b: Tensor,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> list[Tensor]:
    _check(a)
    flipped = transpose_a == left_side

    def solve(a: Array, b: Array) -> Array:
        a, i = a.T if flipped else a, jnp.arange(len(a))[:, None]

        def eliminate(x: Array, k: Array) -> tuple[Array, None]:
            k = k if lower != flipped else len(a) - 1 - k
            solved = x[k] if unit_diagonal else x[k] / a[k, k]
            later = i > k if lower != flipped else i < k
            rest = jnp.where(i == k, solved, x)
            return jnp.where(later, x - a[:, k][:, None] * solved, rest), None

        x = _steps(eliminate, b if left_side else b.T, len(a))[0]
        return x if left_side else x.T

    return by_tracing(op, jnp.vectorize(solve, signature="(n,n),(p,q)->(p,q)"), a, b)


@rule("custom_linear_solve")
def _linear_solve(op: Call, *args: Tensor, const_lengths: Any, jaxprs: Any) -> list[Tensor]:
    start = const_lengths.matvec + const_lengths.vecmat
    consts = args[start : start + const_lengths.solve]
    return translate(op.graph, jaxprs.solve, [*consts, *args[sum(const_lengths) :]])
