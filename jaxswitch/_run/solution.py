"""What a path returns."""

import enum
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._core.tracing import are_values
from . import tables


class Status(enum.IntEnum):
    """How a path ended. Each member has a `message`. `OK` and `STOPPED` are the successes."""

    message: str

    def __new__(cls, value: int, message: str = "") -> "Status":
        member = int.__new__(cls, value)
        member._value_, member.message = value, message
        return member

    OK = 0, "reached t1"
    STOPPED = 1, "met a stop condition"
    MAX_STEPS = 2, "used up max_steps before t1. Raise max_steps, or leave it out"
    NOT_FINITE = (
        3,
        "became NaN or infinite. If the state left the coefficients' domain (a root or a log of a "
        "negative number), give the model `lower` or `upper`. If it blew up, use mesh=None, a "
        "smaller h_max or k, or float64. If the diffusion has no derivative there, use "
        "EulerMaruyama() with backstop=ImplicitEuler()",
    )
    NO_CONVERGENCE = (
        4,
        "met an implicit step with no solution that Newton's method could find. The solution may "
        "blow up or leave the coefficients' domain; if not, lower h_max or raise rho",
    )
    UNRESOLVED_STEP = (
        5,
        "needed a step or a holding time that the floating-point time (float32, unless x64 is "
        "enabled) cannot resolve. Measure time from t0, use longer steps, or enable float64",
    )
    INVALID_START = 6, "had a y0 that is NaN, infinite or outside the model's bounds"
    INVALID_TIMES = 7, "had t1 < t0, a time that is not finite, or a mesh that is not positive"
    INVALID_SAVE_AT = 8, "had save_at times that are NaN, unsorted or outside [t0, t1]"
    INVALID_REGIME = (
        9,
        "had a regime0 that is out of range or not a law, or no unique stationary law to start in",
    )
    INVALID_GENERATOR = (
        10,
        "had a generator with a negative or NaN rate, or with rows that do not sum to 0",
    )
    INVALID_CHAIN = (
        11,
        "had a chain that overflowed max_switches, does not start at t0, is unsorted, or has a "
        "regime out of range",
    )
    INVALID_BROWNIAN = 12, "had a BrownianPath that does not cover [t0, t1], or with tol > h_max"
    INVALID_NOISE = (
        13,
        "had noise declared diagonal where a component's diffusion depends on another noisy "
        "component, which makes the Stratonovich correction wrong. Return jnp.diag(g) and use "
        "noise='general'",
    )


class Solution(eqx.Module):
    """The result of `solve`. From `simulate`, every array has a leading axis of paths.

    Attributes:
        t: When the path ended: at `t1`, at a stop, or where it failed.
        y: The state then.
        regime: The regime then. The chain is right-continuous.
        ts: The saved times, or None without `save_at`. A saved mesh is padded with infinite times.
        ys: The saved states. After a stop they hold the stopped state; after a failure, NaN.
        regimes: The saved regimes; −1 after a failure.
        used_backstop: With `save_at="mesh"`, whether the step from `ts[i]` used the backstop.
        status: A `Status`, as an integer.
        unstable: Whether an explicit step amplified the drift. Such a path is not to be trusted.
        stop_index: Which stop condition ended the path, or −1.
        absorbed_at: When each component was absorbed, or infinity.
        num_steps: The number of steps.
        num_backstop: How many of them used the backstop.
        num_switches: The number of switches.
    """

    t: Float[Array, "*paths"]
    y: Float[Array, "*paths_and_state"]
    regime: Int[Array, "*paths"]
    ts: Float[Array, "*paths saved"] | None
    ys: Float[Array, "*paths_saved_and_state"] | None
    regimes: Int[Array, "*paths saved"] | None
    used_backstop: Bool[Array, "*paths saved"] | None
    status: Int[Array, "*paths"]
    unstable: Bool[Array, "*paths"]
    stop_index: Int[Array, "*paths"]
    absorbed_at: Float[Array, "*paths_and_state"]
    num_steps: Int[Array, "*paths"]
    num_backstop: Int[Array, "*paths"]
    num_switches: Int[Array, "*paths"]

    @property
    def ok(self) -> Bool[Array, "*paths"]:
        """Whether the path reached `t1` or a stop."""
        return (self.status == Status.OK.value) | (self.status == Status.STOPPED.value)

    def to_pandas(self, *, final: bool = False) -> Any:
        """A `DataFrame` with a row for each saved point; with `final`, or none saved, each path."""
        return tables.require("pandas").DataFrame(tables.columns(self, final))

    def to_xarray(self) -> Any:
        """A `Dataset` over `path`, `component`, and `time` (or `point`, for a saved mesh)."""
        return tables.dataset(self)

    def __repr__(self) -> str:
        if not are_values(self) or not eqx.is_array(self.status) or self.status.dtype.kind != "i":
            return eqx.tree_pformat(self)
        return tables.describe(self, [status.name for status in Status])
