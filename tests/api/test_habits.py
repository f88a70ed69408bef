"""JAX's settings and idioms, around a run and inside a model."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME

import jaxswitch as jsw

MESH = jsw.RobustMesh(0.01)


def decay(drift, params=None, **options):
    return jsw.SwitchingSDE(drift, lambda t, y, p: 0 * y, ONE_REGIME, params, **options)


@pytest.mark.parametrize(
    "rate",
    [
        lambda n: n**2 / 1e10,
        lambda n: n * n // 10**9 / 10,
        lambda n: jnp.where(n * n > 2e9, jnp.array([0.0, 1.0])[n - 99_999], 0),
        lambda n: jnp.prod(jnp.array([n, n, n])) * 1e-15,
        lambda n: jnp.array([n, n]) @ jnp.array([n, n]) / 2e10,
        lambda n: jax.lax.cond(n > 0, lambda: n * n / 1e10, lambda: 0.0),
        lambda n: jax.lax.fori_loop(0, 2, lambda _, x: x + n ** (n // 50_000) / 2e10, 0.0),
        lambda n: (n * 17_280 + 1) % 60 * 1.0,  # It does not wrap, and a float32 would round it.
    ],
)
def test_integers_do_not_wrap(rate, float32):
    model = decay(lambda t, y, p: -y * rate(p["N"]), {"N": 100_000})
    assert jsw.solve(model, 1, 1, key=KEY, mesh=MESH).y == pytest.approx(np.exp(-1), 1e-4)


def test_an_integer_beyond_32_bits_is_a_float(float32):
    for value in (10**10, [10**10], np.array([10**10])):
        assert decay(lambda t, y, p: y, {"N": value}).params["N"] == np.float32(1e10)


@jax.custom_vjp
def cube(y):
    return y**3


cube.defvjp(lambda y: (y**3, y), lambda y, g: (3 * y**2 * g,))


def cube_on_the_host(y):
    return jax.pure_callback(
        lambda y: np.asarray(y) ** 3, jax.ShapeDtypeStruct(y.shape, y.dtype), y
    )


@pytest.mark.parametrize("function", [cube, pytest.param(cube_on_the_host, marks=pytest.mark.slow)])
def test_a_drift_that_jax_cannot_differentiate_forwards_runs(function):
    def run(function):
        model = jsw.SwitchingSDE(
            lambda t, y, p: -function(y), lambda t, y, p: function(y) / 99, ONE_REGIME
        )
        return jsw.simulate(model, 5, 1, key=KEY, n_paths=2, mesh=jsw.RobustMesh(0.05, rho=8))

    paths = run(function)
    assert paths.num_backstop.min() > 0
    np.testing.assert_allclose(paths.y, run(lambda y: y**3).y, rtol=1e-6)


@pytest.mark.slow
def test_a_default_run_with_a_callback():
    path = jsw.solve(decay(lambda t, y, p: -cube_on_the_host(y)), 1, 1, key=KEY)
    assert path.y == pytest.approx(3**-0.5, 1e-5)


@pytest.mark.slow
def test_a_callback_that_the_default_mesh_misses_is_noticed():
    def ripple(y):
        on_the_host = lambda y: 1 - 0.9 * (np.abs(y % 0.002 - 0.0006) < 0.0002).astype(y.dtype)  # noqa: E731
        return jax.pure_callback(on_the_host, jax.ShapeDtypeStruct(y.shape, y.dtype), y)

    with pytest.warns(jsw.AccuracyWarning, match="too coarse"):
        jsw.solve(decay(lambda t, y, p: ripple(y)), 0.0, 1, key=KEY)


@pytest.mark.slow
def test_a_custom_rule_gives_a_gradient_and_a_bare_callback_does_not():
    def end(k, function):
        return jsw.solve(decay(lambda t, y, k: -function(k * y), k), 1, 1, key=KEY, mesh=MESH).y

    assert jax.grad(end)(1.0, cube) == pytest.approx(-(3**-0.5), 1e-3)
    with pytest.raises(ValueError, match="callback.*custom_jvp"):
        jax.grad(end)(1.0, cube_on_the_host)


def test_complex_values_are_refused_wherever_they_come_from():
    model, turn = jsw.models.gbm(), lambda *args: 1j * args[1]
    with pytest.raises(ValueError, match="y0 must .* real numbers"):
        jsw.solve(model, lambda key: jax.random.normal(key, dtype=complex), 1, key=KEY)
    with pytest.raises(ValueError, match="stop condition must .* real numbers"):
        jsw.solve(model, 1, 1, key=KEY, stop=turn)
    with pytest.raises(ValueError, match="on_switch must .* real numbers"):
        jsw.solve(decay(lambda t, y, p: y, on_switch=turn), 1, 1, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_strict_promotion_changes_nothing(engine):
    def run(y0):
        model, options = jsw.models.lotka_volterra(), dict(key=KEY, n_paths=8, engine=engine)
        return jsw.expectation(
            lambda path: path.ys[0, 0], model, y0, 1.0, save_at=[0.5], **options
        ).mean

    y0 = jnp.array([2.0, 1.0])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = run(y0), jax.jit(jax.grad(run))(y0)
    np.testing.assert_allclose(np.r_[strict], np.r_[run(y0), jax.grad(run)(y0)], rtol=1e-12)


@pytest.mark.parametrize("engine", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_setting_holds_in_every_thread(engine):
    def starts(n):
        options = dict(key=KEY, n_paths=n, mesh=jsw.FixedMesh(1.0), engine=engine)
        draw = lambda key: jax.random.normal(key, (3,))[2]  # noqa: E731
        return jsw.simulate(decay(lambda t, y, p: 0 * y), draw, 1, **options).y

    usual = starts(10)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        few, many = starts(10), starts(300_000)
    assert (few == many[:10]).all() and (few != usual).all()


def test_float32_refuses_a_span_that_it_would_change(float32):
    with pytest.raises(ValueError, match="float32 cannot resolve the span"):
        jsw.solve(jsw.models.gbm(), 1, 1e8 + 150, t0=1e8, key=KEY, mesh=jsw.FixedMesh(50))


@pytest.mark.slow
def test_sharding_and_placement_on_two_devices():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    command = [sys.executable, Path(__file__).with_name("on_two_devices.py")]
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)
