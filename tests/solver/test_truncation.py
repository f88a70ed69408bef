import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME, assert_mean, assert_near

import jaxswitch as jsw


@pytest.mark.parametrize("sign", [1, -1])
def test_euler_at_a_clipped_bound_is_lords_scheme(sign):
    bound = {"lower" if sign > 0 else "upper": 0.0, "boundary": "clip"}
    model = jsw.SwitchingSDE(
        lambda t, y, p: sign * 0.04 - y,
        lambda t, y, p: sign * jnp.sqrt(sign * y),
        ONE_REGIME,
        **bound,
    )
    noise, ts = jsw.BrownianPath(0, 4, key=KEY, tol=2**-10), np.arange(129) / 32
    options = dict(mesh=jsw.FixedMesh(1 / 32), scheme=jsw.EulerMaruyama(), save_at=ts)
    path = jsw.solve(model, sign * 0.04, 4, key=KEY, brownian=noise, **options)
    xs = [0.04]
    for w in np.diff(noise.evaluate(ts)):
        xs.append(xs[-1] + (0.04 - max(xs[-1], 0)) / 32 + max(xs[-1], 0) ** 0.5 * w)
    assert 10 < np.sum(np.array(xs) < 0) < 120
    np.testing.assert_allclose(sign * path.ys, np.maximum(xs, 0), atol=1e-9)


def test_a_drift_that_pushes_outwards_runs_up_no_debt():
    model = jsw.SwitchingSDE(
        lambda t, y, p: t - 1, lambda t, y, p: 0, ONE_REGIME, lower=0, boundary="clip"
    )
    assert jsw.solve(model, 0, 2, key=KEY, mesh=jsw.RobustMesh(0.01)).y == pytest.approx(0.5, 1e-3)


def test_the_stratonovich_correction_holds_on_the_bound():
    model = jsw.SwitchingSDE(
        lambda t, y, p: 0.01 - y,
        lambda t, y, p: jnp.sqrt(y),
        ONE_REGIME,
        calculus="stratonovich",
        lower=0,
        boundary="clip",
    )
    paths = jsw.simulate(model, 0.0, 2, key=KEY, n_paths=10_000, mesh=jsw.RobustMesh(0.004))
    assert_mean(paths.y, 0.26 * (1 - np.exp(-2)))


@pytest.mark.parametrize("engine", ["native", pytest.param("xla", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*as a square root does")
def test_the_overshoot_carries_the_gradient(engine):
    def mean(theta, key):
        options = dict(key=key, n_paths=2000, mesh=jsw.RobustMesh(0.005), engine=engine)
        return jsw.simulate(jsw.models.cir(1.0, theta, 0.5), 0.04, 1, **options).y.mean()

    slope, stderr = jsw.replicate(lambda key: jax.grad(mean)(0.04, key), key=KEY, n=16)
    assert stderr < 0.02
    assert_near(slope, stderr, 1 - np.exp(-1))
