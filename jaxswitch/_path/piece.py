"""The interface between the method and everything that is not the method."""

from typing import Any

from jaxtyping import Array, PyTree

from .._core.types import Flag, Time
from .._meshes import Trial
from .._model.coefficients import Coefficients
from .._random.increments import Increment
from .outcome import Outcome
from .state import State, Step, Stride
from .walk import Rarely

LIKELY = 0.3  # So many expected events may well bring one.


class Piece:
    """A feature of a path. It overrides the hooks that it needs, and keeps its own state.

    A problem that does not use a feature has no such piece, and so pays nothing for it.
    """

    @property
    def name(self) -> str:
        """What its own state is kept under."""
        return type(self).__name__

    def start(self, state: State) -> State:
        """Add this piece's own state."""
        return state

    def restrict(self, state: State, sde: Coefficients) -> Coefficients:
        """Change the equation that the next step sees."""
        return sde

    def paces(self, state: State, trial: Trial) -> list[Array]:
        """Tell a mesh that asks how fast this piece's concerns change."""
        return []

    def deadline(self, state: State, horizon: Time) -> Time:
        """Bring forward the next time that must be a mesh point."""
        return horizon

    def revise(self, step: Step) -> Step:
        """Cut short the step that was chosen, or change its derivatives."""
        return step

    def redraw(self, step: Step, dw: Increment) -> tuple[Step, Increment]:
        """Change the law of the step's noise."""
        return step, dw

    def follow(self, stride: Stride, rarely: Rarely) -> Stride:
        """React to a step."""
        return stride

    def settle(self, state: State) -> State:
        """React to the start, or to a landing on a switch or a deadline."""
        return state

    def is_due(self, state: State) -> Flag | bool:
        """Whether another event falls on the present time."""
        return False

    def surprises(self, state: State) -> Flag | bool:
        """Whether it will, or may well, make a change by `t1` that a guide cannot foresee. Where a
        rate can depend on the state, a look at the coming draw would bias the derivatives."""
        return False

    def finish(self, state: State, outcome: Outcome) -> Outcome:
        """Add to the outcome."""
        return outcome

    def live(self, marks: State) -> State:
        """Mark the parts of this piece's own state that have derivatives."""
        return marks

    def own(self, state: State) -> Any:
        return state.own[self.name]

    def keep(self, state: State, value: PyTree) -> State:
        """The state, with this piece's part replaced."""
        return state._replace(own=state.own | {self.name: value})
