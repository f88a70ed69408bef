"""The hand-written kernels of with_cuda.cu, launched by CuPy."""

import math
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tasks import Task

SOURCE = Path(__file__).with_suffix(".cu")
PARAMETERS = {
    "telomere": ("c", "a"),
    "heston": ("mu", "kappa", "theta", "sigma", "rho"),
    "merton": ("mu", "sigma", "rate", "jump_mean", "jump_sd"),
}
BLOCK = 128


def _options(name: str, real: type) -> tuple[str, ...]:
    kind = "double" if real is np.float64 else "float"
    return "--use_fast_math", f"-DREAL={kind}", f"-DMODEL={name.title()}"


def arrays_of(name: str, task: Task, real: type) -> tuple[np.ndarray, np.ndarray]:
    """The generator, and a row of the regimes' values for each parameter."""
    generator = np.asarray(task.model.generator, real)
    rows = [np.broadcast_to(task.model.params[x], len(generator)) for x in PARAMETERS[name]]
    return generator, np.array(rows, real)


def check_compiles(name: str, real: type) -> None:
    """All that can be done without a GPU. It needs `nvcc`."""
    subprocess.run(["nvcc", "-ptx", *_options(name, real), SOURCE, "-o", "/dev/null"], check=True)


def by_hand(name: str, task: Task, n: int, real: type) -> Callable[[], Any]:
    """A call that runs `n` paths, and leaves their last states on the device."""
    import cupy

    kernel = cupy.RawKernel(SOURCE.read_text(), "paths", _options(name, real))
    generator, params = map(cupy.asarray, arrays_of(name, task, real))
    y0, out = cupy.asarray(np.ravel(task.y0), real), cupy.empty((n, *np.shape(task.y0)), real)
    times, regimes = (real(task.t1), real(task.mesh.h_max)), np.int32(len(generator))

    def run() -> Any:
        args = out, np.uint32(n), y0, *times, generator, regimes, params
        kernel((math.ceil(n / BLOCK),), (BLOCK,), args)
        cupy.cuda.Device().synchronize()
        return out

    return run


def on_host(x: Any) -> np.ndarray:
    """An array of JAX, CuPy or Numba."""
    copy = getattr(x, "copy_to_host", None) or getattr(x, "get", None)
    return copy() if copy else np.asarray(x)
