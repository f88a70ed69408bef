"""The `while_loop` that a path runs, alone or as a lane of a `vmap`."""

from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import PyTree

from ..._core.lanes import anywhere
from ..._core.types import Flag
from ..._path.walk import Walk, blank, write
from .blocks import block


def run(walk: Walk, start: Any, give_up: Callable[[Any], Flag] | None = None) -> tuple[Any, tuple]:
    """The last state and the recorded rows, once no lane is running or `give_up` says so."""

    def unfinished(carry: tuple[Any, PyTree]) -> Flag:
        running = anywhere(carry[0].running)
        return running if give_up is None else running & ~give_up(carry[0])

    def body(carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        state, records = block(walk, carry[0])
        return state, write(carry[1], records)

    return lax.while_loop(unfinished, body, (start, blank(walk)))
