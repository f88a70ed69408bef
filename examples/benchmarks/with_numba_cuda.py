"""The telomere task as a numba-cuda kernel. With `NUMBA_ENABLE_CUDASIM=1` it needs no GPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda
from tasks import Task
from with_cuda import BLOCK, arrays_of

vars(np).setdefault("row_stack", np.vstack)  # numba-cuda still wants it, and NumPy 2.5 has none.


@functools.cache
def numba_kernel(real: type) -> Any:
    """The telomere task in its best form: the generator's state is in registers, both normals of a
    Box–Muller pair are used, and float32 maths is the hardware's."""
    f32, u32, u64 = np.float32, np.uint32, np.uint64

    @cuda.jit(device=True, fastmath=True)
    def draw(a, b):
        """A step of xoroshiro128+, numba-cuda's own generator, and two uniforms from it."""
        bits, b = a + b, a ^ b
        a = (a << u64(55) | a >> u64(9)) ^ b ^ b << u64(14)
        u, v = f32(u32(bits >> u64(32))), f32(u32(bits & u64(2**32 - 1)))
        scale = f32(2.0**-32)
        return a, b << u64(36) | b >> u64(28), (u + f32(0.5)) * scale, (v + f32(0.5)) * scale

    @cuda.jit(fastmath=True)
    def paths(out, seeds, y0, t1, h_max, generator, params):
        i = cuda.grid(1)
        if i >= len(out):
            return
        s0, s1, u, _ = draw(seeds[i, 0], seeds[i, 1])
        t, y, regime, h_min = real(0), y0, np.int32(0), h_max / real(15)
        switch, c, a = min(math.log(u) / generator[0, 0], t1), params[0, 0], params[1, 0]
        while t < t1:
            s0, s1, u, v = draw(s0, s1)
            radius, angle = math.sqrt(f32(-2) * math.log(u)), f32(2 * math.pi) * v
            for z in (radius * math.cos(angle), radius * math.sin(angle)):
                if t >= t1:
                    break
                rule = h_max * min(max(math.pow(abs(f32(y)), f32(-0.1)), f32(1 / 15)), f32(1))
                end = min(t + rule, switch)
                h, square = end - t, a * y * y
                known = y + math.sqrt(square * y * h * real(1 / 3)) * z
                known += h * (square * real(0.25) * (z * z - real(1)) - c)
                y, t = known - h * square * real(0.5), end
                if h <= h_min:
                    y = real(2) * known / (real(1) + math.sqrt(real(1) + real(2) * h * a * known))
                if t >= switch:
                    s0, s1, u, v = draw(s0, s1)
                    left, old = -generator[regime, regime] * u, regime
                    for j in range(len(generator)):
                        if j != old and left >= 0:
                            left, regime = left - generator[old, j], np.int32(j)
                    switch = min(t + math.log(v) / generator[regime, regime], t1)
                    c, a = params[0, regime], params[1, regime]
        out[i] = y

    return paths


def by_numba(task: Task, n: int, real: type) -> Callable[[], Any]:
    """A call that runs `n` paths, and leaves their last states on the device."""
    seeds = cuda.to_device(np.random.default_rng(0).integers(1, 2**64, (n, 2), np.uint64))
    out, arrays = (
        cuda.device_array(n, real),
        [*map(cuda.to_device, arrays_of("telomere", task, real))],
    )
    kernel = numba_kernel(real)[math.ceil(n / BLOCK), BLOCK]

    def run() -> Any:
        kernel(out, seeds, real(task.y0), real(task.t1), real(task.mesh.h_max), *arrays)
        cuda.synchronize()
        return out

    return run
