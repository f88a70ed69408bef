import types

import jax
import numpy as np
import pytest
from reference import KEY, PAPER_MESH

import jaxswitch as jsw
from jaxswitch._api.arguments import prepare
from jaxswitch._engines import choice
from jaxswitch._engines.xla import chunks

GBM, MESH = jsw.models.gbm(), jsw.FixedMesh(0.01)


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


def test_an_accelerators_chunks_follow_its_memory():
    def lanes(memory, **options):
        gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
        return chunks.widest_chunk(prepare(GBM, 1, 1, 1, **options), gpu)

    dense = np.linspace(0, 1, 10_000)
    assert lanes(2**33) >= 2**18
    assert lanes(2**34, save_at=dense) == 2 * lanes(2**33, save_at=dense) < 2**34 / (8 * len(dense))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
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
