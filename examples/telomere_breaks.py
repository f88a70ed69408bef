"""The telomere model's own mechanism, beside the diffusion that approximates it.

A telomere loses c base pairs a day, and at the rate a·L a break removes a uniform share of it. The
paper's diffusion has the same mean and variance, but spreads the rare breaks over all telomeres.
"""

import argparse
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxswitch as jsw

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="telomere_breaks.png")
out = parser.parse_args().out


def shorten(t: Any, length: Any, p: Any, key: jax.Array) -> jax.Array:
    return length * jax.random.uniform(key)


diffusion = jsw.models.telomere()
mechanism = jsw.SwitchingSDE(
    drift=lambda t, length, p: -p["c"],
    diffusion=lambda t, length, p: 0.0,
    generator=diffusion.generator,
    params=diffusion.params,
    lower=0.0,
    jumps=[jsw.Jump(shorten, rate=lambda t, length, p: p["a"] * length)],
)

figure = Figure(figsize=(9, 3.6), dpi=120, layout="constrained")
density, tail = figure.subplots(1, 2)
for name, model in {"breaks": mechanism, "diffusion": diffusion}.items():
    options: dict[str, Any] = dict(key=jax.random.key(0), n_paths=500_000, regime0="stationary")
    lengths = np.sort(jsw.simulate(model, 1000.0, 30.0, **options).y)
    short = np.mean(lengths < 500)
    print(f"{name:9}  mean {lengths.mean():.1f}, sd {lengths.std():.1f}, {short:.3%} below 500 bp")
    jsw.plot.histogram(lengths, bins=200, label=name, ax=density)
    grid = np.linspace(0, 1000, 501)
    shares = np.searchsorted(lengths, grid, side="right") / len(lengths)
    mark = density.lines[-1]
    tail.plot(grid, shares, label=name, color=mark.get_color(), ls=mark.get_ls())
density.set(xlabel="simulated length at day 30 (bp)", xlim=(500, 1020))
density.legend(frameon=False, loc="upper left", fontsize="small", handlelength=1)
tail.set(xlabel="simulated length at day 30 (bp)", ylabel="share this short or shorter")
tail.set(yscale="log", ylim=(1e-5, 1.5))
tail.spines[["top", "right"]].set_visible(False)
tail.legend(frameon=False)
figure.savefig(out)
