"""The CUDA engine on a CPU: its kernels' own LLVM IR, with stand-ins for NVIDIA's intrinsics.

It replaces only the launch. By default one thread of one warp runs all the paths. With `lanes`,
that many Python threads make up each of two warps, and meet at every vote. Results and working
memory start as rubbish, estimates are as rough as the hardware's,
 and a write outside a buffer is an error.
"""

import contextlib
import ctypes
import functools
import random
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np

from jaxswitch._engines import targets
from jaxswitch._engines.cpu import machine_code
from jaxswitch._engines.cuda import custom_call, mailbox, ptx, self_test

# JAX keeps programs apart by this, so that none is reused under another engine or launcher.
VARIANT = jax.make_user_context(None)
RUBBISH, MARGIN = 0x4D, 256
EXCHANGE = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_uint32, ctypes.c_uint32)
BALLOT, FIRST_LANE, ACTIVE_LANES = range(3)
# XLA's threads flush subnormal numbers. A GPU keeps float64's, as this thread does.
C_LIBRARY, UNFLUSHED = ctypes.CDLL(None), ctypes.create_string_buffer(64)
C_LIBRARY.fegetenv(UNFLUSHED)

INTRINSICS = {
    r"read\.ptx\.sreg\.tid\.x\(\)": "add i32 %tid, 0",
    r"read\.ptx\.sreg\.ctaid\.x\(\)": "add i32 %ctaid, 0",
    r"vote\.ballot\.sync\(i32 -1, (.*)\)": r"call i32 @ballot(ptr %exchange, \1)",
    r"bar\.warp\.sync\(i32 -1\)": "call i32 @ballot(ptr %exchange, i1 0)",
    r"shfl\.sync\.idx\.i32\(i32 -1, (.*?),.*": r"call i32 @meet(ptr %exchange, i32 1, \1)",
    r"activemask\(\)": "call i32 @meet(ptr %exchange, i32 2, i32 -1)",
    r"div\.full\.ftz\(float (.*), float (.*)\)": r"call float @quotient(float \1, float \2)",
    r"sqrt\.approx\.ftz\.f\((.*)\)": r"call float @sqrtf(\1)",
    r"lg2\.approx\.ftz\.f\((.*)\)": r"call float @log2f(\1)",
    r"rcp\.approx\.ftz\.(.)\((\w+) (.*)\)": r"call \2 @reciprocal.\1(\2 \3)",
    r"rsqrt\.approx\.ftz\.(.)\((\w+) (.*)\)": r"call \2 @reciprocal_root.\1(\2 \3)",
    r"ex2\.approx\.ftz\.f\((.*)\)": r"call float @exp2f(\1)",
}
SUPPORT = """
declare float @sqrtf(float)
declare double @sqrt(double)
declare float @log2f(float)
declare float @exp2f(float)
define float @quotient(float %a, float %b) {
  %top = fpext float %a to double
  %bottom = fpext float %b to double
  %exact = fdiv double 1.0, %bottom
  %bits = bitcast double %exact to i64
  %kept = and i64 %bits, -268435456
  %inverse = bitcast i64 %kept to double
  %wide = fmul double %top, %inverse
  %result = fptrunc double %wide to float
  ret float %result
}
define i32 @meet(ptr %exchange, i32 %kind, i32 %value) {
  %alone = icmp eq ptr %exchange, null
  br i1 %alone, label %own, label %others
own:
  ret i32 %value
others:
  %result = call i32 %exchange(i32 %kind, i32 %value)
  ret i32 %result
}
define i32 @ballot(ptr %exchange, i1 %flag) {
  %value = zext i1 %flag to i32
  %result = call i32 @meet(ptr %exchange, i32 0, i32 %value)
  ret i32 %result
}
"""
# The estimates keep only as many bits as the hardware's.
for kind, root, bits, lost in (("float", "sqrtf", 32, 1), ("double", "sqrt", 64, 32)):
    SUPPORT += f"""
define {kind} @reciprocal.{kind[0]}({kind} %x) {{
  %exact = fdiv {kind} 1.0, %x
  %bits = bitcast {kind} %exact to i{bits}
  %kept = and i{bits} %bits, -{2**lost}
  %estimate = bitcast i{bits} %kept to {kind}
  ret {kind} %estimate
}}
define {kind} @reciprocal_root.{kind[0]}({kind} %x) {{
  %root = call {kind} @{root}({kind} %x)
  %estimate = call {kind} @reciprocal.{kind[0]}({kind} %root)
  ret {kind} %estimate
}}"""


@functools.lru_cache(maxsize=16)
def compiled(module):
    text = re.sub(r"declare .*@llvm\.nvvm.*|\n!.*|@slots = .*", "", module)
    text = re.sub(
        r"%slots = .*", f"%slots = alloca [{ptx.SLOT_BYTES * ptx.BLOCK} x i8], align 8", text
    )
    for call, replacement in INTRINSICS.items():
        text = re.sub(r"call \w+ @llvm\.nvvm\." + call, replacement, text)
    head = "define void @kernel(i32 %tid, i32 %ctaid, ptr %exchange, "
    return machine_code.compile(
        text.replace("define ptx_kernel void @kernel(", head) + SUPPORT, "kernel"
    )


class Warp:
    def __init__(self, lanes):
        self.values, self.barrier = [0] * lanes, threading.Barrier(lanes, timeout=60)

    def exchange(self, lane, kind, value):
        if kind == ACTIVE_LANES:  # No result may depend on it.
            return random.getrandbits(len(self.values)) | 1 << lane
        self.values[lane] = value
        self.barrier.wait()
        values = [*self.values]
        self.barrier.wait()
        return values[0] if kind == FIRST_LANE else sum(x << i for i, x in enumerate(values))


def run(lanes, module, blocks, threads, results, aliases, *operands):
    shapes = [*operands, *results]
    sizes = [x.size * x.dtype.itemsize for x in shapes]
    padded = [np.full(size + 2 * MARGIN, RUBBISH, np.uint8) for size in sizes]
    arrays = [
        x[MARGIN:-MARGIN].view(y.dtype).reshape(y.shape)
        for x, y in zip(padded, shapes, strict=True)
    ]
    for array, operand in zip(arrays, operands, strict=False):
        array[...] = operand
    for operand, result in aliases.items():
        arrays[len(operands) + result][...] = operands[operand]
    code, addresses = compiled(module), [x.ctypes.data + MARGIN for x in padded]
    types = [ctypes.c_uint32] * 2 + [ctypes.c_void_p] * (1 + len(addresses))
    kernel = ctypes.CFUNCTYPE(None, *types)(code.address)

    def thread(block, first, warp, lane):
        if " double " in module:
            C_LIBRARY.fesetenv(UNFLUSHED)
        exchange = warp and EXCHANGE(functools.partial(warp.exchange, lane))
        kernel(first + lane, block, ctypes.cast(exchange, ctypes.c_void_p), *addresses)

    last = blocks - 1, max(threads - ptx.WARP, 0)  # Its scratch memory ends the workspace.
    if threads == 1 or lanes == 1:
        calls = [(*last, None, 0)]
    else:
        warps = [(0, 0, Warp(lanes)), (*last, Warp(lanes))]
        calls = [(*warp, lane) for warp in warps for lane in range(lanes)]
    with ThreadPoolExecutor(len(calls)) as pool:
        list(pool.map(lambda call: thread(*call), calls))
    assert all((x[:MARGIN] == RUBBISH).all() and (x[-MARGIN:] == RUBBISH).all() for x in padded)
    assert all(
        x.tobytes() == np.asarray(y).tobytes() for x, y in zip(arrays, operands, strict=False)
    )
    return arrays[len(operands) :]


@contextlib.contextmanager
def emulated(lanes=1):
    """Within it, the native engine on a CPU device is the CUDA one."""

    def kernel(module, blocks, threads, operands, results, aliases):
        function = functools.partial(run, lanes, module, blocks, threads, results, aliases)
        return jax.pure_callback(function, list(results), *operands)

    with (
        VARIANT(("emulated", lanes)),
        mock.patch.object(custom_call, "_kernel", kernel),
        mock.patch.object(mailbox, "allocate", lambda _: mailbox.Mailbox()),
        mock.patch.object(mailbox, "_FREE", []),
        mock.patch.object(targets, "_of_platforms", lambda _: targets.CUDA),
        mock.patch.object(self_test, "require", lambda _: None),
    ):
        yield


def on_gpu():
    return next(iter(jax.numpy.zeros(()).devices())).platform != "cpu"


def in_threads(lanes=1):
    """The CUDA engine: on the default device if that is a GPU, and otherwise emulated."""
    return contextlib.nullcontext() if on_gpu() else emulated(lanes)
