"""What the loop carries."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.types import Flag, Index, Scalar, Seed, Time, Y

# The status of a path that has not ended.
RUNNING = -1


class Position(NamedTuple):
    """The part of the state that an ordinary step changes. None stands for a feature not in use."""

    t: Time
    y: Y
    step: Index  # Steps since the last switch. With the switch's number, the address of the noise.
    alarm: Scalar  # The next switch: its time, or the hazard left until it if the rates vary.
    lag: Time | None  # What rounding has kept out of a float32 t, to go into the next step.
    log_likelihood: Scalar | None  # Of the chain so far, for derivatives in the rates.
    altered: Scalar | None  # Steps that a stabilised scheme changed materially.


class Bookmark(NamedTuple):
    """The last time saved, from which the next one within the same step continues."""

    done: Index  # How many times have been saved.
    w: Float[Array, "*m"]  # W there, less W at the start of the step.
    y: Y | None


class State(NamedTuple):
    """The state of one path."""

    now: Position
    regime: Index
    seed: Seed
    status: Index
    num_switches: Index
    earlier_steps: Index  # Before the last switch.
    num_backstop: Index
    unstable: Flag
    stop_index: Index
    absorbed_at: Y | None
    saved: Bookmark | None

    @property
    def running(self) -> Flag:
        return self.status == RUNNING

    @property
    def num_steps(self) -> Index:
        return self.earlier_steps + self.now.step

    @property
    def address(self) -> tuple[Index, Index]:
        """Where the next step's random numbers are. A step more or fewer in one regime leaves
        those of the next alone, so a path is continuous in the parameters."""
        return self.num_switches, self.now.step

    @property
    def absorbed(self) -> Flag | None:
        return None if self.absorbed_at is None else self.absorbed_at < jnp.inf

    def at(self, **changes: Array | None) -> "State":
        """This state with some of its position changed."""
        return self._replace(now=self.now._replace(**changes))

    def ended(self, when: Flag, status: int | Index) -> "State":
        """This state, ended with `status` if `when` holds and it has not ended already."""
        return self._replace(status=jnp.where(self.running & when, jnp.int32(status), self.status))


class Step(NamedTuple):
    """The next step, as chosen before its noise is seen."""

    t_next: Time
    lag: Time | None
    backstop: Flag
    lands: Flag  # On a switch, on t1, or on a save time that the mesh must contain.
    switches: Flag
    rates: Float[Array, " regimes"] | None  # Out of the regime, if they vary.
    rate: Scalar  # Their sum.
