"""Fit a model to a table of measurements."""

import argparse
import dataclasses
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import models
from .._model.chain import as_generator
from .._model.sde import SwitchingSDE
from .._util.arrays import as_count
from .._util.files import atomic_write, check_target, printable
from . import model_options, table_options

if TYPE_CHECKING:
    from ..calibrate import Fit

_MAX_REGIMES = 8
_FIGURES = ("loss", "fit", "residuals", "regimes")
_PASSED_ON = ("method", "transition", "starts", "max_steps", "engine", "rtol", "n_particles", "t0")
_TRANSITIONS = ("auto", "exact", "moments", "euler")

# Advice names an option as `name=` or `name=value`.
_OPTION = re.compile(
    r"\b(generator|max_steps|method|n_particles|noise_sd|not_missing|observe|random|regime0|rtol"
    r"|starts|transition)="
    r"(?:'(\w+)'|(\[\[\S*\]\]|\d(?:[\d.e-]*\d)?))?"
)

_MODELS = models.__all__
_HESTON = dict.fromkeys(["kappa", "theta", "sigma"], "positive") | {"rho": (-1, 1)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    table_options.add_arguments(parser)
    add = parser.add_argument_group("the fit").add_argument
    add("--model", required=True, metavar="NAME", help=f"file.py:name, or {', '.join(_MODELS)}")
    add(
        "--regimes",
        default=1,
        metavar="N",
        help="the number of regimes (default: 1); a list such as 1,2,3 compares them",
    )
    add("--regime0", help="an index, probabilities such as 0.3,0.7, or stationary (the default)")
    add("--generator", metavar="RATES", help="rates to start from, as [[-1,1],[0,0]]; a 0 stays 0")
    add(
        "--noise-sd",
        default="auto",
        metavar="SD",
        help="measurement error: a number, 'fit', or 'auto' (default), which fits it to five or "
        "more individuals and keeps it if it is significant",
    )
    add(
        "--method",
        choices=("likelihood", "particle", "simulation"),
        default="likelihood",
        help="default: likelihood",
    )
    add("--transition", choices=_TRANSITIONS, default="auto", help="default: auto")
    add(
        "--fix",
        action="append",
        default=[],
        metavar="NAME=X",
        help="hold a parameter at X, or at X,Y,... by regime",
    )
    add(
        "--shared",
        action="append",
        default=[],
        metavar="NAME",
        help="fit one value for all regimes; c=0,0,1,1 ties the regimes that have one label",
    )
    add(
        "--effect",
        action="append",
        default=[],
        metavar="NAME=COL",
        help="let a column move a parameter or the generator, as in c=sex or c=sex,brood",
    )
    add(
        "--random",
        action="append",
        default=[],
        metavar="NAME",
        help="let individuals differ in a parameter; up to three",
    )
    add("--drift-factor", type=float, metavar="B", help="the telomere model's b (default: 0.5)")
    add("--starts", type=int, metavar="N", help="the number of starting points")
    add("--max-steps", type=int, default=1000, metavar="N", help="from each start (default: 1000)")
    add("--seed", type=int, default=0, help="for random starts and simulations (default: 0)")
    add = parser.add_argument_group("with --method particle").add_argument
    add("--n-particles", type=int, metavar="N", help="for each individual (default: 1000)")
    add("--observe", metavar="file.py:name", help="a row's log density, in place of --noise-sd")
    add("--initial", metavar="file.py:name", help="the first state, as a function (key, params)")
    add("--t0", type=float, help="the time of that state (default: that of the first row)")
    add("--reset", metavar="NAMES", help="the components that return to 0 after each row")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--out", type=Path, metavar="FILE", help="also save the fit as JSON")
    add("--plot", type=Path, metavar="DIR", help="write the figures into this folder")
    add("--overwrite", action="store_true", help="replace FILE or the figures if they exist")


def run(args: argparse.Namespace) -> None:
    # The other commands have to work without the calibrate extra.
    from .. import calibrate

    if args.out is not None:
        check_target(args.out, args.overwrite)
    if args.plot is not None:
        args.plot.mkdir(exist_ok=True)
        for name in _FIGURES:
            check_target(args.plot / f"{name}.png", args.overwrite)
    fixed = dict(model_options.assignment("--fix", text) for text in args.fix)
    fixed = {name: np.multiply(value, 1.0) for name, value in fixed.items()}
    if (noise_sd := args.noise_sd) not in ("auto", "fit"):
        noise_sd = model_options.numbers("--noise-sd, unless it is fit or auto,", noise_sd)
    candidates = _models(args, fixed)
    if len(candidates) > 1 and args.method == "simulation":
        raise ValueError(
            "--method simulation has no likelihood to compare. Give --regimes one number."
        )
    columns = dict.fromkeys(x for names in _effects(args).values() for x in names)
    data, fits = table_options.read(args, [*columns]), []
    with warnings.catch_warnings(action="ignore", category=calibrate.FitWarning):
        for model in candidates:
            try:
                fit = _fit(args, model, data, fixed, noise_sd)
            except ValueError as error:
                raise ValueError(_in_flags(str(error))) from error
            fits.append(dataclasses.replace(fit, warnings=tuple(map(_in_flags, fit.warnings))))
            if noise_sd == "auto":  # The others must count the same rows.
                noise_sd = "fit" if fits[0].noise_sd.any() else 0.0
    best = min(fits, key=lambda fit: fit.bic or 0)
    if args.out is not None:
        best.save(args.out, overwrite=args.overwrite)
    if len(fits) > 1:
        table = calibrate.compare(fits).to_string(index=False, float_format="{:.2f}".format)
        print(f"{table}\n\nThe lowest BIC:", file=sys.stderr if args.json else args.stdout)
    print(best.to_json() if args.json else best.summary(), file=args.stdout)
    for message in best.warnings if args.json else ():
        warnings.warn(message, stacklevel=1)
    if args.plot is not None:
        _draw(best, args.plot, args.overwrite)


def _effects(args: argparse.Namespace) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, _, columns in (text.partition("=") for text in args.effect):
        if not all(names := [x.strip() for x in columns.split(",")]):
            raise ValueError("--effect takes a parameter and its columns, as in c=sex,brood.")
        found.setdefault(name.strip(), []).extend(names)
    return found


def _models(args: argparse.Namespace, fixed: dict[str, Any]) -> list[SwitchingSDE]:
    from ..calibrate._parameters.builtin import with_regimes

    if args.drift_factor is not None and args.model != "telomere":
        raise ValueError("--drift-factor applies only to the telomere model.")
    rates = None if args.generator is None else model_options.numbers("--generator", args.generator)
    counts = np.unique(model_options.numbers("--regimes", str(args.regimes)))
    given = isinstance(args.regimes, str)
    if args.model not in _MODELS:
        if ".py:" not in args.model:
            raise ValueError(f"--model must be file.py:name, or one of {', '.join(_MODELS)}.")
        if given or rates is not None:
            raise ValueError(
                "A model from a file has its own regimes: omit --regimes and --generator."
            )
        return [model_options.from_file(args.model, fixed)]
    if counts.dtype.kind != "i" or counts[0] < 1 or counts[-1] > _MAX_REGIMES:
        raise ValueError(f"--regimes must be between 1 and {_MAX_REGIMES}, not {args.regimes}.")
    d = len(args.value or [None])
    if args.observe is None:
        _check_columns(args, d)
    settings = {} if args.drift_factor is None else {"drift_factor": args.drift_factor}
    if rates is not None:
        settings["generator"] = rates = as_generator(rates)
        if given and counts.tolist() != [len(rates)]:
            raise ValueError(
                f"--generator has {len(rates)} regimes, but --regimes is {args.regimes}."
            )
        counts = [len(rates)]
    return [with_regimes(args.model, int(n), max(d, 2), fixed, **settings) for n in counts]


def _check_columns(args: argparse.Namespace, d: int) -> None:
    if args.model == "heston":
        if d != 2:
            raise ValueError(
                "heston takes a --value for the price and one for the variance. For prices alone, "
                "use --method particle with --observe and --initial."
            )
    elif args.model == "lotka_volterra":
        if d == 1:
            raise ValueError("lotka_volterra takes a --value for each species.")
    elif d > 1:
        raise ValueError(
            f"{args.model} takes one --value. If the columns are visits, give each with its time, "
            f"as in --wide {shlex.quote(printable(args.value[0]) + '=5')}."
        )


def _fit(
    args: argparse.Namespace, model: SwitchingSDE, data: Any, fixed: dict[str, Any], noise_sd: Any
) -> "Fit":
    from .. import calibrate
    from ..calibrate._choice import fit_with_error_if_needed

    shared = (text.partition("=") for text in args.shared)
    effects, random = _effects(args), [x for text in args.random for x in text.split(",")]
    if "," in str(args.regimes) and len(model.generator) == 1:  # Among others that have rates.
        effects.pop("generator", None)
        random = [name for name in random if name != "generator"]
    options: dict[str, Any] = {
        "effects": effects,
        "random": random,
        "shared": {name: labels.split(",") if tied else None for name, tied, labels in shared},
        "key": jax.random.key(as_count("--seed", args.seed, 0)),
        "constraints": _HESTON if args.model == "heston" else None,
        **{name: getattr(args, name) for name in _PASSED_ON},
    }
    for name in (name for name in ("observe", "initial") if getattr(args, name) is not None):
        options[name] = model_options.function_in(f"--{name}", getattr(args, name))
    if args.observe is not None and args.initial is None:
        raise ValueError("--observe needs --initial file.py:name, to draw the first state.")
    if args.reset is not None:
        options["reset"] = [int(x) if x.isdecimal() else x for x in args.reset.split(",")]
    if args.method == "particle" and noise_sd == "auto":
        noise_sd = 0.0 if args.observe else "fit"
    if fixed:
        rates = [] if callable(model.generator) else ["generator"]
        options["free"] = [*(name for name in model.params if name not in fixed), *rates]
    if args.regime0 not in (None, "stationary"):
        options["regime0"] = model_options.numbers("--regime0", args.regime0)
    if noise_sd != "auto":
        return calibrate.fit(model, data, noise_sd=noise_sd, **options)
    if args.method == "likelihood" and args.transition != "euler":
        return fit_with_error_if_needed(model, data, **options)
    return calibrate.fit(model, data, **options)


def _draw(fit: "Fit", folder: Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    from .. import plot

    for name in _FIGURES:
        figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
        getattr(plot, name)(fit, ax=figure.add_subplot())
        with atomic_write(folder / f"{name}.png", overwrite) as file:
            figure.savefig(file, format="png")


def _in_flags(text: str) -> str:
    """Advice for the command line."""

    def flag(option: re.Match) -> str:
        value = option[2] or option[3]
        return f"--{option[1].replace('_', '-')}" + (f" {shlex.quote(value)}" if value else "")

    return _OPTION.sub(flag, text)
