"""The `jaxswitch` command: argument parsing and printing only.

Each command is a module with `add_arguments(parser)` and `run(args)`.
"""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import get_args

import jax

from .._solver.problem import Engine
from .._util.files import printable
from .._util.version import __version__
from . import convergence, fit, simulate, telomere
from .parser import Parser
from .streams import guarded_streams

_COMMANDS = {"telomere": telomere, "simulate": simulate, "convergence": convergence, "fit": fit}

_JAX_FOOTER = ("-----", "For simplicity, JAX")


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="jaxswitch", description="Simulate and calibrate SDEs with Markovian switching."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        # An abbreviation that works today would break when a later flag shares its prefix.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument(
            "--rtol", type=float, help="choose the mesh so that paths have this relative error"
        )
        command.add_argument("--float32", action="store_true", help="compute in single precision")
        command.add_argument(
            "--engine",
            choices=get_args(Engine),
            default="auto",
            help="what runs the simulated paths (default: auto)",
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0 on success, 2 for bad input, 1 for a failed run."""
    with guarded_streams() as out:
        try:
            status = _run(build_parser().parse_args(argv))
        except SystemExit as stop:  # As after --help, whose text may not have been written.
            out.flush()
            if stop.code or out.failure is None:
                raise
            status = 0
        out.flush()
        if status or out.failure is None:
            return status
        if isinstance(out.failure, BrokenPipeError):
            return 1
        _say("error", f"Cannot write to stdout: {out.failure.strerror or out.failure}.")
        return 2


def _run(args: argparse.Namespace) -> int:
    args.stdout, aside = sys.stdout, redirect_stdout(sys.stderr)  # A user's model may print.
    try:
        with jax.enable_x64(not args.float32), warnings.catch_warnings(), aside:
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _COMMANDS[args.command].run(args)
    except KeyboardInterrupt as error:
        _say("interrupted", error)
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        _say("error", error)
        return 2
    except RuntimeError as error:
        _say("error", error)
        return 1
    return 0


def script() -> int:
    """`main`, in a process of its own. What is imported lives until the exit, so the garbage
    collector need not search it, while tracing or at the end."""
    gc.freeze()
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    return status


def _say(kind: str, message: object) -> None:
    lines = [*str(message).splitlines(), *getattr(message, "__notes__", [])]
    text = "\n".join(printable(line) for line in lines if not line.startswith(_JAX_FOOTER))
    print(f"jaxswitch: {kind}: {text}".rstrip(": "), file=sys.stderr)
