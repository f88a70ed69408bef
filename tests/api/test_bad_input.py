import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME, brownian_motion, two_regimes

import jaxswitch as jsw

GBM = jsw.models.gbm()
PATH = jsw.BrownianPath(0.0, 1.0, key=KEY, tol=1e-6)


def same(t, y, p):
    return y


def model(drift=same, diffusion=same, **options):
    return jsw.SwitchingSDE(drift, diffusion, ONE_REGIME, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generator": [[0.9, 0.1], [0.2, 0.8]]}, "transition matrix"),
        ({"generator": two_regimes().T}, "transposed"),
        ({"generator": [[-1, 2], [1, -1.5]]}, "Row 0 .* sums to 1"),
        ({"generator": [[1, -1], [1, -1]]}, r"generator\[0, 1\] is -1"),
        ({"generator": [[np.nan, 1], [1, -1]]}, "NaN"),
        ({"generator": [0.0, 1.0]}, "square"),
        ({"params": {"a": [1.0, 2.0, 3.0]}}, r"params\['a'\] has shape \(3,\).*Shared"),
        ({"params": {"a": [1.0, np.nan]}}, "NaN"),
        ({"drift": [same] * 3}, "3 functions"),
        ({"noise": "white"}, "noise must be one of"),
        ({"boundary": "bounce"}, "boundary must be one of"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jsw.SwitchingSDE(**{"drift": same, "diffusion": same, "generator": two_regimes()} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": -1}, "before t0"),
        ({"t1": np.nan}, "t1 must be finite"),
        ({"t1": [1, 2]}, "PerPath"),
        ({"y0": np.nan}, "y0 contains NaN"),
        ({"y0": "one"}, "real numbers"),
        ({"y0": np.ones((2, 2))}, "wrap it in jsw.PerPath"),
        ({"y0": jsw.PerPath([1, 2])}, "n_paths = 3"),
        ({"regime0": 2}, "out of range"),
        ({"regime0": jsw.PerPath([0, -1, 0])}, "out of range"),
        ({"regime0": [0.5, 0.6]}, "sum to 1"),
        (
            {"regime0": "stationary", "model": jsw.models.gbm(generator=np.zeros((2, 2)))},
            "more than",
        ),
        ({"save_at": [0.5, 0.2]}, "sorted"),
        ({"save_at": [0.5, 1.2]}, r"outside \[t0, t1\]"),
        ({"save_at": [np.nan]}, "NaN"),
        ({"save_at": np.linspace(0, 1, 10**5), "n_paths": 10**9}, "too large"),
        ({"n_paths": 0}, "between 1"),
        ({"n_paths": 2.5}, "whole number"),
        ({"mesh": jsw.FixedMesh(1e-12)}, "limit"),
        ({"chain": jsw.ChainPath([0.1, 0.5], [0, 1])}, "start at t0"),
        ({"chain": jsw.ChainPath([0, 0.5], [0, 2])}, "out of range"),
        ({"brownian": PATH}, "one for each path"),
        ({"devices": 99}, "devices=99"),
        ({"model": model(), "y0": [1, 2]}, r"shape \(2,\).*ambiguous"),
        ({"model": model(lambda t, y, p: y[0], noise="scalar"), "y0": [1, 2]}, r"\(\), .* \(2,\)"),
        ({"model": model(noise="general"), "y0": [1, 2]}, "d×m"),
        (
            {"model": model(noise="diagonal"), "y0": [1, 2], "scheme": jsw.Taylor15()},
            "jsw.Milstein",
        ),
        ({"model": brownian_motion(lower=2.0)}, "outside the model's bounds"),
        ({"stop": lambda t, y, regime: y > 2}, "one number that falls to 0"),
    ],
)
def test_a_bad_call_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jsw.simulate(**{"model": GBM, "y0": 1, "t1": 1, "key": KEY, "n_paths": 3} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"scheme": jsw.Milstein}, r"Milstein\(\)"),
        ({"dt": 1}, "dt"),
    ],
)
def test_a_wrong_type_is_refused(options, message):
    with pytest.raises(TypeError, match=message):
        jsw.simulate(**{"model": GBM, "y0": 1, "t1": 1, "key": KEY, "n_paths": 3} | options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jsw.FixedMesh(0),
        lambda: jsw.AdaptiveMesh(0.1, k=-1),
        lambda: jsw.AdaptiveMesh(0.1, k=1, rho=0.5),
        lambda: jsw.TamedEuler(scale=np.nan),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()


def test_bad_values_that_are_traced_set_the_status():
    @jax.jit
    def run(y0, t1, regime0, save_at, generator):
        model = jsw.models.gbm(generator=generator)
        return jsw.solve(model, y0, t1, key=KEY, regime0=regime0, save_at=save_at, throw=False)

    good = dict(y0=1.0, t1=1.0, regime0=0, save_at=jnp.array([0.2, 0.4]), generator=two_regimes())
    assert run(**good).ok
    for change, status in [
        ({"y0": np.nan}, "INVALID_START"),
        ({"t1": -1.0}, "INVALID_TIMES"),
        ({"t1": np.inf}, "INVALID_TIMES"),
        ({"regime0": 2}, "INVALID_REGIME"),
        ({"save_at": jnp.array([0.4, 0.2])}, "INVALID_SAVE_AT"),
        ({"generator": two_regimes().T}, "INVALID_GENERATOR"),
        ({"generator": two_regimes(-1.0)}, "INVALID_GENERATOR"),
    ]:
        path = run(**good | change)
        assert path.status == jsw.Status[status] and np.isnan(path.y) and np.isnan(path.ys).all()
