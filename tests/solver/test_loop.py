import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, assert_mean, brownian_motion, cubic, two_regimes

import jaxswitch as jsw


def test_steps_cut_by_a_switch_have_their_real_variance():
    model = brownian_motion(generator=two_regimes(40, 40))
    y = jsw.simulate(model, 0, 1, key=KEY, n_paths=20_000, mesh=jsw.FixedMesh(0.25)).y
    assert_mean(y**2, 1)


def test_saved_values_lie_on_a_bridge_and_leave_the_path_alone():
    model, ts = brownian_motion(generator=two_regimes()), np.array([0, 0.1, 0.2, 0.2, 0.3, 0.9, 1])
    options = dict(key=KEY, n_paths=20_000, mesh=jsw.FixedMesh(0.5))
    saved = jsw.simulate(model, 0, 1, save_at=ts, **options)
    assert_mean(saved.ys[:, :, None] * saved.ys[:, None], np.minimum.outer(ts, ts))
    assert_mean(saved.regimes, (1 - np.exp(-3 * ts)) / 3)
    np.testing.assert_allclose(saved.y, jsw.simulate(model, 0, 1, **options).y, atol=1e-12)
    np.testing.assert_array_equal(saved.ys[:, -1], saved.y)


def test_a_switch_a_save_time_and_t1_coincide():
    model = brownian_motion([1.0, 10.0], [0.0, 0.0], two_regimes())
    chain = jsw.ChainPath([0, 0.5, 0.7, 0.7, 1], [0, 1, 0, 1, 0])
    path = jsw.solve(model, 0, 1, key=KEY, chain=chain, save_at=[0, 0.5, 0.7, 1])
    np.testing.assert_allclose(path.ys, [0, 0.5, 2.5, 5.5])
    assert path.regimes.tolist() == [0, 1, 1, 0] and path.regime == 0 and path.num_switches == 4


def test_the_saved_mesh_sizes_itself_and_a_sampled_chain_replays():
    model = jsw.models.gbm(generator=two_regimes(5, 5))
    path = jsw.solve(model, 1, 2, key=KEY, save_at="mesh")
    assert len(path.ts) == path.num_steps + 1 and path.ys[-1] == path.y
    chain = jsw.sample_chain(model.generator, 2, key=KEY)
    assert jsw.solve(model, 1, 2, key=KEY, chain=chain).y == pytest.approx(float(path.y), rel=1e-12)
    with pytest.raises(ValueError, match="Pass max_steps"):
        jax.jit(lambda: jsw.solve(model, 1, 2, key=KEY, save_at="mesh"))()


def test_max_steps_and_an_empty_span():
    options = dict(key=KEY, mesh=jsw.FixedMesh(0.1), save_at=[0.0])
    path = jsw.solve(brownian_motion(1.0, 0.0), 0, 1, max_steps=3, throw=False, **options)
    assert not path.ok and "max_steps" in jsw.Status(int(path.status)).message
    np.testing.assert_allclose([path.t, path.y, path.num_steps], [0.3, 0.3, 3])
    path = jsw.solve(brownian_motion(1.0, 0.0), 5, 0, max_steps=0, throw=False, **options)
    assert path.ok and path.y == path.ys[0] == 5


def test_time_dependent_vector_coefficients_with_scalar_noise_and_a_random_start():
    model = jsw.SwitchingSDE(
        lambda t, y, p: 2 * t * p["direction"],
        lambda t, y, p: jnp.sqrt(2 * t) * p["direction"],
        two_regimes(),
        {"direction": jsw.Shared([1.0, -2.0, 0.0])},
        noise="scalar",
    )
    start = lambda key: jnp.array([0, 0, jax.random.normal(key)])  # noqa: E731
    y = jsw.simulate(model, start, 2, t0=1, key=KEY, n_paths=10_000).y
    np.testing.assert_allclose(y[:, 1], -2 * y[:, 0], atol=1e-9)
    assert_mean(np.c_[y[:, 0], (y[:, 0] - 3) ** 2, y[:, 2] ** 2, y[:, 0] * y[:, 2]], [3, 3, 1, 0])


def test_failures_and_instability_are_reported_under_jit():
    run = jax.jit(lambda y0: jsw.solve(cubic(), y0, 0.09, key=KEY, mesh=jsw.FixedMesh(0.03)).y)
    assert np.isfinite(run(1.0))
    with pytest.warns(jsw.AccuracyWarning, match="unstable"):
        run(10.0).block_until_ready()
    with pytest.raises(Exception, match="1 of 1 paths failed.*NaN or infinite"):
        run(1e60).block_until_ready()
    jax._src.dispatch.runtime_tokens.clear()  # The failed call would be raised again at exit.


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_a_step_that_overflows_is_not_tried_again_with_other_noise(engine):
    class Fragile(jsw.EulerMaruyama):
        def step(self, sde, t, y, dw):
            return jnp.where(dw.w > 0.2, jnp.inf, y)

    options = dict(key=KEY, n_paths=5000, mesh=jsw.FixedMesh(0.01), scheme=Fragile(), throw=False)
    assert_mean(jsw.simulate(brownian_motion(), 0, 1, engine=engine, **options).ok, 0.97725**100)
