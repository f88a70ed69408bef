"""Any JAX function of arrays, run by the native engine's translator."""

import jax
import numpy as np

from jaxswitch._engines.native import kernel, launch


def source_of(function, *rows, width=16):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(x[0] for x in rows))
    return kernel.build(closed, [True] * len(rows), width), shapes


def natively(function, *rows, width=16):
    """`vmap(function)(*rows)`."""
    rows = [np.ascontiguousarray(x) for x in rows]
    source, shapes = source_of(function, *rows, width=width)
    # An entry that is never written must not pass for a 0.
    results = jax.tree.map(lambda x: np.full((len(rows[0]), *x.shape), 77).astype(x.dtype), shapes)
    addresses = [x.ctypes.data for x in rows + jax.tree.leaves(results)]
    launch.launch(launch.compiled(source), addresses, range(len(rows[0])), lambda _: None)
    return results
