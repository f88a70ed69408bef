"""What can be known of the GPU's kernels without a GPU."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
import registers
from jax import lax
from reference import KEY

import jaxswitch as jsw
from jaxswitch._engines.compiler import llvm
from jaxswitch._engines.compiler.graph import F64
from jaxswitch._engines.cuda import kernel, ptx

PLUGIN = os.environ.get("JAXSWITCH_CUDA_PLUGIN")
needs_ptxas = pytest.mark.skipif(not shutil.which("ptxas"), reason="NVIDIA's ptxas is not on PATH.")


def test_a_program_that_is_lowered_for_cuda_holds_two_kernels_for_any_number_of_paths():
    def kernels(n):
        run = lambda: jsw.simulate(jsw.models.gbm(), 1, 1, key=KEY, n_paths=n, throw=False).y  # noqa: E731
        return registers.kernels_of(run)

    assert len(few := kernels(100)) == 2 and few == kernels(10**8 + 1)
    assert all(".target sm_75" in x for x in few)


def test_a_float32_run_has_no_float64_in_its_ordinary_step(float32, monkeypatch):
    steps, optimise = [], kernel._optimise

    def noting(graph, main, queue, loop):
        optimise(graph, main, queue, loop)
        steps.append(loop.ordinary[1])

    def drift(t, y, p):
        names = "sin tan asin acos atan asinh acosh erf erfc erf_inv exp2 cbrt lgamma"
        return sum(getattr(lax, name)(y) for name in names.split()) + y**p + jnp.arctan2(y, p)

    def kernels(model):
        return registers.kernels_of(lambda: jsw.solve(model, 1, 1, key=KEY, throw=False).y)

    monkeypatch.setattr(kernel, "_optimise", noting)
    model = jsw.SwitchingSDE(drift, lambda t, y, p: y, [[0.0]], [0.3])
    mesh = jsw.FixedMesh(0.1)
    registers.kernels_of(lambda: jsw.solve(model, 1, 1, key=KEY, mesh=mesh, throw=False).y)
    # Only the sine of an angle beyond 65,536 does, in a branch.
    assert len(steps) == 1 and all(x.dtype is None or x.dtype != F64 for x in steps[0].nodes)
    assert not any(".f64" in x for x in kernels(jsw.models.telomere()))


def test_a_kernel_does_not_depend_on_the_flag_that_the_cpu_leaves_behind(monkeypatch):
    texts, compile = [], ptx.compile
    monkeypatch.setattr(ptx, "compile", lambda text: texts.append(text) or compile(text))
    registers.kernels_of(lambda: jsw.solve(jsw.models.ou(), 1, 1, key=KEY, throw=False).y)

    def after(value):
        llvm.binding().set_option("", f"-enable-misched={value}")
        return compile.__wrapped__(max(texts, key=len))

    assert after(0) == after(1)


@needs_ptxas
@pytest.mark.slow
@pytest.mark.parametrize(("name", "bits"), registers.TARGETS)
def test_the_telomere_kernels_keep_within_their_registers(name, bits):
    with jax.enable_x64(bits == 64):
        ((_, function, argument),) = [x for x in registers.programs() if x[0] == name]
        used = registers.resources(max(registers.kernels_of(function, argument), key=len))
    assert used.registers <= registers.TARGETS[name, bits] and used.stack == used.spills == 0


@needs_ptxas
@pytest.mark.skipif(not PLUGIN, reason="JAXSWITCH_CUDA_PLUGIN does not name XLA's CUDA plugin.")
@pytest.mark.slow
def test_every_feature_compiles_for_an_h100_and_assembles_for_the_oldest_card(tmp_path):
    command = [sys.executable, Path(__file__).with_name("for_h100.py"), PLUGIN, tmp_path]
    toolkit = Path(shutil.which("ptxas")).resolve().parents[1]
    environment = os.environ | {"XLA_FLAGS": f"--xla_gpu_cuda_data_dir={toolkit}"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(kernels := list(tmp_path.glob("*.ptx"))) >= 24
    for path in kernels:
        for architecture in ("sm_75", "sm_90"):
            assert registers.resources(path.read_text(), architecture).registers
