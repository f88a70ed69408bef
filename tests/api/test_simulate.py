import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, cubic

import jaxswitch as jsw

GBM, MESH = jsw.models.gbm(), jsw.FixedMesh(0.01)


@pytest.mark.parametrize("engine", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_key_gives_the_same_path_however_it_is_run(engine):
    options = dict(mesh=jsw.AdaptiveMesh(0.01, k=2), regime0=[0.5, 0.5], engine=engine)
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


def test_progress_goes_to_stderr_only_when_watched_or_asked_for(capsys):
    jsw.simulate(GBM, 1, 1, key=KEY, n_paths=2000)
    assert capsys.readouterr() == ("", "")
    jsw.simulate(GBM, 1, 1, key=KEY, n_paths=2000, progress=True)
    assert "100%" in capsys.readouterr().err
