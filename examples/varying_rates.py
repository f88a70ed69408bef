"""The weak and the strong order when the switching rates depend on time or on the state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def leaving_at(rate: Callable) -> Callable:
    """A generator that leaves regime 0 at `rate(t, y)`, for good."""
    return lambda t, y, params: rate(t, y) * jnp.array([[-1.0, 1.0], [0.0, 0.0]])


def measure(title: str, rate: Callable, staying: float, coarse: np.ndarray) -> None:
    """The state is a Brownian motion until the switch, and has twice the volatility after it."""
    model = jsw.models.ou(mu=0.0, beta=0.0, sigma=[1.0, 2.0], generator=leaving_at(rate))
    print(f"\n{title}")
    biases = []
    for h in coarse:
        options = dict(key=KEY, n_paths=10**7, mesh=jsw.FixedMesh(h))
        estimate = jsw.expectation(stays, model, 0.0, 1.0, **options)
        biases.append(abs(estimate.mean - staying))
        print(f"h = {h:.4f}: bias of P(no switch) {biases[-1]:.5f} ± {estimate.stderr:.5f}")
    print(f"weak order {np.polyfit(np.log(coarse), np.log(biases), 1)[0]:.2f}")
    steps = 0.5 ** np.arange(3, 8)
    print(
        jsw.convergence_study(
            model, 0.0, 1.0, key=KEY, n_paths=4000, h_max=steps, mesh=jsw.FixedMesh(1)
        )
    )


def stays(path: jsw.Solution) -> jax.Array:
    return path.regime == 0


measure("A rate of 3t²", lambda t, y: 3 * t**2, np.exp(-1), 0.5 ** np.arange(1, 4))
# Cameron and Martin's formula gives E exp(−2∫W² dt).
measure("A rate of 2X²", lambda t, y: 2 * y**2, np.cosh(2) ** -0.5, 0.5 ** np.arange(3, 7))
