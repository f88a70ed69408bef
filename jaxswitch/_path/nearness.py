"""The lengths that barriers give a problem, for a mesh to heed."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.types import Time, Y
from .._meshes import Trial
from .._model.bounds import Bounds
from .piece import Piece
from .state import State
from .walls import Walls


@dataclasses.dataclass(frozen=True)
class Nearness(Piece):
    """A step should cover little of the width between two bounds, and little of the gap to a stop.

    A path must be able to reach the stop, so that gap counts as no less than it was at the start.
    """

    stops: list[Callable]
    bounds: Bounds | None

    def start(self, state: State) -> State:
        return self.keep(state, lax.stop_gradient(self._gaps(state, state.t, state.y)))

    def paces(self, state: State, trial: Trial) -> list[Array]:
        nows, shares = self._gaps(state, state.t, state.y), []
        for move in (trial.move, -trial.move):  # A curved gap can come back to where it was.
            laters = self._gaps(state, state.t + trial.h, state.y + move)
            gaps = zip(self.own(state), nows, laters, strict=True)
            shares += [(later - now) / jnp.maximum(first, now) for first, now, later in gaps]
        if self.bounds and np.isfinite(width := self.bounds.upper - self.bounds.lower).any():
            shares.append(trial.move / width)
        return [share**2 / trial.h for share in shares]

    def _gaps(self, state: State, t: Time, y: Y) -> list[Array]:
        walls = Walls(self.stops, None, state.regime, None)
        y = self.bounds.clip(y) if self.bounds else y
        return [walls.stop(i, t, y) for i in range(len(self.stops))]
