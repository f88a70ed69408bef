"""Everything that defines a path but its key."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.per_path import bare
from .._core.snapshots import snapshots_in
from .._core.structure import Structure
from .._core.tracing import CALLBACKS, held, reads, uses
from .._core.types import Time
from .._meshes import Mesh, RobustMesh
from .._model.bounds import Bounds, Side, bounds_of
from .._model.sde import SwitchingSDE
from .._schemes import Scheme

Engine = Literal["auto", "native", "xla"]

MAX_STEPS = 2**31 - 1
# The switches or jumps after which a path is judged by their pace, if it could not be beforehand.
PATIENCE = 2**17


class Target(NamedTuple):
    """A measurement at `t1`, with a normal error."""

    value: Float[Array, " d"]
    precision: Float[Array, " d"]  # One over the error's size, or 0 for what was not measured.


class Problem(eqx.Module):
    """A call's arguments, checked and in one form. `PerPath` marks what differs between paths."""

    model: SwitchingSDE
    y0: Any
    t0: Any
    t1: Any
    regime0: Any  # None for the stationary law.
    mesh: Mesh
    scheme: Scheme
    backstop: Scheme
    save_at: Any
    stops: list[Callable]
    chain: Any
    brownian: Any
    max_steps: Any
    patience: Any  # After this many switches, a path fails if their pace would pass MAX_STEPS.
    structure: Structure = eqx.field(static=True)  # Of the state as the user sees it.
    dtype: np.dtype = eqx.field(static=True)
    n_regimes: int = eqx.field(static=True)
    engine: Engine = eqx.field(static=True)
    # What a user's own mesh and schemes compute, so that a change there is compiled afresh.
    methods: tuple = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    saves_mesh: bool = eqx.field(static=True)
    mesh_room: int = eqx.field(static=True)  # Points kept for a saved mesh; 0 until it is sized.
    scored: bool = eqx.field(static=True, default=False)  # Carry the chain's log-likelihood.
    # Make the path differentiable across barriers, and in its times. Both need it `scored`.
    steered: bool = eqx.field(static=True, default=False)
    stretched: bool = eqx.field(static=True, default=False)
    brief: bool = eqx.field(static=True, default=False)  # It takes few steps, and saves none.
    knots: Any = None  # The `times` within a stretched path, sorted.
    detour: Any = None  # Whether to take a start, a switch or a jump whose chance is 0, if offered.
    landings: Any = None  # Sorted times that must be mesh points.
    target: Any = None  # A `Target` that the noise is guided to.
    resumes: Any = None  # Whether it goes on from another path, which has made any jump at t0.
    overshoot: Any = None  # How far beyond its clipped bounds that path ended.

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def plain(self) -> "Problem":
        """This problem for a run on the side, which has no derivatives and reports nothing."""
        return held(self).but(
            scored=False, steered=False, stretched=False, knots=None, throw=False, target=None
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.structure.shape

    @property
    def slack(self) -> Time:
        """How far beyond one path's span rounding may put a time that is meant to be its end."""
        return 4 * jnp.finfo(self.dtype).eps * jnp.maximum(jnp.abs(self.t0), jnp.abs(self.t1))

    @property
    def times(self) -> list:
        """`t0` and `t1`, and then any vectors of times that the caller gave."""
        given = [self.save_at, self.model.breaks, *(jump.times for jump in self.model.jumps)]
        return [self.t0, self.t1, *(x for x in given if x is not None)]

    @property
    def jump_rates_vary(self) -> bool:
        """Whether any depends on the time or the state."""
        rates = snapshots_in([jump.rate for jump in self.model.jumps])
        return any(any(reads(rate.program.jaxpr)[:2]) for rate in rates)

    @property
    def has_default_mesh(self) -> bool:
        """Whether the caller has left the length of the steps to us."""
        return type(self.mesh) is RobustMesh and self.mesh.h_max is self.mesh.change is None

    @property
    def calls_back(self) -> bool:
        """Whether the model runs Python at every step."""
        return any(uses(x.program.jaxpr, *CALLBACKS) for x in snapshots_in(self.model))

    @property
    def saved_rows(self) -> int:
        return self.mesh_room if self.save_at is None else np.shape(bare(self.save_at))[-1]

    @property
    def bounds(self) -> Bounds | None:
        return bounds_of(self.model, self.shape, self.dtype)

    @property
    def pushing_back(self) -> list[Side]:
        """The faces that clip or reflect."""
        return bounds.sides("clip") + bounds.sides("reflect") if (bounds := self.bounds) else []

    @property
    def output_bytes(self) -> int:
        """About how large one path's outcome is."""
        row = (math.prod(self.shape) + 1) * self.dtype.itemsize + 4
        return row * (self.saved_rows + 2) + 20 + 4 * len(self.model.jumps)
