import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    KEY,
    ONE_REGIME,
    assert_near,
    brownian_motion,
    gbm_moment,
    telomere_moments,
    two_regimes,
)

import jaxswitch as jsw
from jaxswitch._engines.xla import adjoint

MESH = jsw.FixedMesh(0.05)


@pytest.mark.slow
def test_telomere_mean_and_variance_in_every_parameter():
    model, law = jsw.models.telomere(), np.full(4, 0.25)
    exact = jax.jacfwd(lambda p: telomere_moments(**p, generator=model.generator, law=law))(
        model.params
    )

    def moments(params, key):
        options = dict(key=key, n_paths=4480, regime0=law, mesh=jsw.FixedMesh(5))
        options |= dict(scheme=jsw.Taylor15())
        y = jsw.simulate(jsw.models.telomere(**params), 1000, 30, **options).y
        return jnp.array([y.mean(), y.var(ddof=1)])

    mean, stderr = jsw.replicate(lambda key: jax.jacfwd(moments)(model.params, key), key=KEY, n=352)
    for name in ("c", "a"):
        assert_near(mean[name], stderr[name], exact[name])
        assert (4 * stderr[name] < 0.05 * np.abs(exact[name])).all()


@pytest.mark.slow
def test_gbm_moment_and_no_switch_in_everything():
    point = dict(mu=jnp.array([0.5, -0.7]), sigma=jnp.array([0.3, 0.4]), x0=jnp.array(1.5))
    point |= dict(generator=jnp.asarray(two_regimes()), p=jnp.array(0.7))

    def exact(x):
        law, rates = jnp.array([x["p"], 1 - x["p"]]), x["generator"][[0, 1], [1, 0]]
        second = gbm_moment(2, x["mu"], x["sigma"], x["generator"], law, x["x0"], 1.0)
        return jnp.array([second, law @ jnp.exp(-rates)])

    def estimate(x, key):
        model = jsw.models.gbm(x["mu"], x["sigma"], x["generator"])
        options = dict(key=key, n_paths=8960, regime0=[x["p"], 1 - x["p"]], mesh=MESH)
        options |= dict(scheme=jsw.Taylor15())
        fn = lambda path: jnp.array([path.y**2, path.num_switches == 0])  # noqa: E731
        return jsw.expectation(fn, model, x["x0"], 1, **options).mean

    mean, stderr = jsw.replicate(lambda key: jax.jacrev(estimate)(point, key), key=KEY, n=64)
    for name, value in jax.jacfwd(exact)(point).items():
        assert_near(mean[name], stderr[name], value)
        assert (4 * stderr[name] <= 0.05 * np.abs(value)).all(), name


def test_the_stationary_start_moves_with_the_rates():
    def share(log_rates, key):
        model = brownian_motion(generator=jsw.make_generator(log_rates))
        options = dict(key=key, n_paths=448, regime0="stationary", mesh=MESH)
        return jsw.expectation(lambda path: path.regime, model, 0, 0.05, **options).mean

    log_rates, up = jnp.log(jnp.array([[1.0, 1.0], [2.0, 1.0]])), jnp.array([[0.0, 1], [0, 0]])
    slope = lambda key: jax.jvp(lambda x: share(x, key), (log_rates,), (up,))[1]  # noqa: E731
    assert_near(*jsw.replicate(slope, key=KEY, n=64), 2 / 9)


@pytest.mark.slow
def test_a_network_and_a_closure_in_both_modes_through_the_backstop():
    net = eqx.nn.MLP(3, 3, 4, 1, jnp.tanh, key=KEY)
    weights, rest = eqx.partition(net, eqx.is_array)

    def loss(x):
        weights, sigma, y0 = x
        drift = lambda t, y, p: eqx.combine(weights, rest)(y) - y**3  # noqa: E731
        model = jsw.SwitchingSDE(drift, lambda t, y, p: sigma * y, two_regimes(), noise="diagonal")
        # With rho = 1 the backstop takes every step, on a mesh that differences cannot move.
        options = dict(
            key=KEY, n_paths=3, mesh=jsw.AdaptiveMesh(0.1, k=1, rho=1), save_at=[0.31, 0.33]
        )
        paths = jsw.simulate(model.freeze_generator(), y0, 1, **options)
        return jnp.sum(paths.y**2) + jnp.sum(jnp.sin(paths.ys))

    x = weights, jnp.array(0.4, float), jnp.array([3.0, 1.0, -0.5])
    way = jax.tree.map(lambda a: jax.random.normal(KEY, a.shape), x)
    value_and_grad = jax.jit(jax.value_and_grad(loss))
    ahead, behind = (
        value_and_grad(jax.tree.map(lambda a, b, e=e: a + e * b, x, way))[0] for e in (1e-6, -1e-6)
    )
    reverse = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, value_and_grad(x)[1], way)))
    np.testing.assert_allclose(reverse, (ahead - behind) / 2e-6, rtol=1e-6)
    np.testing.assert_allclose(jax.jvp(loss, (x,), (way,))[1], reverse, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*as a square root does")
def test_paths_of_different_lengths_near_a_square_roots_zero():
    def final(x, t1, key):
        model = jsw.models.cir(x[0], x[1], x[2])
        return jsw.solve(model, 1e-4, t1, key=key, mesh=MESH, scheme=jsw.Milstein()).y

    x, ends, keys = jnp.array([1.0, 0.01, 0.6]), jnp.linspace(0, 3, 40), jax.random.split(KEY, 40)
    batch = jax.vmap(final, (None, 0, 0))
    values, slopes = jax.jit(
        jax.vmap(lambda v: jax.jvp(lambda x: batch(x, ends, keys), (x,), (v,)))
    )(jnp.eye(3))
    assert (values == 0).any() and np.isfinite(slopes).all()
    each = jax.jit(jax.vmap(jax.grad(final), (None, 0, 0)))(x, ends, keys)
    np.testing.assert_allclose(each, slopes.T, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "second",
    [jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.grad(jax.jacfwd(f))],
    ids=["forward over reverse", "reverse over reverse", "reverse over forward"],
)
def test_second_derivatives(second):
    def squared(mu):
        options = dict(key=KEY, mesh=jsw.FixedMesh(0.01), scheme=jsw.EulerMaruyama())
        return jsw.solve(jsw.models.gbm(mu, 0.0), 2.0, 1, **options).y ** 2

    assert jax.jit(second(squared))(0.3) == pytest.approx(4 * 200 * 199e-4 * 1.003**198, rel=1e-9)


@pytest.mark.parametrize("blocks", [0, 1, 167, 168, 169, 5000])
def test_checkpoints_visit_every_state_once_in_reverse(blocks):
    assert reverse_count(blocks) == (-1, 0)


@jax.jit
def reverse_count(blocks):
    def visit(state, result):
        return result[0] - 1, result[1] + (state[0] != result[0])

    advance, running = lambda state: [state[0] + 1], lambda state: state[0] < blocks
    return adjoint._in_reverse(advance, running, visit, [jnp.array(0)], (blocks, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            lambda x: {"model": jsw.models.gbm(generator=x * two_regimes())},
            "expectation.*freeze_gen",
        ),
        (lambda x: {"regime0": [x, 1 - x]}, "regime0's probabilities"),
        (lambda x: {"t1": x}, "no derivative in t1"),
        (lambda x: {"t0": x}, "no derivative in t0"),
        (lambda x: {"save_at": [x]}, "no derivative in save_at"),
    ],
)
def test_derivatives_that_would_be_wrong_raise(options, message):
    def final(x):
        return jsw.solve(**{"model": jsw.models.gbm(), "y0": x, "t1": 1, "key": KEY} | options(x)).y

    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jax.grad(final), 0.5)


@pytest.mark.parametrize(
    ("model", "chain"),
    [
        (jsw.models.gbm().freeze_generator(), None),
        (jsw.models.gbm(0.1, 0.2, ONE_REGIME), None),
        (jsw.models.gbm(), jsw.ChainPath([0, 0.5], [0, 1])),
    ],
)
def test_frozen_rates_one_regime_and_a_given_chain_are_exempt(model, chain):
    final = lambda model: jsw.solve(model, 1, 1, key=KEY, chain=chain, mesh=MESH).y  # noqa: E731
    slopes = jax.eval_shape(eqx.filter_grad(final), model)
    assert slopes.params["mu"].shape == model.params["mu"].shape


@pytest.mark.slow
def test_absorption_blocks_a_pathwise_gradient_only_when_it_happens():
    def means(y0, throw):
        options = dict(key=KEY, n_paths=64, mesh=MESH, save_at=[0.52, 0.52], throw=throw)
        paths = jsw.simulate(brownian_motion(lower=0.0), y0, 1, **options)
        return jnp.append(paths.ys.mean(axis=0), jnp.minimum(paths.absorbed_at, 1).mean())

    flagged = jax.jit(jax.jacrev(lambda y0: means(y0, False)))
    np.testing.assert_allclose(flagged(50.0), [1, 1, 0], atol=1e-12)
    assert np.isnan(flagged(1.0)).all()
    with pytest.raises(Exception, match="no pathwise derivative once a path is absorbed"):
        jax.block_until_ready(jax.jvp(lambda y0: means(y0, True), (1.0,), (1.0,)))
    jax._src.dispatch.runtime_tokens.clear()  # The failed call would be raised again at exit.


def test_what_is_undefined_at_the_start_puts_no_nan_in_a_gradient():
    """Neither the second regime's drift nor the jump has a value at y0 = 0."""

    def jump(t, y, old, new, rate, key):
        return y - rate * y * jnp.log(y)

    def mean(rate):
        drifts = [lambda t, y, p: 1 + 0 * y, lambda t, y, p: -p * y * jnp.log(y)]
        model = jsw.SwitchingSDE(drifts, lambda t, y, p: 0, two_regimes(3, 0), rate, on_switch=jump)
        ends = jsw.PerPath(jnp.linspace(0, 2, 16))
        return jsw.simulate(model, 0, ends, key=KEY, n_paths=16, mesh=MESH).y.mean()

    run = jax.jit(jax.value_and_grad(mean))
    np.testing.assert_allclose(run(0.5)[1], (run(0.5001)[0] - run(0.4999)[0]) / 2e-4, rtol=1e-6)


def test_the_gradient_through_a_reflection():
    def mean(y0, key):
        model = brownian_motion(lower=0.0, boundary="reflect")
        return jsw.simulate(model, y0, 1, key=key, n_paths=1792, mesh=MESH).y.mean()

    assert_near(*jsw.replicate(lambda key: jax.jacfwd(mean)(1.0, key), key=KEY), 0.682689)
