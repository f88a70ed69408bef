import functools
import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, ONE_REGIME

import jaxswitch as jsw
from jaxswitch._engines.compiler import graph, llvm

MESH = jsw.FixedMesh(0.25)
WEIGHTS = np.full((128, 128), 1 / 128)


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.DEBUG, "jaxswitch")
    return lambda: [record.message for record in caplog.records if record.name == "jaxswitch"]


def end(drift, y0=1.0, **options):
    """With a drift of y, it is y0 × 1.25⁴."""
    model = jsw.SwitchingSDE(lambda t, y, p: drift(y), lambda t, y, p: 0 * y, ONE_REGIME)
    options |= dict(key=KEY, n_paths=3, mesh=MESH, scheme=jsw.EulerMaruyama())
    return jsw.simulate(model, y0, 1, **options).y.mean()


@jax.custom_jvp
def called_back(y):
    return jax.pure_callback(lambda y: y, y, y, vmap_method="broadcast_all")


called_back.defjvp(lambda ys, tangents: (called_back(*ys), *tangents))


@jax.custom_vjp
def reversed_only(y):
    return y


reversed_only.defvjp(lambda y: (y, None), lambda _, slope: (slope,))


def test_the_default_is_native_directly_and_under_jit(said):
    assert end(lambda y: y) == jax.jit(lambda: end(lambda y: y))() == 1.25**4
    assert len(said()) == 2 and all(line.startswith("Engine: native") for line in said())
    assert end(lambda y: y, engine="xla") == 1.25**4 and said()[-1] == "Engine: xla, as asked."


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (lambda **engine: end(called_back, **engine), "pure_callback"),
        (lambda **engine: end(lambda y: (WEIGHTS @ jnp.full(128, y))[0], **engine), "too large"),
        (lambda **engine: jax.grad(lambda y0: end(reversed_only, y0, **engine))(1.0), "custom_vjp"),
        (
            lambda **engine: jax.export.export(
                jax.jit(lambda: end(lambda y: y, throw=False, **engine))
            )().call(),
            "export",
        ),
    ],
)
def test_auto_falls_back_without_a_word_and_native_refuses(run, reason, said, capsys):
    assert run() == pytest.approx(1.25**4, rel=1e-12)
    assert any(line.startswith("Engine: xla") and reason in line for line in said())
    assert capsys.readouterr() == ("", "")
    with pytest.raises(ValueError, match=f"engine='native' cannot take .*{reason}"):
        run(engine="native")


@pytest.mark.slow
def test_a_gradient_in_many_numbers_goes_to_xla_unless_native_is_asked_for(said):
    def slopes(**engine):
        return jax.grad(lambda rates: end(lambda y: rates.mean() * y, **engine))(jnp.ones(200))

    np.testing.assert_allclose(slopes(), 1.25**3 / 200)
    assert any("a derivative in 200 numbers" in line for line in said())
    np.testing.assert_allclose(slopes(engine="native"), 1.25**3 / 200)


@pytest.mark.parametrize(("wrap", "by_xla"), [(jsw.Shared, True), (lambda x: x, False)])
def test_a_gradient_stays_native_if_a_step_reads_few_of_its_numbers(wrap, by_xla, said):
    def mean(rates):
        parts = (lambda t, y, p: p.mean() * y, lambda t, y, p: 0 * y, np.zeros((8, 8)), wrap(rates))
        return jsw.solve(jsw.SwitchingSDE(*parts), 1.0, 1.0, key=KEY, mesh=MESH).y

    jax.make_jaxpr(jax.grad(mean))(jnp.ones((8, 4)))
    assert any("a derivative in 32 numbers" in line for line in said()) == by_xla


def test_without_llvmlite_xla_does_the_work(monkeypatch, said):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(llvm, "binding", llvm.binding.__wrapped__)
    assert end(lambda y: y) == jax.jit(lambda: end(lambda y: y + 0))() == 1.25**4
    assert all("without llvmlite" in line for line in said()) and len(said()) == 2
    with pytest.raises(ValueError, match="without llvmlite"):
        end(lambda y: y, engine="native")


def test_an_unknown_engine_is_refused():
    with pytest.raises(ValueError, match="engine must be"):
        end(lambda y: y, engine="fast")


def test_a_long_routine_counts_as_one_operation_up_to_a_point(monkeypatch):
    monkeypatch.setattr(graph, "MAX_NODES", 3000)

    def angles(count):
        return lambda y: functools.reduce(lambda x, _: jnp.arctan2(x, y), range(count), y)

    assert end(angles(40), engine="native") == pytest.approx(end(angles(40), engine="xla"))
    with pytest.raises(ValueError, match="over 3,000 scalar operations"):
        end(angles(200), engine="native")
