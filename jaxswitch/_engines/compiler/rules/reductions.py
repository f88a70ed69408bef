"""Primitives that combine the entries along some axes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..graph import I32, Graph, Unsupported
from ..memory import Variable
from ..tensors import SMALL, Index, Shape, Tensor, indices, view
from ..translate import Call, by_tracing, rule
from ..values import Value, maximum, minimum, where

# Larger products belong to XLA's matrix kernels.
MAX_PRODUCTS = 4096
# A product of more terms than this takes loops, since writing them out is slow to compile.
_WRITTEN_OUT = 256


def _fold(
    graph: Graph,
    shape: Shape,
    step: Callable[[list[Value], Index], list[Value]],
    first: list[Value],
    written_out: int = SMALL,
) -> list[Value]:
    """Apply `step` at every index."""
    if math.prod(shape) <= written_out:
        return functools.reduce(step, indices(graph, shape), first)
    totals = [Variable(x) for x in first]
    for index in indices(graph, shape, written_out):
        for total, x in zip(totals, step([x.get() for x in totals], index), strict=True):
            total.set(x)
    return [total.get() for total in totals]


def _merged(axes: Sequence[int], along: Index, others: Index) -> list[Value]:
    """An index with `along` on `axes`, and `others` on the rest."""
    placed, rest = dict(zip(axes, along, strict=True)), iter(others)
    return [placed[a] if a in placed else next(rest) for a in range(len(along) + len(others))]


def _lowest(dtype: np.dtype) -> Any:
    return -np.inf if dtype.kind == "f" else False if dtype.kind == "b" else np.iinfo(dtype).min


def _highest(dtype: np.dtype) -> Any:
    return np.inf if dtype.kind == "f" else True if dtype.kind == "b" else np.iinfo(dtype).max


_REDUCTIONS: dict[str, tuple[Callable, Callable]] = {
    "reduce_sum": (operator.add, lambda _: 0),
    "reduce_prod": (operator.mul, lambda _: 1),
    "reduce_max": (maximum, _lowest),
    "reduce_min": (minimum, _highest),
    "reduce_and": (operator.and_, lambda _: -1),
    "reduce_or": (operator.or_, lambda _: 0),
    "reduce_xor": (operator.xor, lambda _: 0),
}


@rule(*_REDUCTIONS)
def _reduce(op: Call, x: Tensor, *, axes: Shape, **_: Any) -> Tensor:
    combine, neutral = _REDUCTIONS[op.eqn.primitive.name]
    first, shape = op.graph.constant(neutral(x.dtype), x.dtype), tuple(x.shape[a] for a in axes)

    def entry(index: Index) -> Value:
        def step(total: list[Value], along: Index) -> list[Value]:
            value = x.at(_merged(axes, along, index))
            return [value if total[0] is first else combine(total[0], value)]

        return _fold(op.graph, shape, step, [first])[0]

    return view(op.shape, entry, x).computed()


@rule("argmax", "argmin")
def _arg(op: Call, x: Tensor, *, axes: Shape, **_: Any) -> Tensor:
    beats = operator.gt if op.eqn.primitive.name == "argmax" else operator.lt
    zero = op.graph.constant(0, op.dtype)

    def entry(index: Index) -> Value:
        def step(best: list[Value], along: Index) -> list[Value]:
            value = x.at(_merged(axes, along, index))
            better = beats(value, best[1]) | value.is_nan & ~best[1].is_nan
            return [where(better, along[0].to(op.dtype), best[0]), where(better, value, best[1])]

        first = [zero, x.at(_merged(axes, (op.graph.constant(0, I32),), index))]
        return _fold(op.graph, (x.shape[axes[0]],), step, first)[0]

    return view(op.shape, entry, x, dtype=op.dtype).computed()


@rule("dot_general")
def _dot(op: Call, a: Tensor, b: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shape, count = tuple(a.shape[axis] for axis in summed_a), len(batch_a)
    if (products := math.prod(shape) * math.prod(op.shape)) > MAX_PRODUCTS:
        raise Unsupported(f"a product of shapes {a.shape} and {b.shape}, which is too large")
    a, b = (x if x.uniform else x.computed() for x in (a, b))  # Each entry is read several times.
    split, flags = len(a.shape) - len(summed_a), op.dtype.kind == "b"

    def entry(index: Index) -> Value:
        def step(total: list[Value], along: Index) -> list[Value]:
            both = (*along, *index[:count])
            x = a.at(_merged((*summed_a, *batch_a), both, index[count:split])).to(op.dtype)
            y = b.at(_merged((*summed_b, *batch_b), both, index[split:])).to(op.dtype)
            return [total[0] | x & y if flags else total[0] + x * y]

        written_out = SMALL if products <= _WRITTEN_OUT else 1
        return _fold(op.graph, shape, step, [op.graph.constant(0, op.dtype)], written_out)[0]

    result = view(op.shape, entry, a, b, dtype=op.dtype)
    return result.computed() if products <= _WRITTEN_OUT else result.stored()


_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_RUNNING["cumlogsumexp"] = jnp.logaddexp


@rule(*_RUNNING)
def _running(op: Call, x: Tensor, *, axis: int, reverse: bool) -> Sequence[Tensor]:
    combine = _RUNNING[op.eqn.primitive.name]

    def running(x: Any) -> Any:
        rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
        later = lax.scan(lambda total, x: (combine(total, x),) * 2, rows[0], rows[1:])[1]
        return jnp.moveaxis(jnp.concatenate([rows[:1], later])[:: -1 if reverse else 1], 0, axis)

    return by_tracing(op, running, x) if x.size else [x]


@rule("sort")
def _sort(op: Call, *xs: Tensor, dimension: int, num_keys: int, **_: Any) -> Sequence[Tensor]:
    """Each entry's place is the number of entries that come before it."""
    if num_keys != 1 or (count := xs[0].shape[dimension]) > SMALL:
        raise Unsupported(f"a sort by {num_keys} keys of an array of shape {xs[0].shape}")

    def sort(*xs: Any) -> list:
        rows, i = [jnp.moveaxis(x, dimension, -1) for x in xs], jnp.arange(count)
        a, b = rows[0][..., None, :], rows[0][..., :, None]
        less, more = (a < b) | (b != b) & (a == a), (a > b) | (a != a) & (b == b)
        places = (less | ~more & (i < i[:, None])).sum(axis=-1)
        order = jnp.argmax(places[..., None, :] == i[:, None], axis=-1)
        return [jnp.moveaxis(jnp.take_along_axis(x, order, -1), -1, dimension) for x in rows]

    return by_tracing(op, sort, *xs) if xs[0].size else xs
