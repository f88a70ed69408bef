import gc
import os
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

# Most of the suite's time is compilation. Direct calls to simulate use these options anyway.
FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,tree_reduction_rewriter",
]
if jax.__version_info__ < (0, 11):  # This halves it. The manual's snippets run with the default.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
gc.set_threshold(200_000, 50, 100)  # Tracing makes many objects, and JAX keeps most of them.
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each of XLA's programs keeps hundreds of memory maps, and Linux gives a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float32():
    with jax.enable_x64(False), warnings.catch_warnings(action="error", category=UserWarning):
        yield
