"""Any JAX function of arrays, run by the native engine's compiler."""

import jax
import numpy as np
from emulator import in_threads

from jaxswitch._engines import cpu, cuda
from jaxswitch._engines.compiler.program import Program
from jaxswitch._engines.devices import default_devices

THREADS = "threads"  # In place of a number of vector lanes, it stands for the CUDA target.


def source_of(function, *rows, width=16):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(x[0] for x in rows))
    program = Program(closed, (True,) * len(rows))
    built = cuda.kernel.build(program) if width == THREADS else cpu.kernel.build(program, width)
    return built, shapes


def natively(function, *rows, width=16, lanes=1):
    """`vmap(function)(*rows)`."""
    rows, paths = [np.ascontiguousarray(x) for x in rows], range(len(rows[0]))
    source, shapes = source_of(function, *rows, width=width)
    if width == THREADS:
        with in_threads(lanes):
            batch = cuda.batch.Batch(
                source, rows, [True] * len(rows), shapes, default_devices()[:1]
            )
            return jax.device_get(batch.run(paths, lambda _: None))
    # An entry that is never written must not pass for a 0.
    results = jax.tree.map(lambda x: np.full((len(paths), *x.shape), 77).astype(x.dtype), shapes)
    addresses = [x.ctypes.data for x in rows + jax.tree.leaves(results)]
    cpu.launch.launch(cpu.launch.compiled(source), addresses, paths, lambda _: None)
    return results
