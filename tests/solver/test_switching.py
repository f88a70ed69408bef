"""Rates that depend on time or state, and jumps at a switch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, assert_mean, assert_near, brownian_motion, two_regimes

import jaxswitch as jsw


def _rates(t, y, p):
    up, down = p["level"] + p["ramp"] * t + p["curve"] * y**2, p["down"]
    return jnp.array([[-up, up], [down, -down]])


def varying(level=0.0, ramp=0.0, curve=0.0, down=0.0):
    base = brownian_motion(sigma=[1.0, 2.0], generator=two_regimes())
    rates = {"level": level, "ramp": ramp, "curve": curve, "down": down}
    return jsw.SwitchingSDE(base.drift, base.diffusion, _rates, base.params | rates)


def run(model, h, n=100_000):
    return jsw.simulate(model, 0, 1, key=KEY, n_paths=n, mesh=jsw.FixedMesh(h), save_at=[0.5, 1])


def test_a_rate_in_time_gives_its_integral():
    assert_mean(run(varying(0.3, ramp=2.0), 0.1).regimes == 0, np.exp([-0.4, -1.3]))


def test_a_constant_function_gives_the_matrixs_paths():
    ours = run(varying(1.0, down=2.0), 0.1, 2000)
    matrix = run(brownian_motion(sigma=[1.0, 2.0], generator=two_regimes()), 0.1, 2000)
    np.testing.assert_allclose(ours.ys, matrix.ys, atol=1e-9)


def test_a_rate_in_a_noisy_state_matches_cameron_and_martin():
    assert_mean(run(varying(curve=2.0), 0.002, 40_000).regime == 0, np.cosh(2) ** -0.5)


def test_a_negative_rate_fails_and_a_function_has_no_stationary_law():
    with pytest.raises(RuntimeError, match="negative or NaN rate"):
        run(varying(1.0, ramp=-2.0), 0.1, 1000)
    with pytest.raises(ValueError, match="no stationary law"):
        jsw.solve(varying(), 0, 1, key=KEY, regime0="stationary")
    with pytest.raises(ValueError, match="cannot be sampled"):
        jsw.sample_chain(_rates, 1, key=KEY)
    with pytest.raises(ValueError, match="share one chain"):
        jsw.expectation(lambda path: path.y, varying(), 0, 1, key=KEY, rmse=0.1)


@pytest.mark.slow
def test_only_an_expectation_is_differentiated_through_a_state_dependent_rate():
    def staying(y0, key):
        options = dict(key=key, n_paths=1344, mesh=jsw.FixedMesh(0.004))
        return jsw.expectation(lambda s: s.regime == 0, varying(curve=2.0), y0, 1, **options).mean

    exact = jax.grad(lambda x: jnp.exp(-(x**2) * np.tanh(2)) / np.cosh(2) ** 0.5)(0.5)
    assert_near(*jsw.replicate(lambda key: jax.jacfwd(staying)(0.5, key), key=KEY), exact)
    with pytest.raises(ValueError, match="jsw.expectation"):
        jax.grad(lambda y0: jsw.solve(varying().freeze_generator(), y0, 1, key=KEY).y)(0.5)


def test_jumps_make_a_compound_poisson_process():
    def jump(t, y, old, new, params, key):
        return y + params["sigma"][new] * jax.random.normal(key) + old

    model = brownian_motion(sigma=[1.0, 1.0], generator=two_regimes(3, 3), on_switch=jump)
    paths = run(model, 0.5, 50_000)
    rest = paths.y - paths.num_switches // 2
    assert_mean(np.c_[rest, rest**2], [0, 1 + 3])


def test_a_threshold_in_a_rate_blocks_a_gradient_and_freezing_reaches_a_closure():
    def final(x, rate):
        base = brownian_motion(x, generator=two_regimes())
        rates = lambda t, y, p: rate(x, y) * two_regimes()  # noqa: E731
        model = jsw.SwitchingSDE(base.drift, base.diffusion, rates, base.params)
        return jsw.solve(model.freeze_generator(), 0, 1, key=KEY).y

    with pytest.raises(ValueError, match="a state on which the rates depend"):
        jax.eval_shape(jax.jacfwd(lambda x: final(x, lambda x, y: jnp.where(y > 1, 5, 0))), 1.0)
    assert jax.jacfwd(lambda x: final(x, lambda x, y: x))(1.0) == pytest.approx(1)
