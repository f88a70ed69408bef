"""A primitive by which a program tells the compiler what holds in most of its steps."""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..._jax.types import Flag


def speculate(flag: Flag) -> Flag:
    """A flag that is set only if `flag` is, and is always known when the kernel is compiled.

    It is True on a kernel's fast path, which is left if `flag` is not set. Anywhere else it is
    False. So `where(speculate(flag), special, general)` costs nothing, and must give the same value
    either way.
    """
    return _speculate.bind(flag)


_speculate = Primitive("jaxswitch_speculate")
_speculate.def_impl(jnp.zeros_like)
_speculate.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_speculate, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
batching.defvectorized(_speculate)
