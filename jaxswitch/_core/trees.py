"""Pytrees as flat lists."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

Arrays = Sequence[Array]
Mask = tuple[bool, ...]


def pick(items: Sequence, mask: Sequence[bool]) -> list:
    """The items that `mask` marks."""
    return list(itertools.compress(items, mask))


def put(items: Sequence, mask: Sequence[bool], new: Iterable) -> list:
    """`items`, with those that `mask` marks replaced in order."""
    supply = iter(new)
    return [next(supply) if marked else item for item, marked in zip(items, mask, strict=True)]


class Frame(NamedTuple):
    """All of a pytree but its arrays. It can be hashed."""

    tree: Any
    others: tuple  # None where an array goes.

    def fill(self, arrays: Sequence) -> Any:
        return self.tree.unflatten(put(self.others, [x is None for x in self.others], arrays))


def take_apart(tree: PyTree) -> tuple[list, Frame]:
    """The arrays of a pytree, and the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    return pick(leaves, [x is None for x in others]), Frame(structure, others)
