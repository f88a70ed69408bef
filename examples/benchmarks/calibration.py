"""How fast fits are, on simulated data: a whole process, against statsmodels, and by size."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from timing import header, once

import jaxswitch as jsw
from jaxswitch import calibrate

jax.config.update("jax_enable_x64", True)
# Prints the seconds of a compiled fit and the peak memory. It needs Linux: getrusage would report
# the parent's peak.
SIZED = """
import sys, time
import numpy as np
import jaxswitch as jsw
from jaxswitch import calibrate

rows, noise_sd, rng = int(sys.argv[1]), float(sys.argv[2]), np.random.default_rng(0)
ids = np.maximum(np.arange(rows) - rows // 2, -1) // 2
values = rng.normal(size=rows).cumsum() + noise_sd * rng.normal(size=rows)
data = calibrate.Observations(np.arange(rows), values, ids)
options = dict(free=["mu", "sigma"], noise_sd=noise_sd, initial=(0, 1e3) if noise_sd else None)
for _ in range(2):
    start = time.perf_counter()
    calibrate.fit(jsw.models.ou(0.1, 0.0, 2.0), data, **options)
peak = next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(time.perf_counter() - start, int(peak) / 1024)
"""


def python(*arguments: Any) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def whole_process() -> None:
    print("\n2,000 jackdaws seen twice: `jaxswitch fit`, from start to exit (target: under 20 s)")
    n, model = 2000, jsw.models.telomere(4.5, 0.22e-6)
    first = np.random.default_rng(0).uniform(4000, 8000, n)
    last = jsw.simulate(model, jsw.PerPath(first), 30.0, t0=5.0, key=jax.random.key(0), n_paths=n).y
    table = {"id": np.tile(np.arange(n), 2), "day": np.repeat([5, 30], n), "TL": [*first, *last]}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).astype(float).to_csv(file := Path(folder, "birds.csv"), index=False)
        command = ["-m", "jaxswitch", "fit", file, "--model=telomere", "--value=TL", "--time=day"]
        for flag in ("--noise-sd=auto", "--noise-sd=0", "--method=simulation"):
            seconds = once(lambda flag=flag: python(*command, "--id=id", flag))[0]
            print(f"  {flag:<20} {seconds:6.1f} s")


def against_statsmodels(n: int = 50_000) -> None:
    print(f"\nTwo regimes, {n:,} observations, 8 parameters, best of 3 (target: 3× as fast)")
    rng, regime, y = np.random.default_rng(0), 0, np.zeros(n)
    for i, (u, z) in enumerate(zip(rng.random(n - 1), rng.normal(size=n - 1), strict=True)):
        regime ^= int(u < (0.02, 0.05)[regime])
        y[i + 1] = (0.5, -0.5)[regime] + (0.8, 0.6)[regime] * y[i] + (0.5, 1.0)[regime] * z
    data = calibrate.Observations(np.arange(n), y)
    theirs = MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
    runs = {
        "jaxswitch": lambda: (
            calibrate.fit(jsw.models.ou(), data, transition="euler").log_likelihood
        ),
        "statsmodels": lambda: theirs.fit().llf,
    }
    print(f"  jaxswitch's first call, which compiles, takes {once(runs['jaxswitch'])[0]:.1f} s")
    rounds = [{name: once(run) for name, run in runs.items()} for _ in range(3)]
    best = {name: min(times[name] for times in rounds) for name in runs}
    for name, (seconds, value) in best.items():
        print(f"  {name:<12} {seconds:6.2f} s, log-likelihood {value:.4f}")
    print(f"  {best['statsmodels'][0] / best['jaxswitch'][0]:.1f}× as fast")


def by_size() -> None:
    print("\nA compiled fit in which one individual has half of the rows, and the rest two each")
    for noise_sd, sizes in ((0, (10_000, 100_000, 1_000_000)), (0.5, (10_000, 100_000))):
        for rows in sizes:
            seconds, memory = map(float, python("-c", SIZED, rows, noise_sd).split())
            print(f"  noise_sd={noise_sd:<4} {rows:>9,} rows {seconds:7.2f} s {memory:7,.0f} MB")


if __name__ == "__main__":
    header("Calibration")
    whole_process()
    against_statsmodels()
    by_size()
