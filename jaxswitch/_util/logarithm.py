"""The float32 logarithm of the draws and of the paper's mesh.

XLA's own rounds differently from one version to the next. This one is plain arithmetic, so a key
gives the same path on both engines and under every JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# log 2 in two parts, and Moshier's minimax fit from the Cephes library, in three chains.
LN2 = (0.693359375, -2.12194440e-4)
_FIT = (
    (3.3333331174e-1, -2.4999993993e-1, 2.0000714765e-1),
    (-1.6668057665e-1, 1.4249322787e-1, -1.2420140846e-1),
    (1.1676998740e-1, -1.1514610310e-1, 7.0376836292e-2),
)


def log32(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """For a positive, finite `x`. It has no derivative, and stays near ±88 at 0 and at infinity."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    n = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    fraction = lax.bitcast_convert_type(bits - (n << 23), jnp.float32) - 1
    return from_parts(fraction, n.astype(jnp.float32))


@jax.jit
def rough_log32(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`log32`, for a use that can bear an absolute error of 2⁻²², and ±∞ at 0 and at infinity.

    The compiler knows it by name. In a float32 kernel on a GPU it becomes one instruction.
    """
    return log32(x)


def from_parts(f: Any, n: Any) -> Any:
    """`log((1 + f)·2ⁿ)`, for `1 + f` between √½ and √2."""
    square = f * f
    cube, (low, middle, high) = square * f, ((c * f + b) * f + a for a, b, c in _FIT)
    rest = ((high * cube + middle) * cube + low) * cube + n * LN2[1]
    return f - square * 0.5 + rest + n * LN2[0]
