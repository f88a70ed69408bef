"""The chance that a telomere falls from 1000 to 780 bp in 30 days, by the backward equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import assert_slopes, with_diagonal

import jaxswitch as jsw

THRESHOLD = 780


def unpack(x):
    n = int((np.sqrt(1 + 4 * len(x)) - 1) / 2)
    rates = jnp.zeros((n, n)).at[np.nonzero(1 - np.eye(n))].set(x[2 * n :])
    return x[:n], x[n : 2 * n] * 1e-6, with_diagonal(rates)


def on_a_grid(x, ever, spacing):
    """Central differences in the length, and the classical Runge–Kutta method in time."""
    c, a, generator = unpack(x)
    lengths, h = np.arange(THRESHOLD if ever else 500, 1300, spacing), 0.005
    drift, spread = -(c[:, None] + a[:, None] * lengths**2 / 2), a[:, None] * lengths**3 / 6

    def slope(u):
        up, down = jnp.roll(u, -1, axis=1), jnp.roll(u, 1, axis=1)
        inside = drift * (up - down) / (2 * spacing) + spread * (up - 2 * u + down) / spacing**2
        return (inside + generator @ u).at[:, [0, -1]].set(0)

    def step(_, u):
        return u + h * slope(u + h / 2 * slope(u + h / 3 * slope(u + h / 4 * slope(u))))

    end = np.heaviside(THRESHOLD - lengths, 1 if ever else 0.5) * np.ones((len(c), 1))
    return lax.fori_loop(0, round(30 / h), step, end)[0, np.searchsorted(lengths, 1000)]


def simulated(ever, n_paths):
    def chance(x, key):
        options = dict(key=key, n_paths=n_paths, mesh=jsw.AdaptiveMesh(0.6, k=10))
        if ever:
            options["stop"] = lambda t, y, regime: y - THRESHOLD
        fn = lambda path: path.stop_index == 0 if ever else path.y < THRESHOLD  # noqa: E731
        return jsw.expectation(fn, jsw.models.telomere(*unpack(x)), 1000.0, 30, **options).mean

    return chance


@pytest.mark.slow
@pytest.mark.parametrize("ever", [True, False], ids=["ever", "at the end"])
def test_in_every_c_a_and_rate_of_the_papers_model(ever):
    """Some rates hardly matter, so each is judged on the scale of the largest."""
    x = jnp.array([4.5, 4.5, 7.5, 7.5, 0.22, 0.41, 0.22, 0.41] + [0.1] * 12)
    coarse, fine = (np.asarray(jax.jacfwd(on_a_grid)(x, ever, spacing)) for spacing in (4.0, 2.0))
    exact = fine + (fine - coarse) / 3  # Richardson's extrapolation.
    scales = np.append(abs(exact[:8]), np.full(12, abs(exact[8:]).max()))
    assert_slopes(
        simulated(ever, 400_000 if ever else 60_000), x, exact, share=0.05 * scales / abs(exact)
    )
