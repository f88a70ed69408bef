"""Control flow for per-path code that runs under `vmap`.

`vmap` turns a branch on a per-path flag into a select, so that every path pays for both sides.
A flag reduced over all the paths of the batch (the lanes) keeps the branch a branch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Shaped

from .types import Flag, Index

T = TypeVar("T")


@custom_vmap
def total(x: Shaped[Array, "..."]) -> Index:
    """The sum of small integers or flags over every lane of every `vmap` in which they vary."""
    return jnp.sum(x, dtype=jnp.int32)


@total.def_vmap
def _total_batched(_size: int, _batched: list[bool], x: Array) -> tuple[Index, bool]:
    return total(x), False


def anywhere(flag: Shaped[Array, "..."]) -> Flag:
    """Whether `flag` is set in any lane."""
    return total(flag) > 0


def select(flag: Flag, new: T, old: T) -> T:
    """`jnp.where` over pytrees. A leaf that both share is passed through."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(flag, a, b), new, old)


def rarely(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `flag` is set, skipping the work when no lane needs it."""
    return lax.cond(anywhere(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def repeat_while(unfinished: Callable[[T], Flag], body: Callable[[T], T], start: T) -> T:
    """A `while_loop` for a `body` that leaves a finished lane as it is."""
    return lax.while_loop(lambda carry: anywhere(unfinished(carry)), body, start)
