"""The `while_loop` that a path runs, alone or as a lane of a `vmap`."""

from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import PyTree

from ..._jax.lanes import anywhere
from ..._jax.types import Flag
from ..._solver.stepper import Stepper, empty_rows, write_records
from .blocks import block


def run(
    stepper: Stepper, start: Any, give_up: Callable[[Any], Flag] | None = None
) -> tuple[Any, tuple]:
    """The last state and the recorded rows, once no lane is running or `give_up` says so."""

    def unfinished(carry: tuple[Any, PyTree]) -> Flag:
        running = anywhere(carry[0].running)
        return running if give_up is None else running & ~give_up(carry[0])

    def body(carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        state, records = block(stepper, carry[0])
        return state, write_records(carry[1], records)

    return lax.while_loop(unfinished, body, (start, empty_rows(stepper)))
