"""Random draws that are addressed, not consumed.

A draw is a pure function of a path's seed, a stream and two counters. No key is threaded through
the loop, so a path does not depend on how its steps are grouped, nor on which draws are skipped.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from .._jax.types import Scalar, Seed
from .._util.arrays import SHORT
from .._util.logarithm import log32, rough_log32

Bits = UInt32[Array, "*shape"]

_VECTOR = 32


class Stream(enum.IntEnum):
    """Independent sources of randomness under one seed."""

    NOISE = enum.auto()
    AREA = enum.auto()
    TREE = enum.auto()
    INITIAL = enum.auto()
    SWITCH = enum.auto()
    JUMP = enum.auto()
    SAVE = enum.auto()
    SAVE_BARRIER = enum.auto()
    BARRIER = enum.auto()
    STOP = enum.auto()
    REFLECT = enum.auto()
    SAVE_REFLECT = enum.auto()
    PILOT = enum.auto()
    PHANTOM = enum.auto()
    MINIMUM = enum.auto()
    JUMP_TIME = enum.auto()
    JUMP_SIZE = enum.auto()
    JUMP_RATE = enum.auto()
    FILTER = enum.auto()
    RESAMPLING = enum.auto()


def threefry(seed: Seed, first: Bits, second: Bits) -> tuple[Bits, Bits]:
    """The Threefry-2x32 block cipher, which is also JAX's.

    On a CPU, JAX runs its rounds as a loop. Written out, they fuse with the step that uses them.
    """
    keys = (*seed, seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    a, b = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn))) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def as_key(key: Any) -> PRNGKeyArray:
    """One typed key, from a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim > 0:
        typed = jax.random.wrap_key_data(key)
    else:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), but it is {key!r}.")
    if typed.shape:
        raise ValueError(f"key must be a single key, but it is an array of shape {typed.shape}.")
    return typed


def seed_of(key: PRNGKeyArray) -> Seed:
    """Hash a key, since streams are offsets from the seed and keys 0 and 1 are neighbours."""
    words = jax.random.key_data(key).ravel()
    words = jnp.pad(words, (0, len(words) % 2))
    seed = jnp.uint32(0x6A617873), jnp.uint32(0x77697463)
    for i in range(0, len(words), 2):  # Not by drawing: under vmap, rbg uses the first key alone.
        seed = _cipher((words[i], words[i + 1]), *seed)
    return seed


def key_of(seed: Seed, stream: Stream, major: ArrayLike, minor: ArrayLike = 0) -> PRNGKeyArray:
    """A key to hand to a user's function."""
    return jax.random.wrap_key_data(
        jnp.stack(bits(seed, stream, major, minor)), impl="threefry2x32"
    )


_cipher = jax.jit(threefry)  # Traced once, however many draws a loop makes.


def bits(
    seed: Seed, stream: Stream, major: ArrayLike, minor: ArrayLike = 0, part: ArrayLike = 0
) -> tuple[Bits, Bits]:
    """The 64 bits at one address."""
    major, minor, part = (jnp.asarray(x).astype(jnp.uint32) for x in (major, minor, part))
    return _cipher((seed[0] + np.uint32(stream), seed[1] + part), major, minor)


# A minimax fit of |z| / (1 − p) as a polynomial in √(6 − log(p(2 − p))) − 3.75, where p is the
# probability of a larger |z|. Its relative error is 1e-6 for every p from 2⁻³² to 1.
_QUANTILE = (
    0.0004911506754, -0.001305444975, -0.001881300671, 0.008561511173, -0.004135328204,
    -0.0143187472, 0.02789025503, -0.0270278971, 0.009401803961, 0.03868731179, -0.1498583838,
    1.863893487, 3.779400039,
)  # fmt: skip


@jax.jit
def to_normal(word: Bits) -> Float[Array, "*shape"]:
    """A float32 standard normal, finite for every word and reaching 6.3σ.

    One bit gives the sign and the other 31 the tail probability, which is never 0.
    """
    tail = ((word >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    x = jnp.sqrt(6 - rough_log32(tail * (2 - tail))) - 3.75
    size = jnp.full_like(x, _QUANTILE[0])
    for coefficient in _QUANTILE[1:]:
        size = size * x + coefficient
    size = size * (1 - tail)
    return jnp.where((word & np.uint32(1)) == 1, -size, size)


def normal(
    seed: Seed, stream: Stream, major: ArrayLike, minor: ArrayLike, shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Standard normals in float32."""
    count = math.prod(shape)
    parts = (count + 1) // 2
    if count <= SHORT:
        words = [word for part in range(parts) for word in bits(seed, stream, major, minor, part)]
        values = [to_normal(word) for word in words[:count]]
        return values[0].reshape(shape) if count == 1 else jnp.stack(values).reshape(shape)
    if count < _VECTOR:
        # A CPU cannot fill a vector from so few, so it loops over them and vectorises across paths.
        def pair(part: Array) -> tuple[Array, ...]:
            return tuple(map(to_normal, bits(seed, stream, major, minor, part)))

        each = jnp.arange(parts)
        halves = lax.platform_dependent(cpu=lambda: lax.map(pair, each), default=lambda: pair(each))
        return jnp.concatenate(halves)[:count].reshape(shape)
    # Half of each block is dropped: joining the halves would cost more than the cipher does.
    return to_normal(bits(seed, stream, major, minor, np.arange(count).reshape(shape))[0])


def event_draws(
    seed: Seed, number: ArrayLike, stream: Stream = Stream.SWITCH
) -> tuple[Scalar, Scalar]:
    """A uniform draw on (0, 1) and an Exp(1) draw: which event comes, and the wait for the next."""
    first, second = bits(seed, stream, number)
    dtype = jnp.result_type(float)
    used = min(31, jnp.finfo(dtype).nmant)
    uniform = ((first >> np.uint32(32 - used)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-used
    # Folding at the median keeps both tails finely resolved, and the draw positive.
    half = ((second >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-32
    far = (second & np.uint32(1)) == 1
    survival = jnp.where(far, half, 1 - half)
    lost = jnp.where(far, 0, half - (1 - survival))  # To the rounding of 1 − half.
    return uniform, lost / survival - log32(survival)


def fold_in(key: PRNGKeyArray, index: Bits) -> PRNGKeyArray:
    """`jax.random.fold_in`, bit for bit, without the loop that JAX compiles for it on a CPU."""
    impl = jax.random.key_impl(key)
    if str(impl) not in ("threefry2x32", "rbg"):
        return sequential_vmap(jax.random.fold_in)(key, index)  # Its own vmap may mix the keys.
    pairs = jax.random.key_data(key).reshape(-1, 2)
    folded = [word for a, b in pairs for word in _cipher((a, b), jnp.uint32(0), index)]
    return jax.random.wrap_key_data(jnp.stack(folded), impl=impl)
