"""How a built-in model is put together from its arguments."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.arrays import as_numbers
from .._core.tracing import concrete
from .._model.sde import Function, Shared, SwitchingSDE

Values = ArrayLike | Sequence
Generator = ArrayLike | Sequence | Function | None
Params = dict[str, Array]


def build(
    drift: Function,
    diffusion: Function,
    generator: Generator,
    values: dict[str, Values],
    *,
    rate: float = 1.0,
    ranks: dict[str, int] | None = None,
    nonnegative: tuple[str, ...] = (),
    **options: Any,
) -> SwitchingSDE:
    """A model whose parameter `name` has `ranks[name]` axes within a regime (by default none)."""
    params, count = {}, 1
    for name, value in values.items():
        array, rank = as_numbers(name, value), (ranks or {}).get(name, 0)
        if array.ndim not in (rank, rank + 1):
            raise ValueError(
                f"{name} must have {rank} axes, or {rank + 1} with the regimes first, but it has "
                f"shape {array.shape}."
            )
        if name in nonnegative and (known := concrete(array)) is not None and (known < 0).any():
            raise ValueError(f"{name} must not be negative, but it is {known.tolist()}.")
        array = jnp.asarray(array.astype(float))
        if array.ndim > rank:
            count = len(array)
        params[name] = Shared(array) if array.ndim == rank > 0 else array
    if generator is None:
        generator = rate * (1 - count * np.eye(count))
    return SwitchingSDE(drift, diffusion, generator, params, **options)
