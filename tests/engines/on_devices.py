"""Run by test_devices.py as one of two processes, each with two virtual devices."""

import contextlib
import sys

import jax
import numpy as np
from emulator import emulated

import jaxswitch as jsw


def results(devices):
    key, starts = jax.random.key(0), jsw.PerPath(np.linspace(1, 2, 1001))
    options = dict(key=key, n_paths=1001, mesh=jsw.FixedMesh(0.1), devices=devices)

    def mean(x):
        model = jsw.models.gbm(x[:2], generator=x[2] * np.array([[-1, 1], [1, -1]]))
        return jsw.expectation(lambda path: path.y, model, starts, 1, **options).mean

    value, slope = jax.jit(jax.value_and_grad(mean))(np.array([0.5, -0.5, 1.0]))
    sweep = jsw.models.merton(mu=jsw.PerPath(np.linspace(0, 1, 1001)))
    direct = mean(np.array([0.5, -0.5, 1.0]))
    return np.r_[jsw.simulate(sweep, starts, 1, **options).y, value, slope, direct]


if __name__ == "__main__":
    port, process, output, target = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    assert jax.device_count() == 4
    with emulated() if target == "cuda" else contextlib.nullcontext():
        np.save(output, results(jax.devices()))
