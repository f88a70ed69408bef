"""Measure the strong order of a scheme on a model."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from .._api.accuracy import choose_mesh
from .._monte_carlo.convergence import ConvergenceStudy, convergence_study
from .._util.files import atomic_write, check_target
from . import model_options
from .output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser, paths=500)
    parser.add_argument(
        "--h-max",
        nargs="+",
        help="the longest steps to try (default: a ladder of halvings)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a .png, .pdf or .svg for the plot"
    )


def run(args: argparse.Namespace) -> None:
    if args.out is not None:
        if args.out.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--out must end in .png, .pdf or .svg, but it is {args.out}.")
        check_target(args.out, args.overwrite)
    steps = args.h_max and model_options.numbers("--h-max", ",".join(args.h_max))
    # The study rescales the mesh, so any h_max will do here. None suits the robust one best.
    task = model_options.read(args, None if args.k is None and args.mesh != "fixed" else 1.0)
    problem, options = (task.model, task.y0, task.t1), dict(task.options, key=task.key)
    if "mesh" not in options:  # The study then starts from the mesh that meets the tolerance.
        steps = choose_mesh(*problem, **options).h_max * 0.5 ** np.arange(4)
        options = {name: x for name, x in options.items() if name not in ("rtol", "atol")}
    study = convergence_study(*problem, n_paths=args.paths, h_max=steps, **options)
    if args.json:
        print_json(dataclasses.asdict(study), args.stdout)
    else:
        print(study, file=args.stdout)
    if args.out is not None and np.isfinite(study.error).any():
        _draw(study, args.out, args.overwrite)


def _draw(study: ConvergenceStudy, path: Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    from .. import plot

    figure = Figure(figsize=(9, 4), dpi=130, layout="constrained")
    plot.convergence(study, against="h_max", ax=figure.add_subplot(1, 2, 1))
    plot.convergence(study, against="cost", ax=figure.add_subplot(1, 2, 2))
    with atomic_write(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
