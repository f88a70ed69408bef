"""Primitives that move entries about. An index out of range is treated as XLA treats it."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ..graph import BOOL, I32, I64, Unsupported
from ..tensors import Index, Shape, Tensor, Unset, Updated, constant, derived, flat, pick, view
from ..translate import Call, rule
from ..values import Value, clamp, every, maximum, minimum, where

_MAX_WRITES = 512


def _without(items: Sequence, axes: Sequence[int]) -> list:
    return [x for axis, x in enumerate(items) if axis not in axes]


def _replaced(index: Index | Shape, axis: int, i: Any) -> tuple:
    return *index[:axis], i, *index[axis + 1 :]


@rule("iota")
def _iota(op: Call, *, dimension: int, **_: Any) -> Tensor:
    return Tensor(op.graph, op.shape, op.dtype, lambda index: index[dimension].to(op.dtype))


@rule("empty", "empty2")
def _empty(op: Call, **_: Any) -> Tensor:
    return Tensor(op.graph, op.shape, op.dtype, lambda _: op.graph.constant(0, op.dtype))


@rule("jaxswitch_unset")
def _unset(op: Call, **_: Any) -> Tensor:
    return Unset(op.graph, op.shape, op.dtype)


@rule("broadcast_in_dim")
def _broadcast(op: Call, x: Tensor, *, broadcast_dimensions: Shape, **_: Any) -> Tensor:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return view(op.shape, lambda index: x.at([index[a] if n > 1 else 0 for a, n in axes]), x)


@rule("reshape", "squeeze")
def _reshape(op: Call, x: Tensor, *, dimensions: Shape | None = None, **_: Any) -> Tensor:
    if dimensions is not None and op.eqn.primitive.name == "reshape":
        x = _permuted(x, dimensions)

    def entry(index: Index) -> Value:
        if [n for n in x.shape if n != 1] == [n for n in op.shape if n != 1]:
            kept = (i for i, n in zip(index, op.shape, strict=True) if n != 1)
            return x.at([0 if n == 1 else next(kept) for n in x.shape])
        position = flat(op.graph, index, op.shape)
        return x.at([position // math.prod(x.shape[a + 1 :]) % n for a, n in enumerate(x.shape)])

    return view(op.shape, entry, x)


def _permuted(x: Tensor, order: Shape) -> Tensor:
    shape = tuple(x.shape[axis] for axis in order)
    return view(shape, lambda index: x.at([index[a] for a in np.argsort(order)]), x)


@rule("transpose")
def _transpose(op: Call, x: Tensor, *, permutation: Shape) -> Tensor:
    return _permuted(x, permutation)


@rule("rev")
def _reverse(op: Call, x: Tensor, *, dimensions: Shape) -> Tensor:
    def entry(index: Index) -> Value:
        return x.at([x.shape[a] - 1 - i if a in dimensions else i for a, i in enumerate(index)])

    return view(op.shape, entry, x)


@rule("tile")
def _tile(op: Call, x: Tensor, **_: Any) -> Tensor:
    return view(op.shape, lambda index: x.at([*map(operator.mod, index, x.shape)]), x)


@rule("slice")
def _slice(op: Call, x: Tensor, *, start_indices: Shape, strides: Shape | None, **_: Any) -> Tensor:
    steps = strides or (1,) * len(x.shape)
    return view(op.shape, lambda index: x.at([*map(_along, start_indices, steps, index)]), x)


def _along(start: int, step: int, i: Value) -> Value:
    return i * int(step) + int(start)


@rule("split")
def _split(op: Call, x: Tensor, *, sizes: Shape, axis: int) -> list[Tensor]:
    def part(start: int, size: int) -> Tensor:
        shape = _replaced(x.shape, axis, size)
        return view(shape, lambda index: x.at(_replaced(index, axis, index[axis] + start)), x)

    return list(map(part, itertools.accumulate(sizes, initial=0), sizes))


@rule("unstack")
def _unstack(op: Call, x: Tensor, *, axis: int) -> list[Tensor]:
    return [row(x, i, axis) for i in range(x.shape[axis])]


def row(x: Tensor, i: Any, axis: int = 0) -> Tensor:
    shape = tuple(_without(x.shape, [axis]))
    return view(shape, lambda index: x.at((*index[:axis], i, *index[axis:])), x)


@rule("stack")
def stack(op: Call, *xs: Tensor, axis: int) -> Tensor:
    def entry(index: Index) -> Value:
        return pick(index[axis], len(xs), lambda i: xs[i].at(_without(index, [axis])))

    return view((*xs[0].shape[:axis], len(xs), *xs[0].shape[axis:]), entry, *xs)


@rule("concatenate")
def _concatenate(op: Call, *xs: Tensor, dimension: int) -> Tensor:
    def entry(index: Index) -> Value:
        i, start, value = index[dimension], 0, op.graph.constant(0, op.dtype)
        for x in xs:
            size = x.shape[dimension]
            if size and (i.value is None or start <= i.value < start + size):
                own = x.at(_replaced(index, dimension, clamp(i - start, 0, size - 1)))
                value = where(i >= start, own, value) if start else own
            start += size
        return value

    return view(op.shape, entry, *xs)


@rule("pad")
def _pad(op: Call, x: Tensor, fill: Tensor, *, padding_config: Sequence[Shape]) -> Tensor:
    def entry(index: Index) -> Value:
        inside, own = [op.graph.constant(x.size > 0, BOOL)], []
        for i, size, (low, _, between) in zip(index, x.shape, padding_config, strict=True):
            place = clamp(maximum(i - low, 0) // (between + 1), 0, size - 1)
            inside.append((place * (between + 1) + low).equals(i))
            own.append(place)
        return where(every(inside), x.at(own), fill.at())

    return view(op.shape, entry, x, fill)


def _start(given: Value, last: int) -> tuple[Value, Value]:
    """A window's start, moved into `[0, last]`, and whether it was there already."""
    wide = given.to(I64) if given.dtype.itemsize < 4 else given
    return clamp(wide, 0, last).to(I32), (wide >= 0) & (wide <= last)


def _starts(x: Tensor, given: Sequence[Tensor], sizes: Shape) -> list[Value]:
    return [_start(s.at(), n - size)[0] for s, n, size in zip(given, x.shape, sizes, strict=True)]


@rule("dynamic_slice")
def _dynamic_slice(op: Call, x: Tensor, *given: Tensor, slice_sizes: Shape) -> Tensor:
    starts = _starts(x, given, slice_sizes)
    return derived(op.shape, lambda index: x.at([*map(operator.add, starts, index)]), x)


@rule("dynamic_update_slice")
def _dynamic_update_slice(op: Call, x: Tensor, new: Tensor, *given: Tensor) -> Tensor:
    starts, made = _starts(x, given, new.shape), op.graph.constant(True, BOOL)
    places = ((tuple(map(operator.add, starts, i)), new.at(i)) for i in _written(new))
    return Updated(x, [(made, place, value) for place, value in places]).shallow()


def _written(new: Tensor) -> Any:
    if new.size > _MAX_WRITES:
        raise Unsupported(f"an update of {new.size:,} entries at once")
    return np.ndindex(new.shape)


def _window(
    x: Tensor, given: Tensor, batch: Sequence, sizes: Shape, axes: Shape, paired: Sequence
) -> tuple[list[Value], Value]:
    """Where a gather's or a scatter's window starts, and whether it lies inside the array."""
    zero = x.graph.constant(0, I32)
    starts, inside = [zero] * len(x.shape), [x.graph.constant(True, BOOL)]
    for k, axis in enumerate(axes):
        starts[axis], fits = _start(given.at((*batch, k)), x.shape[axis] - sizes[axis])
        inside.append(fits)
    for axis, of_indices in paired:
        starts[axis] = zero.like(batch[of_indices])
    return starts, every(inside)


@rule("gather")
def _gather(
    op: Call,
    x: Tensor,
    given: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Tensor:
    d = dimension_numbers
    paired = list(zip(d.operand_batching_dims, d.start_indices_batching_dims, strict=True))
    spanned = _without(range(len(x.shape)), (*d.collapsed_slice_dims, *d.operand_batching_dims))
    fills, wide = mode == GatherScatterMode.FILL_OR_DROP, given
    if fills:  # JAX tests only the lower 32 bits of such an index.
        given = view(wide.shape, lambda index: wide.at(index).to(I32), wide, dtype=I32)

    def entry(index: Index) -> Value:
        batch = _without(index, d.offset_dims)
        place, inside = _window(x, given, batch, slice_sizes, d.start_index_map, paired)
        for axis, offset in zip(spanned, d.offset_dims, strict=True):
            place[axis] += index[offset]
        if not fills:
            return x.at(place)
        return where(inside, x.at(place), constant(op.graph, fill_value, op.dtype).at())

    return derived(op.shape, entry, x, given)


_COMBINE: dict[str, Callable[[Value, Value], Value] | None] = {
    "scatter": None,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}


@rule(*_COMBINE)
def _scatter(
    op: Call,
    x: Tensor,
    given: Tensor,
    new: Tensor,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    **_: Any,
) -> Tensor:
    d, combine, writes = dimension_numbers, _COMBINE[op.eqn.primitive.name], []
    if combine is None and update_jaxpr is not None:
        raise Unsupported("the operation `.at[].apply`")
    paired = list(zip(d.operand_batching_dims, d.scatter_indices_batching_dims, strict=True))
    spanned = _without(range(len(x.shape)), (*d.inserted_window_dims, *d.operand_batching_dims))
    offsets = dict(zip(spanned, d.update_window_dims, strict=True))
    sizes = tuple(new.shape[offsets[a]] if a in offsets else 1 for a in range(len(x.shape)))
    for index in _written(new) if x.size else ():
        batch = _without(index, d.update_window_dims)
        place, made = _window(x, given, batch, sizes, d.scatter_dims_to_operand_dims, paired)
        for axis, offset in offsets.items():
            place[axis] += index[offset]
        value = new.at(index)
        if combine is not None:
            value = combine(Updated(x, writes).at(place), value)
        writes.append((made | (mode == GatherScatterMode.CLIP), tuple(place), value))
    return Updated(x, writes).shallow()
