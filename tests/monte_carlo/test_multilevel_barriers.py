"""Fine and coarse paths share their barrier draws, and each keeps the law that it has alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME, assert_near, brownian_motion, two_regimes

import jaxswitch as jsw


def knock_out(path):
    call = np.exp(-0.04) * jnp.maximum(path.y - 100, 0)
    return jnp.where(path.stop_index == 0, 3 * jnp.exp(-0.08 * path.t), call)


def test_a_knock_out_call_gets_multilevels_gain():
    model, stop = jsw.models.gbm(0.04, 0.25, ONE_REGIME), lambda t, y, regime: y - 95
    estimate = jsw.expectation(knock_out, model, 100.0, 0.5, key=KEY, rmse=0.02, stop=stop)
    assert estimate.converged and abs(estimate.mean - 6.7924) < 3 * 0.02
    # Separate draws leave about a fifth of level 0's variance.
    assert (estimate.levels.variance[1:] < 0.02 * estimate.levels.variance[0]).all()


@pytest.mark.slow
def test_a_mean_exit_time_between_two_barriers():
    stop = [lambda t, y, regime: y, lambda t, y, regime: 1 - y]
    options = dict(key=KEY, rmse=5e-4, stop=stop, mesh=jsw.FixedMesh(0.05))
    estimate = jsw.expectation(lambda path: path.t, brownian_motion(0, 0.8), 0.3, 20, **options)
    assert estimate.converged and abs(estimate.mean - 0.3 * 0.7 / 0.8**2) < 3 * 5e-4
    assert (estimate.levels.variance[1:] < 0.05 * estimate.levels.variance[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", "xla"])
def test_the_corrections_add_up_to_each_single_level(engine):
    """The meshes are so coarse that the levels differ, and both barriers are near at once."""
    model = jsw.models.gbm([0.5, -0.3], [0.5, 0.8], two_regimes())
    stop = [lambda t, y, regime: y - 0.6, lambda t, y, regime: 1.8 - y]

    def run(h_max, **size):
        fn = lambda path: jnp.array([path.stop_index == 0, path.stop_index == 1, path.t])  # noqa: E731
        options = dict(key=KEY, stop=stop, mesh=jsw.FixedMesh(h_max), engine=engine)
        return jsw.expectation(fn, model, 1.0, 1.0, **options, **size)

    levels = run(0.5, rmse=1e-3).levels
    means, variances = levels.mean.cumsum(0), (levels.variance / levels.n_paths[:, None]).cumsum(0)
    for level in 1, 2:
        alone = run(0.5 / 2**level, n_paths=10**6)
        assert_near(means[level], np.sqrt(variances[level] + alone.stderr**2), alone.mean)
    assert (abs(means[2] - means[0]) > 8 * np.sqrt(variances[2])).any()
