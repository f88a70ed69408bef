"""Finding out which derivatives are taken of some values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .contexts import lenient
from .trees import Arrays, Frame, take_apart
from .types import Flag

T = TypeVar("T")
Check = Callable[[int, Any, PyTree], Flag | None]


def watched(values: T, check: Check) -> T:
    """`values`. A first or a second derivative calls `check(order, values, which of them move)`,
    and is NaN if that returns true."""
    arrays, frame = take_apart(values)
    return frame.fill(_watch.bind(*map(jnp.asarray, arrays), check=check, frame=frame, order=1))


@lenient()
def _jvp(arrays: Arrays, tangents: Arrays, *, check: Check, frame: Frame, order: int) -> tuple:
    moves = [not isinstance(x, ad.Zero) for x in tangents]
    if (wrong := check(order, frame.fill(arrays), frame.fill(moves))) is not None:
        poison = jnp.where(wrong, jnp.nan, 1)
        pairs = zip(tangents, moves, strict=True)
        tangents = [x * poison.astype(x.dtype) if moving else x for x, moving in pairs]
    if order == 1:
        arrays = _watch.bind(*arrays, check=check, frame=frame, order=2)
    return arrays, tangents


_watch = Primitive("jaxswitch_watch")
_watch.multiple_results = True
_watch.def_impl(lambda *arrays, **_: arrays)
_watch.def_abstract_eval(lambda *arrays, **_: arrays)
mlir.register_lowering(_watch, lambda _, *arrays, **__: arrays)
ad.primitive_jvps[_watch] = _jvp
batching.primitive_batchers[_watch] = lambda xs, dims, **params: (_watch.bind(*xs, **params), dims)
