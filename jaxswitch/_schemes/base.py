"""The interface of a scheme."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx

from .._jax.types import Time, Y
from .._model.coefficients import Coefficients
from .._random.increments import Increment

StepFunction = Callable[[Coefficients, Time, Y, Increment], Y]


class Scheme(eqx.Module):
    """A one-step method. Subclass it, declare its strong `order` and write `step`.

    The order decides what `dw` carries: from order 1, the Lévy areas if the noise needs them;
    from order 1.5, `∫W ds`.

    Attributes:
        order: The strong order.
        explicit: Whether a long step can amplify the drift, so that the solver should watch for
            instability. Implicit and stabilised schemes set it to False.

    Example:
        ```python
        class Heun(jsw.Scheme):
            order = 0.5

            def step(self, sde, t, y, dw):
                noise = sde.noise(t, y, dw)
                guess = y + dw.h * sde.drift(t, y) + noise
                return y + dw.h * (sde.drift(t, y) + sde.drift(t + dw.h, guess)) / 2 + noise
        ```
    """

    if TYPE_CHECKING:  # A type checker would take Equinox's marker for a field.
        order: ClassVar[float]
    else:
        order: eqx.AbstractClassVar[float]
    explicit: ClassVar[bool] = True

    @abc.abstractmethod
    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        """The state at `t + dw.h`. It must be finite for `dw.h = 0`, and NaN if the step fails."""

    def _noise_point(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Y:
        """Where the step reads the diffusion that multiplies ΔW."""
        return y


class Implicit(Scheme):
    """A scheme that solves an equation, so that NaN means that the solve failed."""

    explicit = False
