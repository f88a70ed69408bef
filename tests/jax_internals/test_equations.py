"""What the readers of jaxprs assume of JAX. A new version that breaks one fails here by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxswitch._jax import analysis
from jaxswitch._jax.discontinuities import has_surfaces
from jaxswitch._jax.equations import Call, call_kind, callee, counts_of_scan, rebind
from jaxswitch._jax.interpreter import interpret
from jaxswitch._jax.primitives import define_batching

pytestmark = pytest.mark.usefixtures("spelling")


def with_jvp(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda xs, tangents: (function(*xs), *tangents))
    return wrapped


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, slope: (slope,))
    return wrapped


CALLS = {
    "jit": (jax.jit, Call.TRANSPARENT),
    "checkpoint": (lambda f: jax.checkpoint(f), Call.TRANSPARENT),
    "custom_jvp": (with_jvp, Call.CUSTOM_JVP),
    "custom_vjp": (with_vjp, Call.CUSTOM_VJP),
    "custom_vmap": (jax.custom_batching.sequential_vmap, Call.DEFINED),
}
HOLDERS = {name: wrap for name, (wrap, _) in CALLS.items()} | {
    "cond": lambda f: lambda x: lax.cond(True, f, lambda x: x, x),
    "scan": lambda f: lambda x: lax.scan(lambda x, _: (f(x), None), x, length=2)[0],
    "while": lambda f: (
        lambda x: lax.while_loop(lambda c: c[0], lambda c: (False, f(c[1])), (True, x))[1]
    ),
    "custom_root": lambda f: (
        lambda x: lax.custom_root(lambda y: y - x, x, lambda _, y: f(y), lambda _, b: b)
    ),
}


def traced(function):
    return jax.make_jaxpr(lambda x: function(x))(0.5)


def evaluated(program, *args):
    return interpret(program, args, lambda eqn, args: rebind(eqn, *args), lambda x, _: x)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_known_by_its_kind_and_its_callee_gives_its_results(name):
    wrap, kind = CALLS[name]
    (eqn,) = traced(wrap(lambda x: jnp.sin(x) + 1)).eqns
    assert call_kind(eqn) is kind
    assert evaluated(callee(eqn), jnp.float64(0.5)) == [pytest.approx(np.sin(0.5) + 1)]


@pytest.mark.parametrize("name", HOLDERS)
def test_what_holds_a_program_is_entered_and_can_be_bound_again(name):
    function = HOLDERS[name](lambda x: jnp.tan(x))
    assert analysis.uses(traced(function), "tan") and not analysis.uses(traced(function), "exp")
    assert evaluated(traced(function), jnp.float64(0.5)) == [function(0.5)]


@pytest.mark.parametrize("name", [x for x in HOLDERS if x != "custom_root"])
def test_a_jump_is_found_unless_its_function_has_a_derivative_of_its_own(name):
    jaxpr = traced(HOLDERS[name](lambda x: jnp.floor(x))).jaxpr
    assert has_surfaces(jaxpr, [True], kinks=False) == (name not in ("custom_jvp", "custom_vjp"))


def test_a_scans_arguments_are_its_constants_its_carry_and_its_rows():
    def total(a):
        return lax.scan(lambda c, x: ((c[0] + a * x, c[1] * x), None), (a, a), jnp.ones(3))

    (scan,) = [x for x in traced(total).eqns if x.primitive.name == "scan"]
    assert counts_of_scan(scan.params, len(scan.invars)) == (1, 2)


def test_dead_code_reads_nothing():
    jaxpr = jax.make_jaxpr(lambda x, y: (jnp.sin(y), jnp.cos(x))[1])(0.5, 0.5).jaxpr
    assert analysis.reads(jaxpr) == [True, False]
    pruned = analysis.without_dead_code(jaxpr)
    assert len(pruned.invars) == 2 and not analysis.uses(pruned, "sin")


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x**3 / 2 - jnp.sqrt(x) * jnp.exp(2.0), True),
        (lambda x: jax.checkpoint(lambda x: x * x)(x), True),
        (lambda x: jax.checkpoint(lambda x: 1 / x)(x), False),
        (lambda x: x**-2, False),
        (lambda x: with_jvp(jnp.sin)(x), False),
    ],
)
def test_a_polynomial(function, expected):
    assert analysis.is_polynomial(traced(function).jaxpr, [True]) == expected


def test_a_batching_rule_sees_only_calls_with_a_batched_argument():
    both, seen = Primitive("both"), []
    both.multiple_results = True
    both.def_impl(lambda x, y: [x, y])
    define_batching(both, lambda args, axes: (seen.append(list(axes)) or args, axes))
    xs, ys = jax.vmap(lambda x: both.bind(x, both.bind(1.0, 2.0)[1]))(jnp.arange(3.0))
    assert seen == [[0, None]] and xs.tolist() == [0, 1, 2] and ys.tolist() == [2, 2, 2]
