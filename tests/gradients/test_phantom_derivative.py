import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, assert_slopes, brownian_motion, gbm_moment, warnings_of, with_diagonal

import jaxswitch as jsw

MESH = jsw.FixedMesh(0.5)


def one_way(rate):
    return jnp.array([[-rate, rate], [0, 0]])


def time_in_regime_1(generator, key, n_paths=4000, **options):
    model = brownian_motion(jnp.array([0.0, 1]), 0.0, generator, **options.pop("model", {}))
    options |= dict(key=key, n_paths=n_paths, mesh=MESH)
    return jsw.expectation(lambda path: path.y, model, 0.0, 2.0, **options).mean


@pytest.mark.parametrize("engine", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_rate_and_a_starting_probability_of_zero(engine):
    def mean(x, key):
        return time_in_regime_1(one_way(x[0]), key, regime0=[1 - x[1], x[1]], engine=engine)

    assert_slopes(mean, [0, 0], [2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_zeros_among_other_rates_from_the_stationary_law(derivative):
    """Regime 2 is never entered, so its stationary probability is 0 too."""
    mu, sigma, off = np.array([0.5, -0.5, 1.5]), np.full(3, 0.1), np.nonzero(1 - np.eye(3))
    generator = lambda x: with_diagonal(jnp.zeros((3, 3)).at[off].set(x))  # noqa: E731

    def exact(x):
        law = jnp.linalg.solve((generator(x) + 1).T, jnp.ones(3))
        return gbm_moment(1, mu, sigma, generator(x), law, 1, 1)

    def mean(x, key):
        options = dict(key=key, n_paths=40_000, regime0="stationary", mesh=jsw.RobustMesh(0.02))
        model = jsw.models.gbm(mu, sigma, generator(x))
        return jsw.expectation(lambda path: path.y, model, 1.0, 1.0, **options).mean

    x = jnp.array([1.0, 0, 2, 0, 0, 1])
    assert_slopes(mean, x, jax.grad(exact)(x).round(12), derivative)


@pytest.mark.slow
def test_a_varying_rate_of_zero_with_a_jump_and_a_stop():
    """At time t the rate is x·t, and the switch lifts the state over the stop."""

    def stopped_at(x, key):
        jump = lambda t, y, old, new, params, key: y + 100  # noqa: E731
        model = brownian_motion(0, 1, lambda t, y, p: one_way(x * t), on_switch=jump)
        options = dict(key=key, n_paths=8000, mesh=MESH, stop=lambda t, y, regime: 50 - y)
        return jsw.expectation(lambda path: path.t, model, 0.0, 2.0, **options).mean

    assert_slopes(stopped_at, 0, -(2**3) / 6)


@pytest.mark.slow
def test_paths_with_their_own_starting_laws():
    def mean(x, key):
        laws = jnp.tile(jnp.array([[1 - x, x], [0.5, 0.5]]), (8000, 1))
        return time_in_regime_1(one_way(0.0), key, 16_000, regime0=jsw.PerPath(laws))

    assert_slopes(mean, 0, 1)


@pytest.mark.slow
def test_what_a_detour_cannot_give_gets_a_warning():
    fails = dict(on_switch=lambda t, y, old, new, params, key: y * jnp.nan)
    failing = jax.grad(lambda x: time_in_regime_1(one_way(x), KEY, model=fails))
    assert "took it failed" in warnings_of(failing, 0.0)
    second = jax.hessian(lambda x: time_in_regime_1(jsw.make_generator(x), KEY))
    assert "no second derivative" in warnings_of(second, jnp.array([[0, -jnp.inf], [0, 0]]))
    assert not warnings_of(second, jnp.zeros((2, 2)))
