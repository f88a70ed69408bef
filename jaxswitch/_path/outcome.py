"""What a finished path leaves."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._core.types import Scalar


class Result(eqx.Module):
    """The fields of a `Solution`, which describes them. Here a state is a scalar or a vector."""

    t: Float[Array, "*paths"]
    y: Any
    regime: Int[Array, "*paths"]
    ts: Float[Array, "*paths saved"] | None
    ys: Any
    regimes: Int[Array, "*paths saved"] | None
    used_backstop: Bool[Array, "*paths saved"] | None
    status: Int[Array, "*paths"]
    unstable: Bool[Array, "*paths"]
    stop_index: Int[Array, "*paths"]
    absorbed_at: Any
    num_steps: Int[Array, "*paths"]
    num_backstop: Int[Array, "*paths"]
    num_switches: Int[Array, "*paths"]
    num_jumps: Int[Array, "*paths kinds"] | None = None


class Doubts(NamedTuple):
    """Reasons to doubt a path that did not fail."""

    unstable: Any
    altered: Any
    misdeclared: Any
    capped: Any
    stiff: Any


class Outcome(NamedTuple):
    """A path's result, and what only the package needs to know about it."""

    result: Result
    doubts: Doubts
    log_likelihood: Scalar | None  # Only its derivatives mean anything.
    noiseless: Any = None  # Whether a steered path met a barrier that had no noise to steer by.
    tangled: Any = None  # Whether it met one within a step of another that shares its noise.
    barred: Any = None  # Whether a scored path met a varying rate, or a jump's, that was 0.
    fork: Any = None  # Where it was offered a detour.
    log_weight: Scalar | None = None  # Of a path that was guided to a target.
    overshoot: Any = None  # At the end, for a problem that gave one at the start.

    def but(self, **changes: Any) -> "Outcome":
        """This outcome with some fields of its result changed."""
        return self._replace(result=dataclasses.replace(self.result, **changes))

    def barring(self, barred: Any) -> "Outcome":
        return self._replace(barred=barred if self.barred is None else self.barred | barred)
