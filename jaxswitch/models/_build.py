"""How a built-in model is put together from its arguments."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax.tracing import concrete
from .._model.params import Shared
from .._model.sde import Function, SwitchingSDE
from .._util.arrays import as_values
from .._util.per_path import PerPath, bare, inside, path_shape

Values = ArrayLike | Sequence | PerPath | Shared
Generator = ArrayLike | Sequence | Function | PerPath | None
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
        shared = isinstance(value, Shared)
        array = as_values(name, value.value if shared else value)
        rank, shape = (ranks or {}).get(name, 0), path_shape(array)
        if len(shape) not in (rank, rank + (not shared)):
            raise ValueError(
                f"{name} must have {rank} axes, or {rank + 1} with the regimes first, but it has "
                f"shape {shape}."
            )
        if (
            name in nonnegative
            and (known := concrete(bare(array))) is not None
            and (known < 0).any()
        ):
            raise ValueError(f"{name} must not be negative, but it has the value {known.min()}.")
        array = inside(lambda x: jnp.asarray(x.astype(float)), array)
        if len(shape) > rank:
            count = shape[0]
        params[name] = Shared(array) if len(shape) == rank > 0 else array
    if generator is None:
        generator = rate * (1 - count * np.eye(count))
    return SwitchingSDE(drift, diffusion, generator, params, **options)
