"""Small array helpers."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.tracing import concrete
from .._jax.types import Scalar
from .per_path import PerPath, bare, is_per_path, varies

# Up to this many components, a sum written out in full fuses with its neighbours on a CPU,
# where a reduction over a short axis would become a kernel of its own and not vectorise.
SHORT = 4


def dot(a: Float[Array, "*n"], b: Float[Array, "*n"]) -> Scalar:
    """The sum of the products of the entries."""
    return summed(a * b)


def summed(x: Float[Array, "*n"]) -> Scalar:
    return sum(x[1:], x[0]) if x.ndim == 1 and x.size <= SHORT else jnp.sum(x)


def norm(x: Float[Array, "*n"]) -> Scalar:
    """The Euclidean (or Frobenius) norm."""
    return jnp.abs(x) if x.ndim == 0 else jnp.sqrt(dot(x, x))


def largest(x: Float[Array, " n"]) -> Scalar:
    """The largest magnitude. Unlike the norm, it cannot overflow or underflow."""
    return functools.reduce(jnp.maximum, jnp.abs(x)) if len(x) <= SHORT else jnp.abs(x).max()


def irregular(size: int, which: int, dtype: Any) -> Float[np.ndarray, " size"]:
    """Fixed weights near 1, with no pattern that a model's symmetries could cancel."""
    return np.random.default_rng(which).uniform(0.6, 1.4, size).astype(dtype)


def safe_sqrt(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The square root, taken to be 0 with derivative 0 where `x` is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def as_numbers(name: str, value: Any) -> Any:
    """`value` as a real array. It stays in NumPy, at full precision, unless it is traced."""
    if isinstance(value, PerPath | list | tuple):
        refuse_per_path(name, value)
    try:
        known = concrete(value)
        array = jnp.asarray(value) if known is None else known
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a rectangular array of numbers.") from error
    if not (jnp.issubdtype(array.dtype, jnp.integer) or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, but it is {value!r}.")
    return array


def as_values(name: str, value: Any) -> Any:
    """`as_numbers`, for what may be `PerPath`, or a list with entries that are."""
    if not varies(value):
        return as_numbers(name, value)
    if is_per_path(value):
        return PerPath(as_numbers(name, value.value))
    if not isinstance(value, list | tuple):
        raise ValueError(f"{name} must be a number or a rectangular array of numbers.")
    return joined(name, "stack", [as_values(name, entry) for entry in value])


def joined(name: str, how: str, parts: list) -> Any:
    """`stack` or `concatenate`. If any part is `PerPath`, the whole is."""
    xp = np if all(isinstance(bare(x), np.ndarray) for x in parts) else jnp
    counts = {np.shape(x.value)[:1] for x in parts if is_per_path(x)}
    if not counts:
        return getattr(xp, how)(parts)
    if len(counts) > 1 or not (rows := min(counts)):
        raise ValueError(f"The PerPath values in {name} must have one leading axis of n_paths.")
    parts = [x.value if is_per_path(x) else xp.broadcast_to(x, rows + x.shape) for x in parts]
    return PerPath(getattr(xp, how)(parts, axis=1))


def is_numbers(value: Any) -> bool:
    """Whether `value` is written as one array: a leaf, or plain lists and tuples of leaves."""
    if type(entries := bare(value)) in (list, tuple):
        return is_per_path(value) or all(x is None or is_numbers(x) for x in entries)
    return jax.tree_util.all_leaves([entries])


def floating(array: Any) -> Any:
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def rounding_of(*times: Any) -> float:
    """The share of a time by which the caller's own arithmetic may have moved it."""
    types = [x.dtype for x in jax.tree.leaves(times) if jnp.issubdtype(x.dtype, jnp.floating)]
    return max([1e-13, *(2 * float(jnp.finfo(x).eps) for x in types)])


def refuse_per_path(name: str, value: Any) -> None:
    if varies(value):
        raise ValueError(
            f"{name} cannot hold PerPath values, as it is common to all paths. Move "
            "what varies into the model's params or its state, or use jax.vmap over jsw.solve."
        )


def check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a jsw.{kind.__name__}, such as {example}, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but one positive, finite number. A traced value passes."""
    array = as_numbers(name, value)
    if array.ndim or (isinstance(array, np.ndarray) and not 0 < array < np.inf):
        raise ValueError(f"{name} must be one positive, finite number, but it is {value}.")


def as_names(names: Any) -> list[str]:
    """One name, several or None, as a list without repeats."""
    names = [names] if isinstance(names, str) else () if names is None else names
    return list(dict.fromkeys(map(str, names)))


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer that fits the 32-bit counters. `1e6` counts as one."""
    known = concrete(value)
    if known is None:
        raise ValueError(f"{name} sets the size of a computation, so it cannot be traced.")
    number = known.item() if known.ndim == 0 else None
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise ValueError(f"{name} must be a whole number, but it is {value!r}.")
    if not least <= int(float(number)) < 2**31:
        raise ValueError(f"{name} must be between {least} and {2**31 - 1}, but it is {value}.")
    return int(float(number))


def aligned(shape: tuple[int, ...], dtype: Any, make: Callable = np.zeros) -> np.ndarray:
    """An array on a cache line's edge, which JAX can take over on a CPU without a copy.

    A large one lies on whole huge pages, since small pages take longer to get than to fill.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    edge = 2**21 if size > 2**19 else 64
    raw = make(size + 2 * edge, np.uint8)
    start = -raw.ctypes.data % edge
    return raw[start : start + size].view(dtype).reshape(shape)


def is_large_and_remote(x: Any) -> bool:
    """Whether an array is better summarised on its accelerator than copied to the host. For a
    small one, compiling that summary would take longer than hundreds of copies."""
    return (
        isinstance(x, jax.Array) and x.size >= 2**17 and next(iter(x.devices())).platform != "cpu"
    )


def is_known_to_hold_nan(x: Any) -> bool:
    """Whether an array has a NaN. That is not known of one that is traced."""
    if isinstance(x, jax.core.Tracer):
        return False
    if is_large_and_remote(x):
        with jax.ensure_compile_time_eval():
            return bool(jnp.isnan(x).any())
    return bool(np.isnan(np.asarray(x)).any())
