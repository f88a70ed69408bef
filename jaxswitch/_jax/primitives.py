"""Registering rules for a primitive of our own."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import batching

from .trees import Arrays


def define_batching(primitive: Primitive, rule: Callable[..., tuple[Arrays, Sequence]]) -> None:
    """Say what a primitive with several results does under `vmap`.

    `rule(args, their batch axes, **params)` gives the results and their batch axes. An axis is None
    for what is not batched, and the rule is called only if some argument is.
    """

    def batched(_axis: Any, args: Arrays, axes: Sequence, **params: Any) -> tuple[Arrays, Sequence]:
        if any(axis is not None for axis in axes):
            return rule(args, axes, **params)
        results = primitive.bind(*args, **params)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = batched
