"""What the paths of a mean show about its derivatives, and the warnings that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._core.types import Flag
from .._core.watching import watched
from .._path.outcome import Outcome
from .._run.report import warner

_TANGLED_SHARE, _UNREAD_SHARE, _ENOUGH = 0.1, 0.75, 8
_MESSAGES = (
    "Many paths meet a barrier within a step of others that share its noise, and the derivative "
    "cannot tell them apart. Use a finer mesh, or finite differences with a common key.",
    "fn has a comparison or a rounding whose jump cannot be read, so the derivative leaves it out. "
    "Compare values that cross at a slope, as in y > K and not (y - K)**3 > 0, or enable float64.",
)
_warn = warner("signs", _MESSAGES)


class Signs(NamedTuple):
    """Counts of paths."""

    barred: Any  # Those that met a varying rate, or a jump's, that was 0.
    met: Any  # Those that met a barrier.
    tangled: Any
    near: Any  # For each seam in the function, those within its kernel.
    unread: Any  # Those of them that gave no reading.


def signs_of(outcomes: Outcome, own: Bool[Array, " lanes"], seams: Int[Array, "2 seams"]) -> Signs:
    absorbed = (outcomes.result.absorbed_at < jnp.inf).reshape(len(own), -1).any(axis=1)
    flags = outcomes.barred, absorbed | (outcomes.result.stop_index >= 0), outcomes.tangled
    barred, met, tangled = (jnp.sum(own & (x is not None and x), dtype=jnp.int32) for x in flags)
    return Signs(barred, met, tangled, seams[0], seams[1])


def heeding(means: PyTree, signs: Signs, throw: bool) -> PyTree:
    """The same means, whose derivatives warn if the signs are bad, or else are NaN."""

    def check(order: int, arguments: tuple[PyTree, Signs], moves: PyTree) -> Flag | None:
        if order > 1 or not any(jax.tree.leaves(moves)):
            return None
        signs = arguments[1]
        tangled = (signs.tangled > _TANGLED_SHARE * signs.met) & (signs.tangled >= _ENOUGH)
        unread = (signs.unread > _UNREAD_SHARE * signs.near) & (signs.unread >= _ENOUGH)
        found = jnp.stack([tangled, unread.any()])
        return _warn(found) if throw else found

    return watched((means, signs), check, spoils=not throw)[0]
