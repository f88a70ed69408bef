"""Run by test_habits.py in a process with two virtual devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

import jaxswitch as jsw

KEY, MESH = jax.random.key(0), jsw.RobustMesh(0.05)


def check(engine):
    def end(key, a, b):
        """`a` differs between the devices, and `b` is common to both."""
        model = jsw.SwitchingSDE(lambda t, y, b: y * (a - b * y), lambda t, y, b: y / 2, [[0]], b)
        return jsw.solve(model, 1.0, 1.0, key=key, mesh=MESH, engine=engine).y

    def total(a, b, wrap):
        return wrap(jax.vmap(end, (0, 0, None)))(jax.random.split(KEY), a, b).sum()

    def sharded(function):
        each, mesh = PartitionSpec("i"), jax.sharding.Mesh(np.array(jax.devices()), ("i",))
        specs = each, each, PartitionSpec()
        return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=each)

    both = jax.jit(jax.value_and_grad(total, (0, 1)), static_argnums=2)
    ours, theirs = (both(jnp.array([1.0, 2.0]), 0.5, wrap) for wrap in (sharded, jax.jit))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)

    def batch(**options):
        options |= dict(key=KEY, n_paths=10, mesh=MESH, engine=engine)
        return jsw.simulate(jsw.models.gbm(), 1.0, 1.0, **options).y

    plain = np.asarray(batch())
    for kind in (AxisType.Auto, AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((2,), ("i",), (kind,))):
            np.testing.assert_allclose([batch(), jax.jit(batch)()], [plain, plain], rtol=1e-5)
    assert batch(devices=jax.devices()[1:]).devices() == {jax.devices()[1]}
    assert [shard.data.shape for shard in batch(devices=2).addressable_shards] == [(5,), (5,)]


if __name__ == "__main__":
    check("auto")
    check("xla")
