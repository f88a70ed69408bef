import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, PAPER_MESH, cubic

import jaxswitch as jsw
from jaxswitch._engines import choice
from jaxswitch._engines.xla import chunks
from jaxswitch._run.arguments import prepare

GBM, MESH = jsw.models.gbm(), jsw.FixedMesh(0.01)


def test_a_key_gives_the_same_path_however_it_is_run():
    options = dict(mesh=jsw.AdaptiveMesh(0.01, k=2), regime0=[0.5, 0.5])
    batch = jsw.simulate(GBM, 2, 1, key=KEY, n_paths=2000, **options).y
    keys = jax.vmap(lambda i: jax.random.fold_in(KEY, i))(jnp.arange(500))
    others = [
        jsw.simulate(GBM, 2, 1, key=jax.random.PRNGKey(0), n_paths=7, **options).y,
        jax.jit(lambda: jsw.simulate(GBM, 2, 1, key=KEY, n_paths=999, **options).y)(),
        jax.vmap(lambda key: jsw.solve(GBM, 2, 1, key=key, **options).y)(keys),
        jsw.solve(GBM, 2, 1, key=keys[0], **options).y[None],
    ]
    for other in others:
        np.testing.assert_allclose(other, batch[: len(other)], rtol=1e-6)
    assert len(np.unique(batch)) == 2000


def test_one_path_that_blows_up_leaves_the_others_alone():
    starts = np.ones(1000)
    healthy = jsw.simulate(cubic(), jsw.PerPath(starts), 1, key=KEY, n_paths=1000, mesh=MESH)
    starts[17] = 1e5
    with pytest.raises(RuntimeError, match="1 of 1,000 paths failed.*throw=False"):
        jsw.simulate(cubic(), jsw.PerPath(starts), 1, key=KEY, n_paths=1000, mesh=MESH)
    with pytest.warns(jsw.AccuracyWarning, match="1 of 1,000"):
        paths = jsw.simulate(
            cubic(), jsw.PerPath(starts), 1, key=KEY, n_paths=1000, mesh=MESH, throw=False
        )
    assert np.flatnonzero(~paths.ok).tolist() == [17]
    np.testing.assert_array_equal(paths.y[paths.ok], healthy.y[paths.ok])


def test_new_values_do_not_recompile(caplog):
    def run(c, seed, t1, n, h):
        model, mesh = jsw.models.telomere(c=[c] * 4), jsw.AdaptiveMesh(h, k=10)
        jsw.simulate(model, 1000, t1, key=jax.random.key(seed), n_paths=n, mesh=mesh)

    run(4.5, 0, 1, 10_000, 0.03)
    with jax.log_compiles():
        run(5, 1, 2.5, 12_345, 1)
    assert "Compiling" not in caplog.text


def test_slow_paths_are_regrouped_and_stay_the_same():
    ends = np.where(np.arange(3000) % 100 == 7, 20.0, 0.2)
    options = dict(key=KEY, n_paths=3000, mesh=MESH, regime0=jsw.PerPath(np.arange(3000) % 2))
    problem = prepare(
        GBM, 1, jsw.PerPath(ends), 3000, mesh=MESH, regime0=options["regime0"], engine="xla"
    )
    last = list(choice.stream(problem, KEY, range(3000), None, False))[-1]
    # The last chunk holds every slow path, and a few that switches held up.
    assert set(np.flatnonzero(ends > 1)) <= set(last.indices[last.done]) and last.done.sum() <= 64
    uneven = jsw.simulate(GBM, 1, jsw.PerPath(ends), engine="xla", **options)
    even = jsw.simulate(GBM, 1, jsw.PerPath(0 * ends + 20), engine="xla", **options)
    np.testing.assert_array_equal(uneven.t, ends)
    np.testing.assert_allclose(uneven.y[ends > 1], even.y[ends > 1], rtol=1e-12)


def test_progress_goes_to_stderr_only_when_watched_or_asked_for(capsys):
    jsw.simulate(GBM, 1, 1, key=KEY, n_paths=2000)
    assert capsys.readouterr() == ("", "")
    jsw.simulate(GBM, 1, 1, key=KEY, n_paths=2000, progress=True)
    assert "100%" in capsys.readouterr().err


def test_an_accelerators_chunks_follow_its_memory():
    def lanes(memory, **options):
        gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
        return chunks.widest_chunk(prepare(GBM, 1, 1, 1, **options), gpu)

    dense = np.linspace(0, 1, 10_000)
    assert lanes(2**33) >= 2**18
    assert lanes(2**34, save_at=dense) == 2 * lanes(2**33, save_at=dense) < 2**34 / (8 * len(dense))


@pytest.mark.parametrize("x64", [False, True])
def test_the_batch_and_its_gradient_export_for_cuda(x64):
    def mean(params):
        options = dict(key=KEY, n_paths=4096, mesh=PAPER_MESH, save_at=[10.0], throw=False)
        return jsw.simulate(jsw.models.telomere(**params), 1000, 30, **options).ys.mean()

    with jax.enable_x64(x64):
        for function in (mean, jax.grad(mean)):
            exported = jax.export.export(jax.jit(function), platforms=["cuda"])(
                jsw.models.telomere().params
            )
            assert exported.out_avals[0].dtype == (np.float64 if x64 else np.float32)
            assert "callback" not in exported.mlir_module()
