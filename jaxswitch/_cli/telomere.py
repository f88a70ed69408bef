"""Run Kelly and O'Donovan's telomere study, for both of the paper's drifts."""

import argparse
import dataclasses
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._engines.reporting import engines_used
from .._io.solution import Solution
from .._util.files import check_target, printable
from .output import print_json
from .study import results
from .study.experiments import Row, Settings, reached

_HELP = {
    "c": "the low and the high steady loss, in bp a day",
    "a": "the low and the high rate of breaks",
    "rate": "the switching rate between each pair of regimes, a day",
    "length": "the fixed starting length, in bp",
    "days": "the last day",
    "length_range": "the range of the random starting lengths",
    "first_day": "the day on which the random lengths start",
    "critical_length": "the length that ends a telomere in the survival curve",
    "survival_days": "how long the survival curve runs",
    "h_max": "the mesh's longest step",
    "k": "the mesh's exponent",
    "rho": "the mesh's h_max / h_min",
    "paths": "paths from the fixed length",
    "lengths": "how many random starting lengths",
    "repeats": "paths from each random length",
    "seed": "the random seed",
}
_NOTE = """\
The drift is -(c + b a L^2). The paper prints b = 1, but its results fit b = 0.5.
Its mean change is stated for days 5 to 30, but fits a span of 30 days."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write (default: a new telomere-study folder)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files in --out")
    parser.add_argument("--json", action="store_true", help="print the table as JSON")
    for name, default in dataclasses.asdict(Settings()).items():
        pair = {"nargs": 2, "metavar": ("LOW", "HIGH")} if isinstance(default, tuple) else {}
        flag, kind = "--" + name.replace("_", "-"), float if pair else type(default)
        text = f"{_HELP[name]} (default: %(default)s)"
        parser.add_argument(flag, type=kind, default=default, help=text, **pair)  # pyright: ignore


def run(args: argparse.Namespace) -> None:
    given = {name: getattr(args, name) for name in _HELP}
    settings = Settings(**{k: tuple(v) if isinstance(v, list) else v for k, v in given.items()})  # pyright: ignore
    folder = args.out or _new_folder(args.overwrite)
    if folder.exists():
        for name in results.FILES:
            check_target(folder / name, args.overwrite)
    with engines_used() as used:
        found = results.compute(settings, args.engine, args.rtol)
    folder.mkdir(parents=True, exist_ok=True)
    results.write(folder, found, args.overwrite)
    drifts = [found.finals[factor].rows + found.changes[factor].rows for factor in found.finals]
    survival = [_survival(factor, paths) for factor, paths in found.survival.items()]
    if args.json:
        rows = [row._asdict() for rows in drifts for row in rows]
        result = dict(settings=dataclasses.asdict(settings), results=rows, survival=survival)
        print_json(result, args.stdout)
    else:
        print(*_table(drifts, survival, settings), sep="\n", file=args.stdout)
    engines = " and ".join(f"the {engine} engine on {device}" for engine, device in used)
    print(f"Simulated by {engines}.", file=sys.stderr)
    print(f"Figures and simulated samples are in {printable(folder)}", file=sys.stderr)


def _new_folder(overwrite: bool) -> Path:
    names = (Path("telomere-study" + f"-{n}" * (n > 1)) for n in itertools.count(1))
    return next(name for name in names if overwrite or not name.exists())


def _survival(factor: float, paths: Solution) -> dict[str, float]:
    median = float(np.median(np.where(reached(paths), paths.t, np.inf)))
    return {"drift_factor": factor, "reached": float(reached(paths).mean()), "median_day": median}


def _table(drifts: list[list[Row]], survival: list[dict[str, float]], s: Settings) -> Iterator[str]:
    width = max(len(row.description) for row in drifts[0])
    yield (f"{'Mean length (bp)':{width}} {'b':>4} {'simulated':>18} {'exact':>9} {'paper':>9}")
    for row in itertools.chain(*zip(*drifts, strict=True)):
        exact, paper = ("-" if x is None else f"{x:.2f}" for x in (row.exact, row.paper))
        simulated = f"{row.mean:.2f} ± {row.stderr:4.2f}"
        yield (
            f"{row.description:{width}} {row.drift_factor:4g} {simulated:>18} {exact:>9} {paper:>9}"
        )
    yield ""
    for curve in survival:
        median = f"; the median day is {curve['median_day']:.1f}" * (curve["median_day"] < np.inf)
        yield (
            f"With b = {curve['drift_factor']:g}, {curve['reached']:.1%} reach "
            f"{s.critical_length:g} bp by day {s.survival_days:g}{median}."
        )
    yield (f"\n{_NOTE}")
