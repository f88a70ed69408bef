"""How a fit's programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..._engines.xla.eager import CPU_OPTIONS


def compiled(function: Callable) -> Callable:
    """`eqx.filter_jit` with the simulator's CPU options, which only an outermost `jit` takes."""

    @functools.cache
    def on(backend: str) -> Callable:
        options: Any = {"compiler_options": CPU_OPTIONS} if backend == "cpu" else {}
        return eqx.filter_jit(function, **options)

    return lambda *args: on(jax.default_backend())(*args)
