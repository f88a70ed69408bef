"""Each benchmark kernel's registers, stack and spills on an H100. It needs `ptxas`, and no GPU."""

import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tasks

import jaxswitch as jsw

N = 1024
# The most registers that each may have. Fewer let more warps hide each other's latency.
TARGETS = {("telomere", 64): 80, ("telomere", 32): 64}
TARGETS |= {("telomere, gradient", bits): 128 for bits in (64, 32)}


class Resources(NamedTuple):
    registers: int
    stack: int  # In bytes, as are the spills.
    spills: int


def kernels_of(function: Callable, *args: Any) -> list[str]:
    """The PTX in a function's program for CUDA."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    escaped = re.findall(r'kernel_data = \\22(.*?)\\22, kernel_type|kernel_data = "(.*?)"', text)
    return [unescaped(unescaped(twice)) if twice else unescaped(once) for twice, once in escaped]


def unescaped(text: str) -> str:
    return re.sub(
        r"\\(\\|[0-9A-F]{2})", lambda m: m[1] if m[1] == "\\" else chr(int(m[1], 16)), text
    )


def resources(ptx: str, architecture: str = "sm_90") -> Resources:
    """What NVIDIA's assembler says that a kernel needs."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = ["ptxas", f"-arch={architecture}", "-v", "kernel.ptx", "-o", "kernel.cubin"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
    return Resources(*(max(map(int, re.findall(x, done.stderr))) for x in patterns))


def programs() -> Iterator[tuple[str, Callable, Any]]:
    """Each has a name, a function and its argument."""
    params = jax.tree.map(jnp.asarray, tasks.telomere().model.params)

    def run(task: tasks.Task, **options: Any) -> jsw.Solution:
        return task.simulate(N, throw=False, **options)

    def telomere(params: dict, **options: Any) -> jsw.Solution:
        return run(tasks.telomere(params=params), **options)

    yield "telomere", telomere, params
    yield "telomere, gradient", jax.grad(lambda p: telomere(p).y.mean()), params
    swept = jax.tree.map(lambda x: jnp.tile(x, (N, 1)), params)
    yield "telomere, PerPath", lambda p: telomere(jax.tree.map(jsw.PerPath, p)), swept
    yield "telomere, 100 saves", lambda p: telomere(p, save_at=np.linspace(0.3, 30, 100)), params
    yield "telomere, the default mesh", lambda p: telomere(p, mesh=None), params
    for name in ("heston", "merton"):
        yield name.title(), lambda _, name=name: run(getattr(tasks, name)()), None


if __name__ == "__main__":
    print(f"{'Kernel':28} {'float':>5} {'registers':>9} {'stack':>5} {'spills':>6}  target")
    for bits in (64, 32):
        with jax.enable_x64(bits == 64):
            for name, function, argument in programs():
                used = resources(max(kernels_of(function, argument), key=len))
                target = f"at most {TARGETS[name, bits]}" if (name, bits) in TARGETS else ""
                print(f"{name:28} {bits:5} {{:9}} {{:5}} {{:6}}  {target}".format(*used))
