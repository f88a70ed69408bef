"""Users' functions that hold calls, in both of JAX's spellings."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import KEY, ONE_REGIME
from scipy.stats import norm

import jaxswitch as jsw
from jaxswitch._jax.traced_functions import trace_function

pytestmark = pytest.mark.usefixtures("spelling")
NOW = types.SimpleNamespace(speed=1.0)


def test_a_jump_behind_checkpoint_has_its_slope():
    model = jsw.SwitchingSDE(lambda t, y, p: 0 * y, lambda t, y, p: 1 + 0 * y, ONE_REGIME)
    above = jax.checkpoint(lambda y: 1.0 * (y > 1))

    def chance(y0):
        options = dict(key=KEY, n_paths=100_000, mesh=jsw.FixedMesh(1.0))
        return jsw.expectation(lambda path: above(path.y), model, y0, 1.0, **options).mean

    assert jax.jit(jax.grad(chance))(0.5) == pytest.approx(norm.pdf(0.5), rel=0.05)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: jax.checkpoint(f)], ids=["bare", "checkpoint"]
)
def test_a_diffusion_with_only_a_reverse_rule_gets_milsteins_term(wrap):
    def end(diffusion):
        model = jsw.SwitchingSDE(lambda t, y, p: -y, lambda t, y, p: diffusion(y), ONE_REGIME)
        return float(jsw.solve(model, 1.0, 1.0, key=KEY, mesh=jsw.FixedMesh(0.25)).y)

    sine = jax.custom_vjp(lambda y: jnp.sin(y))
    sine.defvjp(lambda y: (jnp.sin(y), y), lambda y, slope: (slope * jnp.cos(y),))
    assert end(wrap(sine)) == pytest.approx(end(jnp.sin), rel=1e-12)


def holders():
    """Each gives `NOW.speed` for a `y` of 1, from a function that JAX traces once and remembers."""
    scaled = lambda y: NOW.speed * y  # noqa: E731
    residual = jax.jit(lambda y: y - NOW.speed)
    solve = lambda f, y: y - f(y)  # noqa: E731
    forwards, backwards = jax.custom_jvp(scaled), jax.custom_vjp(scaled)
    forwards.defjvp(lambda ys, tangents: (forwards(*ys), *tangents))
    backwards.defvjp(lambda y: (backwards(y), None), lambda _, slope: (slope,))
    return {
        "custom_root": lambda y: lax.custom_root(lambda x: residual(x), y, solve, lambda _, b: b),
        "checkpoint": jax.checkpoint(scaled),
        "custom_jvp": forwards,
        "custom_vjp": backwards,
    }


@pytest.mark.parametrize("name", ["custom_root", "checkpoint", "custom_jvp", "custom_vjp"])
def test_a_changed_global_is_seen_inside(name):
    function, programs = holders()[name], set()
    for NOW.speed in (1.0, 2.0, 1.0):
        taken = trace_function("f", function, np.float64(1))
        programs.add(taken.program)
        assert taken(np.float64(1)) == NOW.speed
    assert len(programs) == 2
