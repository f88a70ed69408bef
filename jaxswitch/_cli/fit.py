"""Fit a built-in model to a table of measurements."""

import argparse
from pathlib import Path
from typing import Any

import jax

from .. import models
from .._core.arrays import as_count
from .._core.files import check_target
from . import table_options

_MAX_REGIMES = 8

# The filters can follow neither jumps nor a variance that is never seen.
_MODELS = [name for name in models.__all__ if name not in ("heston", "merton")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    table_options.add_arguments(parser)
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--model",
        required=True,
        choices=_MODELS,
        metavar="NAME",
        help=", ".join(_MODELS),
    )
    add("--regimes", type=int, default=1, metavar="N", help="the number of regimes (default: 1)")
    add(
        "--noise-sd",
        default="auto",
        metavar="SD",
        help="measurement error: a number, 'fit', or 'auto' (default), which fits it to five or "
        "more individuals and keeps it if it is significant",
    )
    add(
        "--method",
        choices=("likelihood", "simulation"),
        default="likelihood",
        help="default: likelihood",
    )
    add("--transition", choices=("moments", "euler"), default="moments", help="default: moments")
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
        help="fit one value for all regimes",
    )
    add("--drift-factor", type=float, metavar="B", help="the telomere model's b (default: 0.5)")
    add("--starts", type=int, metavar="N", help="the number of starting points")
    add("--max-steps", type=int, default=1000, metavar="N", help="from each start (default: 1000)")
    add("--seed", type=int, default=0, help="for random starts and simulations (default: 0)")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--out", type=Path, metavar="FILE", help="also save the fit as JSON")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> None:
    # The other commands have to work without the calibrate extra.
    from .. import calibrate
    from ..calibrate._choice import fit_with_error_if_needed
    from ..calibrate._parameters.builtin import with_regimes

    if not 1 <= args.regimes <= _MAX_REGIMES:
        raise ValueError(f"--regimes must be between 1 and {_MAX_REGIMES}, not {args.regimes}.")
    key = jax.random.key(as_count("--seed", args.seed, 0))
    if args.drift_factor is not None and args.model != "telomere":
        raise ValueError("--drift-factor applies only to the telomere model.")
    if args.out is not None:
        check_target(args.out, args.overwrite)
    noise_sd = (
        args.noise_sd if args.noise_sd in ("auto", "fit") else _numbers("--noise-sd", args.noise_sd)
    )
    fixed = {
        name: _numbers("--fix", text) for name, _, text in (x.partition("=") for x in args.fix)
    }
    settings = {} if args.drift_factor is None else {"drift_factor": args.drift_factor}
    if (len(args.value) > 1) != (args.model == "lotka_volterra"):
        raise ValueError(
            "lotka_volterra takes a --value for each species, and the other models one."
        )
    model = with_regimes(args.model, args.regimes, len(args.value), fixed, **settings)
    data = table_options.read(args)

    options: dict[str, Any] = {
        "free": [*(name for name in model.params if name not in fixed), "generator"]
        if fixed
        else None,
        "shared": args.shared,
        "method": args.method,
        "transition": args.transition,
        "starts": args.starts,
        "max_steps": args.max_steps,
        "key": key,
        "engine": args.engine,
        "rtol": args.rtol,
    }
    if noise_sd != "auto":
        result = calibrate.fit(model, data, noise_sd=noise_sd, **options)  # pyright: ignore
    elif (args.method, args.transition) == ("likelihood", "moments"):
        result = fit_with_error_if_needed(model, data, **options)
    else:
        result = calibrate.fit(model, data, **options)
    if args.out is not None:
        result.save(args.out, overwrite=args.overwrite)
    print(result.to_json() if args.json else result.summary())


def _numbers(flag: str, text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        form = "NAME=NUMBER" if flag == "--fix" else "a number, 'fit' or 'auto'"
        raise ValueError(f"{flag} takes {form}, but {text!r} is not a number.") from None
    return values[0] if len(values) == 1 else values
