"""The tasks, written through the public API."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


class Task(NamedTuple):
    model: jsw.SwitchingSDE
    y0: Any
    t1: float
    mesh: Any
    scheme: jsw.Scheme | None = None

    def simulate(self, n_paths: int, **options: Any) -> jsw.Solution:
        options = {
            "key": KEY,
            "mesh": self.mesh,
            "scheme": self.scheme,
            "progress": False,
        } | options
        return jsw.simulate(self.model, self.y0, self.t1, n_paths=n_paths, **options)


def telomere_drift(t: Any, y: Any, p: Any) -> Any:
    return -(p["c"] + p["a"] * y**2 / 2)


def telomere_diffusion(t: Any, y: Any, p: Any) -> Any:
    return jnp.sqrt(p["a"] * y**3 / 3)


def telomere(rate: float = 0.1, params: Any = None, h_max: float = 0.03, **options: Any) -> Task:
    """The paper's model and mesh: about 1,980 steps and 9 switches a path."""
    params = params or {"c": [4.5, 4.5, 7.5, 7.5], "a": [0.22e-6, 0.41e-6, 0.22e-6, 0.41e-6]}
    generator = rate * (1 - 4 * np.eye(4))
    model = jsw.SwitchingSDE(telomere_drift, telomere_diffusion, generator, params, **options)
    return Task(model, 1000.0, 30.0, jsw.AdaptiveMesh(h_max, k=10))


def lotka_volterra() -> Task:
    """A prey and its predator in two environments: about 1,700 steps and 5 switches a path."""

    def drift(t: Any, y: Any, p: Any) -> Any:
        return y * (p["growth"] + p["prey"] * y[0] + p["predator"] * y[1])

    params = {
        "growth": [[1.0, -0.5], [0.6, -0.8]],
        "prey": [[-0.1, 0.3], [-0.2, 0.4]],
        "predator": [[-0.5, -0.1], [-0.4, -0.1]],
        "sigma": [[0.1, 0.1], [0.2, 0.15]],
    }
    generator = [[-0.5, 0.5], [0.5, -0.5]]
    model = jsw.SwitchingSDE(
        drift, lambda t, y, p: p["sigma"] * y, generator, params, noise="diagonal"
    )
    return Task(model, np.array([2.0, 1.0]), 10.0, jsw.AdaptiveMesh(0.01, k=2))


def merton() -> Task:
    """A year of trading days, in two regimes and with jumps."""
    return Task(jsw.models.merton(), 100.0, 1.0, jsw.FixedMesh(1 / 252))


def heston() -> Task:
    """A year of trading days, in two regimes, by Euler's scheme with full truncation."""
    y0, mesh = np.array([100.0, 0.04]), jsw.FixedMesh(1 / 252)
    return Task(jsw.models.heston(), y0, 1.0, mesh, jsw.EulerMaruyama())


def pendulum() -> Task:
    """A model whose time goes into `sin`, `exp` and `tanh`: about 1,000 steps a path."""
    model = jsw.SwitchingSDE(
        lambda t, y, p: p["push"] * jnp.exp(-(y**2)) - jnp.sin(y),
        lambda t, y, p: p["sigma"] * (1 + jnp.tanh(y) / 2),
        [[-0.5, 0.5], [0.5, -0.5]],
        {"push": [0.5, -0.5], "sigma": [0.2, 0.4]},
    )
    return Task(model, 0.5, 10.0, jsw.AdaptiveMesh(0.01, k=2))


# Models, starts and end times on which the default is right.
HEALTHY = {
    "telomere": (jsw.models.telomere(), 1000.0, 30.0),
    "GBM": (jsw.models.gbm(), 1.0, 1.0),
    "Ginzburg–Landau": (jsw.models.ginzburg_landau(), 1.0, 10.0),
    "CIR": (jsw.models.cir(), 0.05, 1.0),
    "SIS": (jsw.models.sis(), 0.1, 5.0),
    "Lotka–Volterra": (jsw.models.lotka_volterra(), [2.0, 1.0], 10.0),
}
