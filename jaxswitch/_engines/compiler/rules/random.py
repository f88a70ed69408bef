"""`jax.random` with Threefry keys. All but the cipher is JAX's own code, traced."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_prng_impl

from ...._random.draws import threefry
from ..graph import U32, U64, Unsupported
from ..tensors import Index, Shape, Tensor, derived, flat, view
from ..translate import Call, by_tracing, rule
from ..values import Value


@rule("random_wrap")
def _wrap(op: Call, words: Tensor, **_: Any) -> Tensor:
    def entry(index: Index) -> Value:
        return words.at((*index, 0)).to(U64) | words.at((*index, 1)).to(U64) << 32

    return derived(op.shape, entry, words, dtype=U64)


@rule("random_unwrap")
def _unwrap(op: Call, keys: Tensor) -> Tensor:
    def entry(index: Index) -> Value:
        return (keys.at(index[:-1]) >> index[-1].to(U64) * 32).to(U32)

    return derived(op.shape, entry, keys, dtype=U32)


def _for_each_key(function: Callable, keys: Any, *args: Any) -> Any:
    for _ in range(keys.ndim):
        function = jax.vmap(function)
    return function(jax.random.key_data(keys), *args)


def _keys(words: Any) -> Any:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@rule("random_bits")
def _bits(
    op: Call, keys: Tensor, *, bit_width: int, shape: Shape, num_streams: int = 1, **_: Any
) -> list[Tensor]:
    if num_streams != 1:
        raise Unsupported("random bits in several streams")
    draw = lambda words: threefry_prng_impl.random_bits(words, bit_width, shape)  # noqa: E731
    return by_tracing(op, functools.partial(_for_each_key, draw), keys)


@rule("random_split")
def _split(op: Call, keys: Tensor, *, shape: Shape, **_: Any) -> list[Tensor]:
    split = lambda words: threefry_prng_impl.split(words, shape)  # noqa: E731
    return by_tracing(op, lambda keys: _keys(_for_each_key(split, keys)), keys)


@rule("random_fold_in")
def _fold_in(op: Call, keys: Tensor, data: Tensor, **_: Any) -> list[Tensor]:
    def fold_in(keys: Any, data: Any) -> Any:
        keys, data = jnp.broadcast_to(keys, op.shape), jnp.broadcast_to(data, op.shape)
        return _keys(_for_each_key(threefry_prng_impl.fold_in, keys, data))

    return by_tracing(op, fold_in, keys, data)


@rule("random_seed")
def _seed(op: Call, seeds: Tensor, **_: Any) -> list[Tensor]:
    seed = jnp.vectorize(threefry_prng_impl.seed, signature="()->(2)")
    return by_tracing(op, lambda seeds: _keys(seed(seeds)), seeds)


def _sampler(*names: str) -> Callable:
    """JAX has no public names for these. If one goes, XLA takes the models that use it."""
    module = vars(sys.modules["jax._src.random.core"])
    return [module[name] for name in names if name in module][0]


@rule("random_gamma")
def _gamma(op: Call, keys: Tensor, a: Tensor, *, log_space: bool, **_: Any) -> list[Tensor]:
    sample = _sampler("_gamma_impl_local", "_gamma_impl")
    return by_tracing(op, functools.partial(sample, log_space=log_space), keys, a)


@rule("random_poisson")
def _poisson(op: Call, keys: Tensor, rate: Tensor, *, dtype: Any, **_: Any) -> list[Tensor]:
    sample = _sampler("_poisson_impl_local")
    return by_tracing(op, functools.partial(sample, dtype=dtype), keys, rate)


@rule("threefry2x32")
def _cipher(op: Call, *args: Tensor) -> list[Tensor]:
    def cipher(*words: Any) -> list:
        return [jnp.broadcast_to(x, op.shape) for x in threefry((words[0], words[1]), *words[2:])]

    return by_tracing(op, cipher, *args)


@rule("iota_2x32_shape")
def _counters(op: Call, **_: Any) -> list[Tensor]:
    low = Tensor(op.graph, op.shape, U32, lambda index: flat(op.graph, index, op.shape).to(U32))
    return [view(op.shape, lambda _: op.graph.constant(0, U32), low), low]
