import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = str(Path(__file__).with_name("on_devices.py"))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["cpu", "cuda"])
def test_four_devices_in_two_processes_give_the_same_paths_and_gradients(tmp_path, target):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"PYTHONPATH": str(Path(__file__).parents[1]), "JAX_PLATFORMS": "cpu"}
    commands = [
        [sys.executable, SCRIPT, port, str(i), tmp_path / f"{i}.npy", target] for i in range(2)
    ]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        alone = runpy.run_path(SCRIPT)["results"](None)
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for i in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{i}.npy"), alone, rtol=1e-10)
