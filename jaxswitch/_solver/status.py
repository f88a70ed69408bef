"""How a path ended."""

import enum
from typing import Any

# The status of a path that has not ended.
RUNNING = -1


class Status(enum.IntEnum):
    """How a path ended. Each member has a `message`. `OK` and `STOPPED` are the successes."""

    message: str

    def __new__(cls, value: int, message: str = "") -> "Status":
        member = int.__new__(cls, value)
        member._value_, member.message = value, message
        return member

    OK = 0, "reached t1"
    STOPPED = 1, "met a stop condition"
    MAX_STEPS = (
        2,
        "used up max_steps before t1, or switched or jumped at a pace that would. Set a higher "
        "max_steps; past its limit of 2³¹ − 1, lower the rates or shorten the span",
    )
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
    INVALID_RATE = (
        14,
        "had a jump whose rate was negative, NaN or infinite. If the state left the rate's domain, "
        "give the model `lower` or `upper`. If it is singular at t0, start a little later",
    )
    INVALID_JUMP = 15, "jumped to a state that is NaN or infinite. Check what the Jump's fn returns"


def succeeded(status: Any) -> Any:
    """Whether a path reached `t1` or a stop."""
    return (status == Status.OK.value) | (status == Status.STOPPED.value)
