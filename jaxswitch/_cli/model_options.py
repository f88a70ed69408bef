"""The flags that name a model and say how to solve it."""

import argparse
import hashlib
import inspect
import json
import re
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .. import _schemes, models
from .._api.arguments import prepare
from .._jax.trees import replaced
from .._meshes import AdaptiveMesh, FixedMesh, Mesh, RobustMesh
from .._model.coefficients import in_regime
from .._model.params import Shared, as_params
from .._model.sde import SwitchingSDE
from .._util.arrays import as_count
from .._util.files import as_path
from .._util.per_path import one_of
from . import sweep

# The y0 and t1 of each built-in model, when the flags leave them out.
_EXAMPLES = dict.fromkeys(models.__all__, (1.0, 1.0)) | {
    "telomere": (1000.0, 30.0),
    "cir": (0.05, 1.0),
    "heston": ([100.0, 0.04], 1.0),
    "merton": (100.0, 1.0),
    "lotka_volterra": ([2.0, 1.0], 5.0),
    "sis": (0.1, 5.0),
}
_NOT_SWEPT = ("generator", "drift_factor")
_SCHEMES = {
    re.sub("(?<!^)(?=[A-Z])", "-", name).lower(): getattr(_schemes, name)
    for name in _schemes.__all__
    if name != "Scheme"
}


class Task(NamedTuple):
    """What the flags ask for."""

    model: SwitchingSDE
    y0: Any
    t1: Any
    key: jax.Array
    options: dict[str, Any]
    fingerprint: str  # Changes when the model's code does.
    rows: int | None  # Of the table, if there is one.


def add_arguments(parser: argparse.ArgumentParser, paths: int) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"file.py:name, or one of {', '.join(models.__all__)}")
    add(
        "--y0",
        nargs="+",
        help="the starting state: a number, one for each component, or NAME=VALUES for a dict",
    )
    add("--t1", type=float, help="the end time")
    add("--t0", type=float, default=0.0, help="the start time (default: 0)")
    add("--paths", type=float, default=paths, help="the number of paths (default: %(default)s)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--regime0", default="0", help="an index, probabilities such as 0.3,0.7, or stationary")
    add(
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="an argument of the model's function, such as mu=0.1,0.2 or generator=[[-1,1],[2,-2]]",
    )
    add(
        "--mesh",
        choices=["robust", "adaptive", "fixed"],
        help="default: robust; with --k, adaptive",
    )
    add("--k", type=float, help="the adaptive mesh's exponent")
    add("--rho", type=float, help="h_max / h_min")
    add("--scheme", choices=_SCHEMES, metavar="NAME", help=f"one of {', '.join(_SCHEMES)}")
    add("--backstop", choices=_SCHEMES, metavar="NAME", help="the scheme for the shortest steps")
    add("--scale", type=float, help="the state's typical size, for the mesh and stabilised schemes")
    add("--atol", type=float, help="an absolute tolerance, to go with --rtol")
    add("--overwrite", action="store_true", help="replace an existing --out file")
    add("--json", action="store_true", help="print the result as JSON")


def read(args: argparse.Namespace, h_max: float | None) -> Task:
    (found, source), params = _load(args.model), dict(assignment("--param", x) for x in args.param)
    y0, t1 = _EXAMPLES.get(args.model, (None, None))
    y0 = y0 if args.y0 is None else _start(args.y0)
    t1 = t1 if args.t1 is None else args.t1
    swept, rows = {}, None
    if getattr(args, "table", None) is not None:
        parts = {f"y0_{name}": name for name in y0} if isinstance(y0, dict) else {"y0": None}
        swept, rows = sweep.read(
            args, [*dict.fromkeys([*_parameters(found), *params, *parts, "t1"])]
        )
        if isinstance(y0, dict):
            y0 = {name: swept.pop(column, y0[name]) for column, name in parts.items()}
        y0, t1 = swept.pop("y0", y0), swept.pop("t1", t1)
    model = _build(args.model, found, params, swept)
    if y0 is None or t1 is None:
        raise ValueError("A model from a file needs --y0 and --t1.")
    scale = {} if args.scale is None else {"scale": args.scale}
    options = {"t0": args.t0, "mesh": _mesh(args, h_max, scale), "regime0": args.regime0}
    options["engine"] = args.engine
    if args.regime0 != "stationary":
        options["regime0"] = numbers("--regime0", args.regime0)
    if args.rtol is not None or args.atol is not None:
        if not (args.h_max is args.mesh is args.k is args.rho is None):
            raise ValueError(
                "--rtol and --atol choose the mesh: omit --h-max, --mesh, --k and --rho."
            )
        del options["mesh"]
    for role in ("scheme", "backstop"):
        if kind := _SCHEMES.get(getattr(args, role)):
            options[role] = kind(**scale if "scale" in inspect.signature(kind).parameters else {})
    key = jax.random.key(as_count("--seed", args.seed, 0))
    fingerprint = hashlib.sha256(source + _try_out(model, y0, t1, rows, options)).hexdigest()
    given = {"rtol": args.rtol, "atol": args.atol}
    return Task(
        model,
        y0,
        t1,
        key,
        options | {k: x for k, x in given.items() if x is not None},
        fingerprint,
        rows,
    )


def numbers(flag: str, text: str) -> Any:
    """A number, numbers with commas between them, or nested lists in brackets."""
    try:
        if "[" in text:
            return json.loads(text)
        values = [int(x) if x.strip().isdecimal() else float(x) for x in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{flag} must be numbers, such as 1.5 or 1,2, but it is {text!r}."
        ) from None
    return values if len(values) > 1 else values[0]


def assignment(flag: str, text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{flag} takes NAME=VALUES, such as mu=0.1,0.2, but it is {text!r}.")
    return name, numbers(f"{flag} {name}", value)


def _start(words: list[str]) -> Any:
    if any("=" in word for word in words):
        return dict(assignment("--y0", word) for word in words)
    return numbers("--y0", ",".join(words))


def _mesh(args: argparse.Namespace, h_max: float | None, scale: dict[str, float]) -> Mesh:
    kind = args.mesh or ("robust" if args.k is None else "adaptive")
    if (args.k is not None) != (kind == "adaptive") or (kind == "fixed" and args.rho is not None):
        raise ValueError(
            "--mesh adaptive needs --k and no other mesh takes it; fixed takes no --rho."
        )
    options = scale | ({} if args.rho is None else {"rho": args.rho})
    if kind == "robust":
        return RobustMesh(h_max, **options)
    if h_max is None:
        raise ValueError(f"The {kind} mesh needs --h-max.")
    return FixedMesh(h_max) if kind == "fixed" else AdaptiveMesh(h_max, k=args.k, **options)


def _load(name: str) -> tuple[Any, bytes]:
    """What the name stands for, and the text of its file."""
    file, _, attribute = name.rpartition(":")
    if name in models.__all__:
        found, source = getattr(models, name), b""
    elif file.endswith(".py"):
        source = (path := as_path(file)).read_bytes()
        sys.path.insert(0, str(path.resolve().parent))
        namespace = _users_code(f"Running {file}", lambda: runpy.run_path(str(path)))
        if (found := namespace.get(attribute)) is None:
            known = [key for key, value in namespace.items() if isinstance(value, SwitchingSDE)]
            raise ValueError(f"{file} defines no {attribute!r}. Its models are {known}.")
    else:
        raise ValueError(
            f"Unknown model {name!r}. Use file.py:name, or {', '.join(models.__all__)}."
        )
    return found, source


def from_file(name: str, values: dict[str, Any]) -> SwitchingSDE:
    """The model `file.py:name`, with these entries of its `params` set."""
    model = _build(name, _load(name)[0], {}, {})
    for key in values.keys() - set(_parameters(model)):
        raise ValueError(f"{name} has no parameter {key!r}. It has {_parameters(model)}.")
    return _build(name, model, {}, values)


def function_in(flag: str, name: str) -> Any:
    if ".py:" not in name or not callable(found := _load(name)[0]):
        raise ValueError(f"{flag} takes a function, as file.py:name, not {name!r}.")
    return found


def _parameters(found: Any) -> list[str]:
    """The names that a table's columns may have."""
    if callable(found):
        known = inspect.signature(found).parameters.values()
        return [x.name for x in known if x.name not in _NOT_SWEPT and x.kind is not x.VAR_KEYWORD]
    params = getattr(found, "params", None)
    return [name for name in params if isinstance(name, str)] if isinstance(params, dict) else []


def _build(name: str, found: Any, params: dict[str, Any], swept: dict[str, Any]) -> SwitchingSDE:
    if callable(build := found):
        known = inspect.signature(build).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in known.values())
        if not open_ended and (unknown := params.keys() - known.keys()):
            raise ValueError(
                f"{name} has no parameter {min(unknown)!r}. It has {', '.join(known)}."
            )
        found = _users_code(f"Building {name}", lambda: build(**params | swept))
    elif params:
        raise ValueError(f"--param needs a function that builds the model, and {name} is not one.")
    elif swept:
        kept = {
            k: Shared(x) if isinstance(found.params[k], Shared) else x for k, x in swept.items()
        }
        found = replaced(found, params=found.params | as_params(kept))
    if not isinstance(found, SwitchingSDE):
        raise ValueError(
            f"{name} must be a SwitchingSDE or return one, not {type(found).__name__}."
        )
    return found


def _try_out(
    model: SwitchingSDE, y0: Any, t1: Any, rows: int | None, options: dict[str, Any]
) -> bytes:
    """The coefficients at the start. They catch mistakes, and changes in code that is imported."""
    try:
        problem = one_of(prepare(model, y0, t1, rows, **options))
    except Exception as error:
        raise (_failure("Evaluating the model", error) if _place(error) else error) from None

    def values(regime: jax.Array) -> jax.Array:
        sde, t, y = (
            in_regime(problem.model, regime),
            jnp.asarray(problem.t0),
            jnp.asarray(problem.y0),
        )
        return jnp.append(sde.drift(t, y), sde.diffusion(t, y))

    regimes = jnp.arange(problem.n_regimes)
    found = _users_code("Evaluating the model", lambda: jax.jit(jax.vmap(values))(regimes))
    return " ".join(f"{x:.5g}" for x in found.ravel().tolist()).encode()


def _users_code(doing: str, function: Any) -> Any:
    try:
        return function()
    except Exception as error:
        raise _failure(doing, error) from error


def _failure(doing: str, error: Exception) -> ValueError:
    first = str(error).strip().partition("\n")[0]
    return ValueError(f"{doing} failed{_place(error)}: {type(error).__name__}: {first}")


def _place(error: Exception) -> str:
    """Where in the user's own code an error arose, if it did."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not re.search(r"site-packages|jaxswitch.(_|models)|^<", f.filename)]
    return f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
