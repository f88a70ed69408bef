"""This installation against one of jaxswitch 0.1.0, whose Python is the only argument."""

import subprocess
import sys
import tempfile

import numpy as np
from tasks import HEALTHY
from timing import header, in_new_process, once, result

CALLS = {
    "telomere": "tasks.telomere().simulate(8192, **options)",
    "fast switching": "tasks.telomere(10.0).simulate(8192, **options)",
    "absorbing at 0": "tasks.telomere(lower=0.0).simulate(8192, **options)",
    "saving": "tasks.telomere().simulate(8192, save_at=np.linspace(0.3, 30, 100), **options)",
    "Lotka–Volterra": "prey.simulate(8192, **options)",
    "4 steps": "tasks.telomere()._replace(t1=0.06).simulate(300_000, **options)",
    "reverse mode": "gradient(tasks.telomere().model.params)",
}
CODE = """
import jax, numpy as np, tasks, timing
options, prey = {options}, tasks.lotka_volterra()
gradient = jax.jit(jax.grad(lambda p: tasks.telomere(params=p).simulate(896, **options).y.mean()))
print(min(timing.once(lambda: {call})[0] for _ in range(8)))
"""
DEFAULT = """
import jaxswitch as jsw, numpy as np, tasks, timing
model, y0, t1 = tasks.HEALTHY[{name!r}]
options = dict(key=tasks.KEY, n_paths=50_000)
run = lambda i: jsw.simulate(model, np.multiply(y0, 1 + 1e-9 * i), t1, **options)
print(min(timing.once(lambda: run(i))[0] for i in range(4)))
"""


def study(python: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-m", "jaxswitch", "telomere"]
        return once(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[0]


def defaults(other: str) -> None:
    header("A default run of 50,000 paths, check included, is faster than 0.1.0's by")
    for name in HEALTHY:
        code = DEFAULT.format(name=name)
        result(name, in_new_process(code, other) / in_new_process(code), "2")


def main(other: str) -> None:
    defaults(other)
    header("`jaxswitch telomere`, from start to exit (the median of five)")
    ours, theirs = np.median([[study(sys.executable), study(other)] for _ in range(5)], axis=0)
    print(f"  {ours:.1f} s against {theirs:.1f} s")
    result("Faster by", theirs / ours, "3")
    header("The XLA engine's time over 0.1.0's (the best of three processes)")
    for name, call in CALLS.items():
        new, old = (CODE.format(options=x, call=call) for x in ({"engine": "xla"}, {}))
        ours, theirs = np.min([[in_new_process(new), in_new_process(old, other)] for _ in "123"], 0)
        result(name, ours / theirs, "at most 1.1")


if __name__ == "__main__":
    main(*sys.argv[1:])
