"""What the pilot paths add to a large batch. The verdict on a problem is kept, so each call starts
from a slightly different state."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from tasks import HEALTHY, KEY
from timing import header, race, result

import jaxswitch as jsw

PATHS, CALLS = 100_000, itertools.count()


def anew(function: Any, model: jsw.SwitchingSDE, y0: Any, t1: float, **options: Any) -> Any:
    return function(model, np.multiply(y0, 1 + 1e-9 * next(CALLS)), t1, key=KEY, **options)


def main() -> None:
    for name, problem in HEALTHY.items():
        header(f"{name}, {PATHS:,} paths")
        run = partial(anew, jsw.simulate, *problem, n_paths=PATHS, progress=False)
        runs = {
            "the default": run,
            "the same mesh, unchecked": partial(run, mesh=jsw.RobustMesh(problem[2] / 500)),
            "choose_mesh": partial(anew, jsw.choose_mesh, *problem),
            "the run on that mesh": partial(run, mesh=anew(jsw.choose_mesh, *problem)),
        }
        checked, unchecked, pilot, chosen = (x.seconds for x in race(runs, rounds=3).values())
        result("The check adds", 100 * (checked / unchecked - 1), "at most 10", "%")
        result("rtol=1e-3 adds", 100 * pilot / chosen, "at most 20", "%")


if __name__ == "__main__":
    main()
