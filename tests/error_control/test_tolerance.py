import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import PROBLEMS
from reference import KEY, log_growth

import jaxswitch as jsw

GBM = jsw.models.gbm(sigma=(0.3, 0.6))


@pytest.mark.parametrize("rtol", [3e-4, 3e-5])
def test_the_error_against_exact_paths_is_within_the_tolerance_and_not_far_below(rtol):
    ts, n = jnp.linspace(0.1, 1, 10), 300
    mesh = jsw.choose_mesh(GBM, 1.0, 1.0, key=KEY, rtol=rtol, save_at=ts)

    def one(key):
        chain = jsw.sample_chain(GBM.generator, 1, key=key, max_switches=10)
        noise = jsw.BrownianPath(0, 1, key=key, tol=2.0**-22)
        return chain, noise, log_growth(ts, chain, noise, GBM.params["mu"], GBM.params["sigma"])

    chain, noise, logs = jax.vmap(one)(jax.random.split(KEY, n))
    given = dict(chain=jsw.PerPath(chain), brownian=jsw.PerPath(noise))
    ys = jsw.simulate(GBM, 1.0, 1.0, key=KEY, n_paths=n, mesh=mesh, save_at=ts, **given).ys
    error = np.sqrt(np.mean((ys - np.exp(logs)) ** 2, axis=0)).max() / np.sqrt(np.mean(ys**2))
    assert rtol / 5 < error < rtol


def test_a_run_with_a_tolerance_is_the_run_on_the_chosen_mesh():
    options = dict(key=KEY, save_at=jnp.linspace(0.1, 1, 10))
    mesh = jsw.choose_mesh(GBM, 1.0, 1.0, rtol=0, atol=1e-4, **options)
    chosen = jsw.simulate(GBM, 1.0, 1.0, n_paths=5, rtol=0, atol=1e-4, **options)
    np.testing.assert_array_equal(
        chosen.ys, jsw.simulate(GBM, 1.0, 1.0, n_paths=5, mesh=mesh, **options).ys
    )
    assert jsw.choose_mesh(GBM, 100.0, 1.0, rtol=0, atol=1e-2, **options).h_max == pytest.approx(
        mesh.h_max
    )
    ends = jsw.PerPath((1.0, 5.0, 2.0))
    assert jsw.choose_mesh(GBM, 1.0, ends, rtol=0, atol=1e-4, **options).h_max <= mesh.h_max


def test_what_cannot_be_met_is_refused_with_its_cost():
    with pytest.raises(ValueError, match=r"would cost about \de\+\d+ steps a path"):
        jsw.solve(GBM, 1.0, 1.0, key=KEY, rtol=1e-12)
    with pytest.raises(ValueError, match="To run it anyway"):
        jsw.expectation(lambda path: path.y, GBM, 1.0, 1.0, key=KEY, rtol=1e-6, n_paths=1e9)
    doses = PROBLEMS["28 doses, without"]
    with pytest.raises(ValueError, match="would cost.*breaks="):
        jsw.choose_mesh(doses.model, doses.y0, doses.t1, key=KEY, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(rtol=1e-3, mesh=jsw.FixedMesh(0.1)), "not both"),
        (dict(rtol=-1e-3), "rtol must be"),
        (dict(rtol=np.nan), "rtol must be"),
        (dict(rtol=0, atol=0), "both be 0"),
        (dict(atol=[1, 2]), "atol must be"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(ValueError, match=message):
        jsw.solve(GBM, 1.0, 1.0, key=KEY, **options)


def test_a_tolerance_cannot_be_traced_or_go_with_multilevel():
    with pytest.raises(ValueError, match="choose_mesh.*outside"):
        jax.jit(lambda y0: jsw.solve(GBM, y0, 1.0, key=KEY, rtol=1e-3))(1.0)
    with pytest.raises(ValueError, match="omit rtol"):
        jsw.expectation(lambda path: path.y, GBM, 1.0, 1.0, key=KEY, rmse=0.1, rtol=1e-3)
