"""Any JAX function of arrays, run by the native engine's translator."""

import jax
import numpy as np

from jaxswitch._engines.native import kernel, launch


def natively(function, *rows, shared=(), width=16):
    """`vmap(function)(*rows)`, with `shared` as further arguments that all rows have in common."""
    arrays = [np.ascontiguousarray(x) for x in rows] + [np.array(x) for x in shared]
    examples = [x[0] for x in arrays[: len(rows)]] + arrays[len(rows) :]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    source = kernel.build(closed, [True] * len(rows) + [False] * len(shared), width)
    results = jax.tree.map(lambda x: np.zeros((len(rows[0]), *x.shape), x.dtype), shapes)
    addresses = [x.ctypes.data for x in arrays + jax.tree.leaves(results)]
    launch.launch(launch.compiled(source), addresses, range(len(rows[0])), lambda _: None)
    return results
