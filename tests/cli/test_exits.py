"""Exit codes, and standard streams that fail."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
full = pytest.mark.skipif(not Path("/dev/full").exists(), reason="It needs /dev/full.")
SWEEP = "simulate gbm --table draws.csv --json --out run.npz"


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("draws.csv").write_text("mu,unused\n0.1,1\n0.2,2\n")

    def shell(command, unbuffered="", stdout=subprocess.PIPE):
        return subprocess.run(
            ["sh", "-c", f'"$0" -m jaxswitch {command}', sys.executable],
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )

    return shell


@full
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("command", ["--help", "simulate gbm --paths 2"])
def test_output_to_a_full_disk_is_an_error(shell, command, unbuffered):
    done = shell(f"{command} > /dev/full", unbuffered)
    message = "jaxswitch: error: Cannot write to stdout: No space left on device.\n"
    assert (done.returncode, done.stderr) == (2, message)


@pytest.mark.parametrize("command", ["fit --help", "simulate gbm --paths 2"])
def test_a_closed_pipe_is_a_quiet_exit(shell, command):
    reader, writer = os.pipe()
    os.close(reader)
    done = shell(command, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


def test_a_run_needs_no_stdout(shell):
    done = shell(f"{SWEEP} >&-")
    assert done.returncode == 0 and "note:" in done.stderr and Path("run.npz").exists()


@pytest.mark.parametrize("redirect", ["2>&-", pytest.param("2>/dev/full", marks=full)])
def test_without_stderr_the_json_is_clean_and_the_exit_code_is_kept(shell, redirect):
    done = shell(f"{SWEEP} {redirect}")
    assert done.returncode == 0 and json.loads(done.stdout)["n_paths"] == 2
    done = shell(f"simulate {redirect}")
    assert (done.returncode, done.stdout) == (2, "")


@pytest.mark.parametrize(("steps", "converged"), [(1, False), (1000, True)])
def test_a_fit_exits_with_0_and_says_whether_it_converged(run, steps, converged):
    Path("a.csv").write_text("y\n100\n130\n101\n160\n140\n190\n107\n112\n150\n120\n")
    flags = f"--value y --model cir --noise-sd 0 --max-steps {steps} --json --out fit.json"
    printed = run(f"fit a.csv {flags}")
    for text in (printed.out, Path("fit.json").read_text()):
        assert json.loads(text)["converged"] is converged
