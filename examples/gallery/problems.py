"""Problems with known answers, from the fields that jaxswitch serves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import answers
import jax.numpy as jnp
import numpy as np

import jaxswitch as jsw
from jaxswitch import models

ONE = [[0.0]]


def moments(path: jsw.Solution) -> Any:
    return jnp.stack([path.y, path.y**2])


class Problem(NamedTuple):
    """The mean of `statistic(path)` should be `answer()`."""

    kind: str
    model: jsw.SwitchingSDE
    y0: Any
    t1: float
    answer: Callable[[], Any]
    statistic: Callable[[jsw.Solution], Any] = moments
    options: dict[str, Any] = {}
    random: bool = True


def sde(drift: Callable, diffusion: Callable, **options: Any) -> jsw.SwitchingSDE:
    """One regime. `drift(t, y, xp)` works with either NumPy."""
    noise = lambda t, y, p: jnp.asarray(diffusion(y)) * jnp.ones_like(y)  # noqa: E731
    options = {"noise": "diagonal"} | options
    return jsw.SwitchingSDE(lambda t, y, p: drift(t, y, jnp), noise, ONE, **options)


def ode(
    kind: str, drift: Callable, y0: list, t1: float, answer: Any = None, **options: Any
) -> Problem:
    method = "Radau" if kind == "stiff" else "DOP853"
    known = lambda: answers.ode(drift, y0, t1, method) if answer is None else answer  # noqa: E731
    model = sde(drift, lambda y: 0.0, **options)
    return Problem(kind, model, y0, t1, known, lambda path: path.y, random=False)


def settled(
    kind: str, f: Callable, g: Callable, y0: float, t1: float, box: tuple, **options: Any
) -> Problem:
    """A scalar diffusion that runs long enough to forget its start."""
    known = lambda: answers.stationary(f, lambda x: g(x) ** 2 + 0 * x, *box)  # noqa: E731
    return Problem(kind, sde(lambda t, y, xp: f(y), g, **options), y0, t1, known)


def linear(kind: str, matrix: list, noise: list, y0: list, t1: float) -> Problem:
    model = sde(lambda t, y, xp: xp.array(matrix) @ y, lambda y: noise)
    known = lambda: answers.linear(matrix, noise, y0, t1)  # noqa: E731
    return Problem(kind, model, y0, t1, known, lambda path: path.y**2)


def cir(*values: float) -> Problem:
    return Problem(
        "square root", models.cir(*values[:3]), *values[3:], lambda: answers.cir(*values)
    )


def heston(kappa: float, theta: float, sigma: float, rho: float) -> Problem:
    def drift(t: Any, y: Any, p: Any) -> Any:
        return jnp.array([0, kappa * (theta - y[1])])

    def diffusion(t: Any, y: Any, p: Any) -> Any:
        return jnp.sqrt(y[1]) * jnp.array([[y[0], 0], [sigma * rho, sigma * (1 - rho**2) ** 0.5]])

    model = jsw.SwitchingSDE(drift, diffusion, ONE, lower=[None, 0], boundary="clip")
    known = lambda: answers.heston_call(kappa, theta, sigma, rho)  # noqa: E731
    call = lambda path: jnp.maximum(path.y[0] - 100, 0)  # noqa: E731
    return Problem("square root", model, [100, theta], 1, known, call)


def infusion(t: Any, y: Any, xp: Any) -> Any:
    """One unit each day, in five minutes from hour 8."""
    return xp.where((t % 24 >= 8) & (t % 24 < 8 + 1 / 12), 12.0, 0.0) + 0 * y


def lorenz(t: Any, y: Any, xp: Any) -> Any:
    return xp.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def robertson(t: Any, y: Any, xp: Any) -> Any:
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return xp.array([back - slow, slow - back - fast, fast])


def seasonal_sir(t: Any, y: Any, xp: Any) -> Any:
    """People, and years."""
    cases = 100 * (1 + 0.1 * xp.cos(2 * np.pi * t)) * y[0] * y[1] / 1e6
    return xp.array([0.5 * (1e6 - y[0]) - cases, cases - 26.5 * y[1]])


def spring(t: Any, y: Any, xp: Any) -> Any:
    return xp.array([y[1], -y[0]])


def rates_that_age(t: Any, y: Any, p: Any) -> Any:
    return y**2 * jnp.array([[-1.0, 1.0], [0.0, 0.0]])


DOSES = (24 * np.arange(28)[:, None] + [8, 8 + 1 / 12]).ravel()
MARKET = [0.1, -0.2], [0.15, 0.4], [[-2.0, 2.0], [6.0, -6.0]]
FLICKER = [0.5, -0.5], [0.1, 0.3], [[-500.0, 500.0], [500.0, -500.0]]
GENE = jsw.SwitchingSDE(lambda t, y, on: on - y, lambda t, y, on: 0 * y, [[-0.5, 0.5], [2.0, -2.0]])
AGEING = jsw.SwitchingSDE(
    lambda t, y, dead: 1.0 - dead + 0 * y, lambda t, y, p: 0 * y, rates_that_age
)
WALK = sde(lambda t, y, xp: 0 * y, lambda y: 1.0)

PROBLEMS = {
    "Telomere": Problem(
        "switching",
        models.telomere(),
        1000,
        30,
        lambda: [816.0852, 51.755**2],
        lambda path: jnp.stack([path.y, (path.y - 816.0852) ** 2]),
        {"regime0": "stationary"},
    ),
    "Bull and bear market": Problem(
        "switching", models.gbm(*MARKET), 1, 5, lambda: answers.switching_gbm(*MARKET, 5)
    ),
    "1,000 switches": Problem(
        "switching", models.gbm(*FLICKER), 1, 2, lambda: answers.switching_gbm(*FLICKER, 2)
    ),
    "Telegraph gene": Problem("switching", GENE, 0, 50, lambda: answers.telegraph(0.5, 2)),
    "Hazard that grows with age": Problem(
        "switching", AGEING, 0, 100, lambda: [1.2878993, 1.8777859]
    ),
    "CIR, σ = 1": cir(1, 0.04, 1, 0.04, 1),
    "CIR, ten years": cir(0.1, 0.1, 0.5, 0.05, 10),
    "Heston call": heston(0.5, 0.04, 1, -0.7),
    "Wright–Fisher": Problem(
        "square root",
        sde(
            lambda t, y, xp: 0.1 - 0.4 * y,
            lambda y: (y * (1 - y)) ** 0.5,
            lower=0,
            upper=1,
            boundary="clip",
        ),
        0.5,
        30,
        lambda: answers.telegraph(0.2, 0.6),
    ),
    "Endemic SIS": settled(
        "long",
        lambda x: x * (1 - 2 * x),
        lambda x: 0.8 * x * (1 - x),
        0.01,
        200,
        (1e-9, 0.999),
        lower=0,
        upper=1,
        boundary="clip",
    ),
    "Logistic growth to 10⁹": settled(
        "badly scaled", lambda x: x * (1 - x / 1e9), lambda x: 0.5 * x, 10, 100, (1e3, 1e10)
    ),
    "Nanomolar decay": settled(
        "badly scaled", lambda x: 1e-9 - 1e9 * x**2, lambda x: 0.3 * x, 1e-6, 20, (1e-11, 5e-9)
    ),
    "Large and slow beside small and fast": linear(
        "badly scaled", [[-0.1, 0], [0, -150]], [100, 0.01 * 300**0.5], [1e5, 0], 1
    ),
    "Double well": settled("bistable", lambda x: x - x**3 + 0.1, lambda x: 0.7, -1, 300, (-4, 4)),
    "Cubic from far away": settled("stiff", lambda x: 1 - x**3, lambda x: 0.5, 100, 10, (-4, 4)),
    "Dry friction": settled("long", lambda x: -jnp.sign(x - 1), lambda x: 1.0, 0, 100, (-14, 16)),
    "Robertson's kinetics": ode("stiff", robertson, [1, 0, 0], 40),
    "Van der Pol, μ = 100": ode(
        "stiff", lambda t, y, xp: xp.array([y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]), [2, 0], 200
    ),
    "Ornstein–Uhlenbeck, 10⁷ relaxations": linear("stiff", [[-1e4]], [2e4**0.5], [0], 1000),
    "Spring, 16 periods": ode("oscillating", spring, [1, 0], 100),
    "Spring, 160 periods": ode("oscillating", spring, [1, 0], 1000),
    "Dipole orbit": ode(
        "oscillating",
        lambda t, y, xp: xp.array([y[1] ** 2 - y[0] ** 2 - 256, -2 * y[0] * y[1]]),
        [0, 17.6],
        10,
    ),
    "Predator and prey": ode(
        "oscillating", lambda t, y, xp: y * xp.array([1.5 - y[1], y[0] - 3]), [1, 1], 30
    ),
    "Noisy resonator": linear("oscillating", [[0, 1], [-100, -0.1]], [0, 1], [0, 0], 50),
    "Lorenz with noise": Problem(
        "chaotic",
        sde(lorenz, lambda y: 0.5),
        [1, 1, 1],
        30,
        lambda: answers.lorenz_height(lorenz, 0.5, 30),
        lambda path: path.y[2],
    ),
    "Lorenz, briefly": ode("chaotic", lorenz, [-6, -7, 24], 4),
    "Seasonal SIR": ode("forced", seasonal_sir, [3e5, 1e4], 20),
    "28 doses, with breaks": ode("forced", infusion, [0], 672, [28], breaks=DOSES),
    "28 doses, without": ode("forced", infusion, [0], 672, [28]),
    "Daily cycle for 1,000 days": ode(
        "forced", lambda t, y, xp: 1 + xp.cos(2 * np.pi * t) + 0 * y, [0], 1000, [1000]
    ),
    "Brownian bridge": Problem(
        "forced", sde(lambda t, y, xp: (2 - y) / (10 - t), lambda y: 1.0), 0, 10, lambda: [2, 4]
    ),
    "Extinction": Problem(
        "barrier",
        sde(lambda t, y, xp: 0.2 + 0 * y, lambda y: 0.8, lower=0),
        1,
        2,
        lambda: answers.extinction(1, 0.2, 0.8, 2),
        lambda path: path.y == 0,
    ),
    "Exit time, far horizon": Problem(
        "barrier",
        WALK,
        0.3,
        100,
        lambda: 0.21,
        lambda path: path.t,
        {"stop": lambda t, y, regime: y * (1 - y)},
    ),
}
