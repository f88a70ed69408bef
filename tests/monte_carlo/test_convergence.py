import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, cubic, log_growth, two_regimes

import jaxswitch as jsw

MU, SIGMA, STEPS = jnp.array([0.3, -0.3]), jnp.array([0.3, 0.6]), 2.0 ** -np.array([4, 6, 8])


def exact(ts, chain, brownian):
    return jnp.exp(log_growth(ts, chain, brownian, MU, SIGMA))


def test_the_order_its_interval_and_the_cost_against_an_exact_solution():
    model = jsw.models.gbm(MU, SIGMA, two_regimes())
    study = jsw.convergence_study(model, 1, 1, key=KEY, n_paths=192, h_max=STEPS, exact=exact)
    assert study.order == pytest.approx(1, abs=0.15)
    assert (
        study.order - 0.2 < study.interval[0] < study.order < study.interval[1] < study.order + 0.2
    )
    assert (study.cost >= 1 / STEPS).all() and (study.backstop_share < 0.01).all()
    assert f"order {study.order:.2f}" in repr(study)
    assert jsw.plot.convergence(study, against="cost").get_xscale() == "log"


def test_landing_on_switches_keeps_the_error_bounded_and_the_order_one():
    keys, model = jax.random.split(KEY, 384), jsw.models.gbm(MU, SIGMA)
    noise = jax.vmap(lambda key: jsw.BrownianPath(0, 1, key=key, tol=2.0**-18))(keys)

    @jax.jit
    @jax.vmap
    def sample(key, rate, noise):
        generator = rate * two_regimes(1, 1)
        chain = jsw.sample_chain(generator, 1, key=key, regime0="stationary", max_switches=160)
        return chain, exact(jnp.ones(1), chain, noise)[0]

    def error(rate, h, ignoring=False):
        chain, truth = sample(keys, jnp.full(384, rate), noise)
        if ignoring:  # A uniform mesh sees a switch only at its next point.
            chain = chain._replace(times=jnp.ceil(chain.times / h) * h)
        options = dict(chain=jsw.PerPath(chain), brownian=jsw.PerPath(noise), mesh=jsw.FixedMesh(h))
        y = jsw.simulate(model, 1, 1, key=KEY, n_paths=384, **options).y
        return np.sqrt(np.mean((y - truth) ** 2))

    errors = [error(rate, 2.0**-8) for rate in (0.1, 1.0, 10.0, 100.0)]
    assert max(errors) < 2 * errors[0]
    ignoring = [error(2.0, h, ignoring=True) for h in STEPS]
    assert np.polyfit(np.log(STEPS), np.log(ignoring), 1)[0] == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_fixed_step_euler_diverges_where_the_adaptive_method_converges():
    steps, euler = 2.0 ** -np.array([4, 5, 6]), dict(scheme=jsw.EulerMaruyama(), throw=False)
    for h in steps:
        with pytest.warns(jsw.AccuracyWarning, match="unstable"):
            paths = jsw.simulate(
                cubic(), 20, 1, key=KEY, n_paths=64, mesh=jsw.FixedMesh(h), **euler
            )
        assert not paths.ok.any()
    steps = 2.0 ** -np.arange(4, 10)
    adaptive = jsw.convergence_study(cubic(), 20, 1, key=KEY, n_paths=256, h_max=steps)
    assert adaptive.order == pytest.approx(1, abs=0.15) and adaptive.error[0] < 0.5
    assert [mesh.h_max for mesh in adaptive.meshes] == steps.tolist()
