"""What only a whole process shows: interrupts, the persistent cache, and a clean exit."""

import signal
import subprocess
import sys
import time

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("engine", ["native", "xla"])]


@pytest.fixture(autouse=True, params=["cpu", pytest.param("cuda,cpu", marks=pytest.mark.gpu)])
def platforms(request, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", request.param)


START = """
import signal, sys, jax, jaxswitch as jsw
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
jax.config.update("jax_enable_x64", True)
options = dict(key=jax.random.key(0), engine=sys.argv[1])
"""
ENDLESS = """
def run(t1):
    return jsw.{call}(jsw.models.ou(), 1.0, t1, mesh=jsw.FixedMesh(1e-3), {more}**options).y
run(1e-3).block_until_ready()
print("compiled", flush=True)
run(2e6).block_until_ready()
"""
CACHED = """
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
def failing(y0):
    return jsw.solve(jsw.models.gbm(), y0, 1.0, mesh=jsw.FixedMesh(0.1), **options).y
lowered = jax.jit(failing).lower(1.0)
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
compiled = lowered.compile()
print(sum(hits), compiled(1.0))
"""


@pytest.mark.parametrize(("call", "more"), [("simulate", "n_paths=1000, "), ("solve", "")])
def test_ctrl_c_ends_a_run_that_would_take_hours(engine, call, more):
    code = START + ENDLESS.format(call=call, more=more)
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with subprocess.Popen([sys.executable, "-c", code, engine], **pipes) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=15)[1].endswith("KeyboardInterrupt\n")
        finally:
            process.kill()


def test_a_second_process_gets_its_program_from_the_persistent_cache(engine, tmp_path):
    command = [sys.executable, "-c", START + CACHED, engine, tmp_path]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert (first.returncode, second.returncode, first.stderr, second.stderr) == (0, 0, "", "")
    assert first.stdout.split()[0] == "0" and second.stdout.split() == [
        "1",
        first.stdout.split()[1],
    ]
