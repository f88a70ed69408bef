"""The compiler's functions over their whole range, against NumPy and SciPy in a wider type."""

import functools
import math

import jax
import jax.numpy as jnp
import natively as runner
import numpy as np
import pytest
from jax import lax
from scipy import special

NAMES = "exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh cbrt"
EXACT = {name: getattr(np, name) for name in NAMES.split()}
# These references are in float64 alone, and have errors of up to 4 ulp of their own.
EXACT["erf"], EXACT["erfc"] = np.vectorize(math.erf), np.vectorize(math.erfc)
EXACT["erf_inv"] = lambda x: special.erfinv(x.astype(float))
ULPS = {"erf": 8, "erfc": 8, "erf_inv": 8}
EDGES = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0]

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])
wide = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 60, reason="No type is wider here.")


@pytest.fixture(params=[16, runner.THREADS])
def natively(request):
    """With threads, float32 functions are computed in float32."""
    return functools.partial(runner.natively, width=request.param)


def arguments(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = [2.0 ** rng.uniform(info.minexp + 1, info.maxexp - 1, 20_000)]
    sizes += [rng.uniform(0, top, 20_000) for top in (1, 6, 30, 100, 750)]
    sizes += [1 + sign * 2.0 ** rng.uniform(-info.nmant, 0, 5000) for sign in (1, -1)]
    sizes += [np.pi / 2 * rng.integers(1, 10**6, 5000)]
    return np.concatenate([*sizes, *(-x for x in sizes)]).astype(dtype)


def assert_within(found, exact, ulps):
    with np.errstate(all="ignore"):
        rounded, tiny = exact.astype(found.dtype), np.finfo(found.dtype).tiny
        usual = np.isfinite(rounded) & (abs(rounded) > 2 * tiny)
        assert (abs(found - exact) / np.spacing(abs(rounded)))[usual].max() <= ulps
    np.testing.assert_allclose(found[~usual], rounded[~usual], rtol=0, atol=2 * tiny)


def assert_same_with_signs(found, expected):
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(found.dtype).eps)
    assert ((np.signbit(found) == np.signbit(expected)) | np.isnan(found)).all()


@wide
@pytest.mark.parametrize("name", EXACT)
def test_a_function_is_within_a_few_ulp(name, dtype, natively):
    x = arguments(dtype)
    with np.errstate(all="ignore"):
        exact = EXACT[name](x.astype(np.longdouble))
    assert_within(natively(getattr(lax, name), x), exact, ULPS.get(name, 4))


@wide
def test_a_power_is_within_a_few_ulp(dtype, natively):
    x = arguments(dtype)
    with np.errstate(all="ignore"):
        reach = np.log(np.finfo(dtype).max) / abs(np.log(abs(x)))
        y = (np.random.default_rng(1).uniform(-1.1, 1.1, len(x)) * reach).astype(dtype)
        y[::3] = np.round(y[::3])
        assert_within(natively(lax.pow, x, y), x.astype(np.longdouble) ** y, 4)
        for fixed in (0.5, 1.5, -2.5, 3.0):
            found = natively(lambda x, y=fixed: lax.pow(x, dtype(y)), x)
            assert_within(found, x.astype(np.longdouble) ** fixed, 4)


@wide
def test_an_angle_is_within_a_few_ulp_and_a_remainder_is_exact(dtype, natively):
    x = arguments(dtype)
    y = np.random.default_rng(1).permutation(x)
    x, y = (z[(x != 0) & (y != 0)] for z in (x, y))
    assert_within(natively(lax.atan2, y, x), np.arctan2(y.astype(np.longdouble), x), 4)
    assert_within(natively(lax.rem, y, x), np.fmod(y, x), 0)
    np.testing.assert_array_equal(natively(lax.nextafter, y, x), np.nextafter(y, x))


def test_the_log_gamma_function(dtype, natively):
    x, eps = arguments(dtype), np.finfo(dtype).eps
    x = x[abs(x) < np.finfo(dtype).max / 1000]
    found, exact = natively(lax.lgamma, x), special.gammaln(x.astype(float))
    # SciPy's own error is absolute near its zeros, so there the slopes are tested.
    np.testing.assert_allclose(found, exact, rtol=8 * eps, atol=16 * eps)
    near = np.array([1, 2, 1 + eps, 2 + 2 * eps], dtype)
    slopes = np.array([0, 0, -np.euler_gamma, 2 - 2 * np.euler_gamma])
    np.testing.assert_allclose(natively(lax.lgamma, near), slopes * eps, rtol=8 * eps)
    edges = np.array(EDGES, dtype)
    np.testing.assert_allclose(natively(lax.lgamma, edges), lax.lgamma(edges), atol=8 * eps)


def test_quotients_and_roots_are_correctly_rounded(dtype, natively):
    """A float64 result keeps a GPU from approximating in float32."""
    x = arguments(dtype)
    y = np.random.default_rng(1).permutation(x)
    quotient, root, _ = natively(lambda x, y: (y / x, jnp.sqrt(x), np.float64(0)), x, y)
    with np.errstate(all="ignore"):
        usual = np.minimum(abs(x), abs(y)) > np.finfo(dtype).tiny / np.finfo(dtype).eps ** 2
        for found, exact in ((quotient, y / x), (root, np.sqrt(x))):
            assert_within(found, exact, 1)
            assert_within(found[usual], exact[usual], 0)


def test_the_cube_root_of_a_cube_is_exact(dtype, natively):
    roots = np.arange(-250, 251).astype(dtype)
    np.testing.assert_array_equal(natively(lax.cbrt, roots**3), roots)


def test_the_edges_are_xlas(dtype, natively):
    def each(x):
        return jnp.stack([getattr(lax, name)(x) for name in (*EXACT, "sqrt", "logistic", "abs")])

    def both(x, y):
        return jnp.stack(
            [
                x**y,
                x**0.5,
                x**-1.5,
                x**3.0,
                lax.max(x, y),
                lax.min(x, y),
                x / y,
                lax.atan2(x, y),
                lax.rem(x, y),
            ]
        )

    x = np.array(EDGES, dtype)
    assert_same_with_signs(natively(each, x), jax.jit(jax.vmap(each))(x))
    x, y = (z.ravel() for z in np.meshgrid(*[np.array([*EDGES, 0.5, -2, 3, -3], dtype)] * 2))
    assert_same_with_signs(natively(both, x, y), jax.jit(jax.vmap(both))(x, y))
