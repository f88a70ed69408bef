"""A standard normal draw, moved to its law given a linear measurement of it."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.types import Scalar

# It is written out entry by entry, which is fast for this many and slow to compile for more.
MOST_CONDITIONED = 8


def conditioned(
    z: Float[Array, " m"],
    gains: Float[Array, "d m"],
    misses: Float[Array, " d"],
    spread: Float[Array, "d d"],
) -> tuple[Float[Array, " m"], Scalar]:
    """A draw of `x` given that `misses = gains @ x + e`, where `e` has the covariance `1 + spread`;
    and the logarithm of its standard normal density over the one that it was drawn with."""
    rows = _whitened([[*row, miss] for row, miss in zip(gains, misses, strict=True)], spread)
    # Potter's update of a square root, one measurement at a time.
    mean: list[Any] = [0.0] * len(z)
    root: list[Any] = [[float(i == j) for j in range(len(z))] for i in range(len(z))]
    log_volume = 0.0
    for *gain, miss in rows:
        seen = [_dot(gain, column) for column in zip(*root, strict=True)]
        variance, way = 1 + _dot(seen, seen), [_dot(row, seen) for row in root]
        pull, shrink = (miss - _dot(gain, mean)) / variance, 1 / (variance + jnp.sqrt(variance))
        mean = [x + pull * w for x, w in zip(mean, way, strict=True)]
        root = [
            [x - shrink * w * s for x, s in zip(row, seen, strict=True)]
            for row, w in zip(root, way, strict=True)
        ]
        log_volume -= jnp.log(variance) / 2
    x = [centre + _dot(row, z) for centre, row in zip(mean, root, strict=True)]
    return jnp.stack(x), log_volume + (_dot(z, z) - _dot(x, x)) / 2


def _whitened(rows: list[list], spread: Float[Array, "d d"]) -> list[list]:
    """The rows, divided by the Cholesky factor of `1 + spread`."""
    left, found = [[x + (i == j) for j, x in enumerate(row)] for i, row in enumerate(spread)], []
    for k in range(len(rows)):
        pivot = jnp.maximum(left[k][k], 1)  # Only rounding makes it less.
        found.append([x * lax.rsqrt(pivot) for x in rows[k]])
        for i in range(k + 1, len(rows)):
            share = left[i][k] / pivot
            for table in (rows, left):
                table[i] = [a - share * b for a, b in zip(table[i], table[k], strict=True)]
    return found


def _dot(a: Any, b: Any) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))
