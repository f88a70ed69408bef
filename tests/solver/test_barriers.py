import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import KEY, ONE_REGIME, assert_mean, brownian_motion
from scipy import linalg, stats

import jaxswitch as jsw

N, Phi = 200_000, stats.norm.cdf


def _gap(level, sign, t, y, regime):
    return sign * (level - y)


def barrier(level, sign=1.0):
    return Partial(_gap, jnp.asarray(level, float), jnp.asarray(sign, float))


def stopped(model, first, second, h, n=N):
    options = dict(key=KEY, n_paths=n, mesh=jsw.FixedMesh(h), save_at=[0.3, 0.4, 0.9])
    return jsw.simulate(model, 0, 1, stop=[first, second], **options)


@pytest.mark.parametrize("h", [0.02, 1.0])
def test_a_brownian_barrier_has_the_continuous_law_on_any_mesh(h):
    paths = stopped(brownian_motion(), barrier(0.8), barrier(99), h)
    hit, ts = paths.status == jsw.Status.STOPPED, np.array([0.3, 0.4, 0.9])
    assert paths.ok.all() and (paths.stop_index == np.where(hit, 0, -1)).all()
    assert_mean(hit, 2 * Phi(-0.8))
    assert_mean(paths.t[:, None] <= ts, 2 * Phi(-0.8 / ts**0.5))
    np.testing.assert_allclose(paths.y[hit], 0.8, rtol=1e-12)
    # A stopped W is a martingale, and so is W² − t. Saved values must know about the barrier.
    assert paths.ys.max() <= 0.8 + 1e-12
    assert_mean(paths.ys, 0)
    assert_mean(paths.ys**2 - np.minimum(paths.t[:, None], ts), 0)
    assert_mean(paths.ys[:, 0] * (paths.ys[:, 1] - paths.ys[:, 0]), 0)


@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_the_earlier_of_two_conditions_wins_in_either_order(sigma):
    model, near, far = brownian_motion(3.0, sigma), barrier(0.5), barrier(0.55)
    one, other = stopped(model, near, far, 1.0, 5000), stopped(model, far, near, 1.0, 5000)
    assert one.stop_index.max() == 0 and (other.stop_index != 0).all()
    np.testing.assert_allclose(one.t, other.t)
    assert sigma or np.allclose(one.t, 0.5 / 3)


def test_a_corridor_and_a_start_beyond_a_barrier():
    paths = stopped(brownian_motion(), barrier(0.5), barrier(-1, -1), 0.02)
    k = np.arange(1, 40)
    staying = (2 * (1 - (-1) ** k) / (k * np.pi) * np.sin(k * np.pi / 1.5)) @ np.exp(
        -((k * np.pi / 1.5) ** 2) / 2
    )
    assert_mean(paths.stop_index < 0, staying)
    assert_mean(paths.y, 0)
    paths = stopped(brownian_motion(), barrier(5), barrier(-1), 0.02, 500)
    assert (paths.t == 0).all() and (paths.stop_index == 1).all() and (paths.ys == 0).all()


def test_a_switching_gbm_barrier_matches_its_pde():
    model, n = jsw.models.gbm(), 600
    x, dx = np.linspace(np.log(1.3) - 3, np.log(1.3), n + 2, retstep=True)
    up, down = np.eye(n, k=1), np.eye(n, k=-1)
    blocks = [
        s**2 / 2 * (up - 2 * np.eye(n) + down) / dx**2 + (mu - s**2 / 2) * (up - down) / (2 * dx)
        for mu, s in zip(*map(np.asarray, (model.params["mu"], model.params["sigma"])), strict=True)
    ]
    operator = linalg.block_diag(*blocks) + np.kron(model.generator, np.eye(n))
    surviving = np.interp(0, x[1:-1], linalg.expm(operator).sum(1)[:n])
    paths = jsw.simulate(
        model, 1, 1, key=KEY, n_paths=N, mesh=jsw.FixedMesh(0.02), stop=barrier(1.3)
    )
    assert_mean(paths.stop_index < 0, surviving)


def test_each_component_is_absorbed_reflected_or_clipped_on_its_own():
    boundary = ["absorb", "reflect", ("clip", "reflect"), "clip"]
    bounds = dict(lower=[0, 0, None, 0], upper=[None, None, 0, None], boundary=boundary)
    model = brownian_motion(noise="diagonal", **bounds)
    options = dict(key=KEY, n_paths=50_000, mesh=jsw.FixedMesh(0.25), save_at=[0.6])
    paths = jsw.simulate(model, [1, 0, 0, 0], 1, **options)
    y, absorbed_at = np.asarray(paths.y), np.asarray(paths.absorbed_at)
    assert (paths.t == 1).all() and (absorbed_at[:, 1:] == np.inf).all()
    np.testing.assert_array_equal(y[:, 0] == 0, absorbed_at[:, 0] <= 1)
    assert_mean(absorbed_at[:, :1] <= [0.6, 1], 2 * Phi(-1 / np.sqrt([0.6, 1])))
    assert_mean(np.c_[y[:, 0], paths.ys[:, 0, 0]], 1)
    for reflected in (y[:, 1], -y[:, 2], paths.ys[:, 0, 1] / 0.6**0.5):
        assert stats.kstest(reflected, "halfnorm").pvalue > 1e-3
    # Spitzer's formula for the mean of a clipped random walk.
    assert_mean(y[:, 3], sum(np.sqrt(0.25 / (2 * np.pi * k)) for k in range(1, 5)))


def test_coefficients_never_see_a_state_outside_the_bounds():
    def nan_outside(value, y):
        return jnp.where(y < 0, jnp.nan, value)

    model = jsw.SwitchingSDE(
        lambda t, y, p: nan_outside(0.01 - y, y),
        lambda t, y, p: nan_outside(jnp.sqrt(y), y),
        ONE_REGIME,
        lower=0,
        boundary="clip",
    )
    # With rho = 1 every step goes through the backstop's iterations.
    for rho in (1, 10):
        paths = jsw.simulate(
            model, 0.01, 1, key=KEY, n_paths=500, mesh=jsw.RobustMesh(0.01, rho=rho)
        )
        assert paths.ok.all() and paths.y.min() == 0


def test_components_that_share_their_noise():
    bounds = dict(lower=0, boundary=["absorb", "absorb", "reflect", "reflect"])
    options = dict(key=KEY, n_paths=50_000, mesh=jsw.FixedMesh(0.25))
    # The stop lies behind the first component's bound, so it is never met.
    options |= dict(stop=lambda t, y, regime: y[0] + 0.05)
    paths = jsw.simulate(brownian_motion(noise="scalar", **bounds), [1, 1.01, 0, 0], 1, **options)
    assert_mean(paths.absorbed_at[:, :2] <= 1, 2 * Phi([-1, -1.01]))
    assert (paths.y[:, 2] == paths.y[:, 3]).all() and (paths.stop_index == -1).all()
