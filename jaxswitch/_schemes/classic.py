"""Euler–Maruyama and Milstein: explicit, drift-implicit, and with a drift of second order."""

from .._jax.types import Time, Y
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


class HeunMilstein(Scheme):
    """Milstein with a drift of second order. Strong order 1, and order 2 without noise.

    The drift is Heun's average of its values at `Y` and at Milstein's prediction. `g ΔW` is taken
    half-way along the drift's move, which makes the law second order too if `g` is linear in `Y`.
    Time is read at the middle of the step, so never on a jump or a pole at either end.
    """

    order = 1.0

    def step(self, sde: Coefficients, t: Time, y: Y, dw: Increment) -> Y:
        middle = t + dw.h / 2
        first = dw.h * sde.drift(middle, y)
        noise = sde.noise(middle, y + first / 2, dw) + sde.milstein(middle, y, dw)
        second = dw.h * sde.drift(middle, y + (first + noise))
        return y + ((first + second) / 2 + noise)

    def _noise_point(self, sde: Coefficients, t: Time, y: Y, h: Time) -> Y:
        return y + h * sde.drift(t + h / 2, y) / 2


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
