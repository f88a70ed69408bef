"""Euler–Maruyama and Milstein, explicit and drift-implicit."""

from .._core.types import Time, Y
from .._model.coefficients import Coefficients
from .._random.increments import Increment
from .base import Implicit, Scheme
from .newton import solve_implicit


class EulerMaruyama(Scheme):
    """`Y′ = Y + f h + g ΔW`. Strong order ½, or 1 with additive noise."""

    order = 0.5

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        return y + (dw.h * sde.drift(t, y) + sde.noise(t, y, dw))


class Milstein(Scheme):
    """`Y′ = Y + f h + g ΔW + ½ g g′ (ΔW² − h)`, and its form for systems. Strong order 1."""

    order = 1.0

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        return y + (dw.h * sde.drift(t, y) + sde.noise(t, y, dw) + sde.milstein(t, y, dw))


class ImplicitEuler(Implicit):
    """Euler–Maruyama with the drift taken at the end of the step. Strong order ½."""

    order = 0.5

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        known = y + sde.noise(t, y, dw)
        return solve_implicit(lambda x: dw.h * sde.drift(t + dw.h, x), known, y)


class ImplicitMilstein(Implicit):
    """Milstein with the drift taken at the end of the step. Strong order 1."""

    order = 1.0

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        known = y + (sde.noise(t, y, dw) + sde.milstein(t, y, dw))
        return solve_implicit(lambda x: dw.h * sde.drift(t + dw.h, x), known, y)
