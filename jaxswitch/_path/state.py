"""What a path carries from one step to the next, and what a step is."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.changes import change
from .._core.types import Flag, Index, Scalar, Time, Y
from .._model.coefficients import Coefficients
from .._random.increments import Increment
from .status import RUNNING, Status
from .walk import Record


class State(NamedTuple):
    """The state of one path."""

    t: Time
    y: Y
    regime: Index
    status: Index
    step: Index  # Steps since the last switch.
    earlier_steps: Index
    num_switches: Index
    num_backstop: Index
    lag: Time  # What rounding has kept out of a float32 t, to go into the next step.
    log_likelihood: Scalar  # Of the path's draws, in a problem that is `scored`.
    own: dict[str, PyTree]  # Each piece's own state.

    @property
    def running(self) -> Flag:
        return self.status == RUNNING

    @property
    def sound(self) -> Flag:
        """Whether the path has not failed."""
        return self.status <= Status.STOPPED.value

    @property
    def num_steps(self) -> Index:
        return self.earlier_steps + self.step

    @property
    def address(self) -> tuple[Index, Index]:
        """Where the next step's random numbers are. A step more or fewer in one regime leaves
        those of the next alone, so a path is continuous in the parameters."""
        return self.num_switches, self.step

    def ended(self, when: Flag | bool, status: int | Index) -> "State":
        """This state, ended with `status` if `when` holds and it has not ended already."""
        return self._replace(status=jnp.where(self.running & when, jnp.int32(status), self.status))

    def scored(self, term: Scalar) -> "State":
        """This state, with a term added to its log-likelihood. Only its derivatives are kept."""
        return self._replace(log_likelihood=self.log_likelihood + change(term))


class Alarm(NamedTuple):
    """When the next switch is due, as seen from the start of a step."""

    time: Time
    rates: Float[Array, " regimes"]  # Out of the regime.


class Dip(NamedTuple):
    """The draw that says whether a step met a barrier, if it is given in one direction of W."""

    unit: Float[Array, " m"]
    normal: Scalar


class Step(NamedTuple):
    """The next step, as chosen before its noise is seen."""

    sde: Coefficients
    before: State
    t: Time  # Its end.
    lag: Time
    moves: Flag  # A step between two events at one time is empty.
    lands: Flag  # On a switch, on t1, or on a piece's deadline.
    backstop: Flag
    alarm: Alarm
    push: Float[Array, "*m"] | None = None  # A drift of W, which is 0 but has derivatives.
    dip: Dip | None = None
    sudden: Flag | bool = False  # Whether a steered path has just jumped to its start.
    notes: Mapping[str, PyTree] = {}  # What pieces found in revising it.

    @property
    def is_plain(self) -> Flag:
        return ~(self.lands | self.backstop)

    def as_plain(self) -> "Step":
        """This step, if it is known to move, and neither to land nor to need the backstop."""
        return self._replace(moves=jnp.bool(True), lands=jnp.bool(False), backstop=jnp.bool(False))

    def pushing(self, push: Float[Array, "*m"]) -> "Step":
        return self._replace(push=push if self.push is None else self.push + push)

    def noting(self, name: str, note: PyTree) -> "Step":
        return self._replace(notes={**self.notes, name: note})

    def ending(self, t: Time) -> "Step":
        return self._replace(t=t, moves=t > self.before.t)


class Point(NamedTuple):
    """A point within a step."""

    number: Index  # Of all such points on the path. It is the address of the point's draws.
    t: Time
    w: Float[Array, "*m"]  # W there, less W at the start of the step.
    y: Y


class Stride(NamedTuple):
    """A step that has been taken, as it passes from piece to piece."""

    step: Step
    dw: Increment
    after: State
    # From the last point that is known and a later time: the point at that time.
    between: Callable[[Point, Time], Point]
    record: Record | None = None

    @property
    def before(self) -> State:
        return self.step.before
