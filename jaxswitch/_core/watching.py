"""Finding out which derivatives are taken of some values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .contexts import lenient
from .trees import Arrays, Mask, pick, put, take_apart
from .types import Flag

T = TypeVar("T")
Check = Callable[[int, Any, PyTree], Flag | None]


def watched(values: T, check: Check, spoils: bool = False) -> T:
    """`values`. A first or a second derivative calls `check(order, values, which of them move)`.
    If it `spoils`, it is NaN where that returns true, for any lane of a `vmap` within."""
    arrays, frame = take_apart(values)

    def flat(order: int, moves: Mask, *arrays: Array) -> Flag | None:
        return check(order, frame.fill(arrays), frame.fill(moves))

    return frame.fill(_watch.bind(*map(jnp.asarray, arrays), check=flat, order=1, spoils=spoils))


def any_moves(moves: PyTree) -> bool:
    """Of a part of a check's last argument, whose other leaves need not be flags."""
    return any(x is True for x in jax.tree.leaves(moves))


@lenient()
def _jvp(arrays: Arrays, tangents: Arrays, *, check: Callable, order: int, spoils: bool) -> tuple:
    moves = [not isinstance(x, ad.Zero) for x in tangents]
    if (wrong := check(order, moves, *arrays)) is not None and spoils:
        poison = jnp.where(wrong.any(), jnp.nan, 1)
        pairs = zip(tangents, moves, strict=True)
        tangents = [x * poison.astype(x.dtype) if moving else x for x, moving in pairs]
    if order == 1:
        # A table that passed through would look new at each turn of a scan, and be stored.
        again = _watch.bind(*arrays, check=check, order=2, spoils=spoils)
        arrays = again if spoils else put(arrays, moves, pick(again, moves))
    return arrays, tangents


def _batch(arrays: Arrays, dims: Sequence, *, check: Callable, **params: Any) -> tuple:
    def each(order: int, moves: Mask, *arrays: Array) -> Flag | None:
        return jax.vmap(functools.partial(check, order, moves), tuple(dims))(*arrays)

    return _watch.bind(*arrays, check=each, **params), dims


_watch = Primitive("jaxswitch_watch")
_watch.multiple_results = True
_watch.def_impl(lambda *arrays, **_: arrays)
_watch.def_abstract_eval(lambda *arrays, **_: arrays)
mlir.register_lowering(_watch, lambda _, *arrays, **__: arrays)
ad.primitive_jvps[_watch] = _jvp
batching.primitive_batchers[_watch] = _batch
