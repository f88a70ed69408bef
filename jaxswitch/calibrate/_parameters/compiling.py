"""How a fit's programs are compiled: once for what a model computes, whatever its functions."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..._engines.devices import default_devices
from ..._engines.xla.eager import CPU_OPTIONS
from ..._jax.trees import Frame, take_apart
from .setup import Setup


@dataclasses.dataclass(frozen=True)
class _Rest:
    key: Hashable
    frame: Frame = dataclasses.field(compare=False)


class _Sealed(eqx.Module):
    """A `Setup` that hides from JAX's caches which Python functions it holds."""

    arrays: list
    rest: _Rest = eqx.field(static=True)


def _seal(setup: Setup) -> _Sealed:
    arrays, frame = take_apart(setup)
    key = setup.meaning, take_apart(dataclasses.replace(setup, model=None))[1]
    return _Sealed(arrays, _Rest(key, frame))


def _opening(function: Callable) -> Callable:
    @functools.wraps(function)
    def opened(*args: PyTree) -> PyTree:
        return function(*_each(_Sealed, lambda x: x.rest.frame.fill(x.arrays), args))

    return opened


def jitted(function: Callable, **options: Any) -> Callable:
    """`eqx.filter_jit` for a function of a `Setup` that returns arrays."""
    run = eqx.filter_jit(_opening(function), **options)
    return lambda *args: run(*_each(Setup, _seal, args))


def given(function: Callable, setup: Setup) -> Callable:
    """`function(setup, *arrays)`, compiled, for calls that are too short for `jitted`."""
    return functools.partial(_plainly(function), _seal(setup))


@functools.cache
def _plainly(function: Callable) -> Callable:
    return jax.jit(_opening(function))


def compiled(function: Callable) -> Callable:
    """`jitted` with the simulator's CPU options, which only an outermost `jit` takes."""
    on_cpu, elsewhere = jitted(function, compiler_options=CPU_OPTIONS), jitted(function)
    return lambda *args: (on_cpu if default_devices()[0].platform == "cpu" else elsewhere)(*args)


def _each(kind: type, change: Callable, tree: PyTree) -> Any:
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )
