"""The particle filter's likelihood and gradient, against filters that are exact."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from reference import KEY, brownian_motion
from scipy import linalg, special, stats

import jaxswitch as jsw
from jaxswitch import calibrate
from jaxswitch.calibrate import Observations

slow = pytest.mark.slow
ENGINES = ["native", pytest.param("xla", marks=slow)]
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20))
RATES = np.array([[-0.6, 0.6], [0.9, -0.9]])
ONE_STEP = dict(mesh=jsw.FixedMesh(100.0), scheme=jsw.EulerMaruyama())


def estimate(model, data, key=KEY, **options):
    return calibrate.log_likelihood(model, data, method="particle", key=key, **options)


def normal_error(t, y, value, p):
    return jstats.norm.logpdf(value, y, 0.5)


def assert_unbiased(logs, known, most_stderr):
    """The likelihood itself is within 4 standard errors, which are small enough to mean much."""
    ratios = np.exp(np.asarray(logs) - known)
    stderr = ratios.std() / len(ratios) ** 0.5
    assert abs(ratios.mean() - 1) < 4 * stderr and stderr < most_stderr


def repeated(function, count):
    return jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, count))


def assert_agree(function, known, count, most_stderr):
    """`function(key)` is a log-likelihood and its gradient. Weighted by the likelihood, the
    gradient has no bias either."""
    logs, slopes = repeated(function, count)
    assert_unbiased(logs, known[0], most_stderr)
    weights = special.softmax(logs)
    for found, true in zip(*map(jax.tree.leaves, (slopes, known[1])), strict=True):
        mean = np.tensordot(weights, found, 1)
        stderr = np.tensordot(weights**2, (found - mean) ** 2, 1) ** 0.5
        assert (np.abs(mean - true) < 4 * stderr + 1e-9).all(), (mean, true, stderr)
        assert stderr.max() < 0.1 * np.abs(true).max(), (true, stderr)


def kalman(a, g, sd, first, times, values):
    """The log-likelihood of dX = a X dt + g dW, and the filtered means."""
    (mean, cov), total, d, means = first, 0.0, len(a), []
    for h, value in zip(np.diff(times, prepend=times[0]), values, strict=True):
        both = jax.scipy.linalg.expm(h * jnp.block([[-a, g @ g.T], [0 * a, a.T]]))
        move, seen = both[d:, d:].T, np.flatnonzero(~np.isnan(value))
        mean, cov = move @ mean, move @ cov @ move.T + move @ both[:d, d:]
        spread = cov[seen][:, seen] + sd**2 * np.eye(len(seen))
        total += jstats.multivariate_normal.logpdf(value[seen], mean[seen], spread)
        gain = cov[:, seen] @ jnp.linalg.inv(spread)
        mean, cov = mean + gain @ (value[seen] - mean[seen]), cov - gain @ cov[seen]
        means.append(mean)
    return total, jnp.stack(means)


def oscillator(k, s):
    a, g = jnp.array([[-0.2, 1.0], [-k, -0.3]]), jnp.array([[0.3, 0.0], [0.2, s]])
    params = {"a": jsw.Shared(a), "g": jsw.Shared(g)}
    functions = (lambda t, y, p: p["a"] @ y), (lambda t, y, p: p["g"])
    return jsw.SwitchingSDE(*functions, [[0.0]], params, noise="commutative"), a, g


@functools.cache
def swings(sd):
    path = jsw.solve(oscillator(1.0, 0.6)[0], jnp.ones(2), TIMES[-1], key=KEY, save_at=TIMES)
    values = np.asarray(path.ys) + sd * np.random.default_rng(1).normal(size=(20, 2))
    values[::2, 1] = values[5, 0] = np.nan
    return Observations(TIMES, values)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("sd", [pytest.param(0.5, marks=slow), 0.05])
def test_a_vector_with_holes_has_kalmans_likelihood_and_gradient(sd, engine):
    data, start = swings(sd), jnp.array([0.6, 0.9, 1.5 * sd])

    def exact(x):
        return kalman(*oscillator(*x[:2])[1:], x[2], (np.ones(2), np.eye(2)), TIMES, data.values)[0]

    def ours(x, key):
        options = dict(
            initial=(1.0, 1.0),
            n_particles=500,
            engine=engine,
            mesh=jsw.RobustMesh(0.05, change=0.2),
        )
        return estimate(oscillator(*x[:2])[0], data, key, noise_sd=x[2], **options)

    known = jax.value_and_grad(exact)(start)
    assert_agree(lambda key: jax.value_and_grad(ours)(start, key), known, 60, 0.1)


def switching(x):
    rates = jsw.make_generator(np.log(abs(RATES)) + jnp.diag(x["rates"])[:, ::-1])
    return brownian_motion(x["drift"], x["sigma"], rates)


@functools.cache
def switches(sd):
    model = brownian_motion([-1.0, 1.5], [0.3, 0.8], RATES)
    path = jsw.solve(model, 0.0, TIMES[-1], key=KEY, save_at=TIMES)
    return Observations(TIMES, path.ys + sd * np.random.default_rng(1).normal(size=20))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("how", ["observe", "guided"])
def test_with_switching_it_has_the_exact_likelihood_and_gradient(how, engine):
    sd = 0.5 if how == "observe" else 0.1
    data, options = switches(sd), dict(initial=(0.0, 1.0))
    start = dict(
        drift=jnp.array([-0.5, 1.0]), sigma=jnp.array([0.5, 0.6]), rates=jnp.array([0.7, -0.7])
    )
    exact = lambda x: calibrate.log_likelihood(switching(x), data, sd, **options)  # noqa: E731
    flat, tree = jax.flatten_util.ravel_pytree(start)
    slopes = [(exact(tree(flat + x)) - exact(tree(flat - x))) / 2e-2 for x in 1e-2 * np.eye(6)]
    known = exact(start), tree(jnp.array(slopes))
    options |= dict(observe=normal_error) if how == "observe" else dict(noise_sd=sd)
    ours = lambda x, key: estimate(switching(x), data, key, engine=engine, **ONE_STEP, **options)  # noqa: E731
    assert_agree(lambda key: jax.value_and_grad(ours)(start, key), known, 200, 0.05)


def test_it_is_unbiased_with_a_handful_of_particles():
    data, model = switches(0.5), brownian_motion([-1.0, 1.5], [0.3, 0.8], RATES)
    data, options = (
        Observations(data.times[:5], data.values[:5]),
        dict(initial=(0.0, 1.0), noise_sd=0.5),
    )
    few = lambda key: estimate(model, data, key, n_particles=3, **ONE_STEP, **options)  # noqa: E731
    logs = jax.vmap(few)(jax.random.split(KEY, 20_000))
    assert_unbiased(logs, calibrate.log_likelihood(model, data, **options), 0.02)
    assert logs.std() > 0.5
