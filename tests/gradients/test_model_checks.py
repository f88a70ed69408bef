import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME, slow_if, two_regimes, warnings_of

import jaxswitch as jsw


def model(drift=lambda t, y: 0.0, noise=lambda t, y: 0.5, generator=ONE_REGIME, **options):
    return jsw.SwitchingSDE(
        lambda t, y, p: drift(t, y), lambda t, y, p: noise(t, y), generator, **options
    )


def mean(make, **options):
    def at(b):
        given = dict(key=KEY, n_paths=64, mesh=jsw.FixedMesh(0.05), **options)
        return jsw.expectation(lambda path: path.y, make(b), 0.1, 2, **given).mean

    return at


def said(function):
    return warnings_of(function, 0.5)


def by_chance(b, draw=jax.random.bernoulli):
    return lambda t, y, old, new, params, key: y + draw(key, b)


JUMPING = {
    "drift": lambda b: model(lambda t, y: jnp.where(y > b, -1, 1)),
    "diffusion": lambda b: model(lambda t, y: b, lambda t, y: 1 + jnp.sign(y) / 2),
    "clamped": lambda b: model(lambda t, y: jnp.where(jnp.maximum(y - b, 0) > 0, -1, 1)),
    "over its size": lambda b: model(lambda t, y: (b - y) / jnp.abs(b - y)),
    "poisson": lambda b: model(generator=two_regimes(), on_switch=by_chance(b, jax.random.poisson)),
    "time": lambda b: model(lambda t, y: 1.0 * (t > b)),
    "rates": lambda b: model(generator=lambda t, y, p: two_regimes() * (1 + (y > b))),
    "on_switch": lambda b: model(generator=two_regimes(), on_switch=by_chance(b)),
}
SMOOTH_ENOUGH = {
    "joined": lambda b: model(lambda t, y: jnp.where(y > b, b - y, 0) - jnp.abs(y)),
    "out of reach": lambda b: model(lambda t, y: jnp.where(y > 100, 0, b)),
    "at a fixed time": lambda b: model(lambda t, y: b * (t > 1)),
    "table": lambda b: model(
        lambda t, y: jnp.interp(y, jnp.arange(3.0) - b, jnp.array([1.0, 0, 2]))
    ),
}


@pytest.mark.parametrize("name", slow_if(JUMPING, *list(JUMPING)[1:]))
def test_a_jump_in_the_model_gets_a_warning(name):
    assert "cross a jump" in said(jax.grad(mean(JUMPING[name])))


@pytest.mark.parametrize("name", slow_if(SMOOTH_ENOUGH, *list(SMOOTH_ENOUGH)[1:]))
def test_a_first_derivative_needs_only_continuity(name):
    assert not said(jax.grad(mean(SMOOTH_ENOUGH[name])))


@pytest.mark.slow
def test_one_path_is_checked_and_without_throw_its_derivative_is_nan():
    def final(b, throw=True):
        options = dict(key=KEY, mesh=jsw.FixedMesh(0.05), throw=throw)
        return jsw.solve(JUMPING["drift"](b), 0.1, 2, **options).y

    assert not said(final) and "cross a jump" in said(jax.jacfwd(final))
    assert np.isnan(jax.grad(final)(0.5, False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "warns"),
    [
        (lambda b: model(lambda t, y: -jax.nn.relu(y - b)), True),
        (lambda b: model(lambda t, y: b, lower=0, boundary="reflect"), True),
        (lambda b: model(lambda t, y: -jax.nn.softplus(y - b), lower=-50, boundary="clip"), False),
    ],
)
def test_a_second_derivative_across_a_kink_gets_a_warning(make, warns):
    assert ("cross a kink" in said(jax.hessian(mean(make)))) == warns


@pytest.mark.slow
def test_paths_with_their_own_times_are_checked_to_their_ends():
    def late(b):
        options = dict(key=KEY, n_paths=2, mesh=jsw.FixedMesh(1e-3))
        jumping = model(lambda t, y: 1.0 * (t > 4 * b))
        return jsw.simulate(jumping, 0.0, jsw.PerPath(np.array([1.0, 3.0])), **options).y.sum()

    assert "cross a jump" in said(jax.grad(late))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "warns"),
    [
        (lambda b: (b, b, 2), False),
        (lambda b: (0.5, 0.5, 4 * b), False),
        (lambda b: (b, 0.5, 2), True),
        (lambda b: (b, 2 * b, 2), True),
        (lambda b: (0.5, 1.0, 4 * b), True),
    ],
)
def test_a_jump_in_time_needs_a_break_that_moves_with_it(times, warns):
    def final(b):
        jump, declared, t1 = times(b)
        jumping = model(lambda t, y: 1.0 * (t > jump), breaks=[declared])
        options = dict(key=KEY, n_paths=8, mesh=jsw.FixedMesh(0.05))
        return jsw.expectation(lambda path: path.y, jumping, 0.0, t1, **options).mean

    assert ("cross a jump" in said(jax.grad(final))) == warns


def test_a_derivative_of_a_vmap_checks_each_lane():
    def total(b, ends):
        options = dict(key=KEY, mesh=jsw.FixedMesh(0.05))
        jumping = model(lambda t, y: 1.0 * (t > b))
        return jax.vmap(lambda t1: jsw.solve(jumping, 0.0, t1, **options).y)(ends).sum()

    slope = jax.jit(jax.grad(total))
    assert not warnings_of(slope, 0.5, jnp.array([0.2, 0.4]))
    assert "cross a jump" in warnings_of(slope, 0.5, jnp.array([0.2, 1.0]))


def cir(b, sigma=1.0, **options):
    return model(lambda t, y: b / 10 - y, lambda t, y: sigma * jnp.sqrt(jnp.abs(y)), **options)


CLIPPED = dict(lower=0, boundary="clip")
ROOTS = {
    "no bound": (mean(cir), True),
    "reflected": (mean(lambda b: cir(b, lower=0, boundary="reflect")), True),
    "order ½": (mean(lambda b: cir(b, **CLIPPED), scheme=jsw.EulerMaruyama()), True),
    "simulate": (lambda b: jsw.simulate(cir(b, **CLIPPED), 0.1, 2, key=KEY, n_paths=64).y[0], True),
    "steered": (mean(lambda b: cir(b, **CLIPPED)), False),
    "absorbed": (mean(lambda b: cir(b, lower=0)), False),
    "out of reach": (mean(lambda b: cir(b, 0.2)), False),
}


@pytest.mark.parametrize("name", slow_if(ROOTS, *list(ROOTS)[1:]))
def test_a_square_root_that_is_reached_unsteered_gets_a_warning(name):
    function, warns = ROOTS[name]
    assert ("as a square root does" in said(jax.grad(function))) == warns
