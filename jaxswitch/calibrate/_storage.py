"""A fit as JSON. The file holds numbers and text, never code."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import models
from .._core.files import atomic_write
from .._model import SwitchingSDE
from ._builtin import BUILTINS, recognise

if TYPE_CHECKING:
    from ._result import Fit

FORMAT_VERSION = 1
_APART = ("generator", "noise_sd", "initial_mean", "initial_sd")
_PLAIN = ("log_likelihood", "converged", "method", "n_params", "n_observations")


def to_json(fit: "Fit") -> str:
    count, model = fit._options["regimes"], fit.model

    def by_regime(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        own = fit._options["per_regime"]
        return {
            k: x if k in own else np.stack([x] * count) for k, x in named.items() if k not in _APART
        }

    document = {
        "params": by_regime(fit.params),
        "stderr": by_regime(fit.stderr),
        "generator": None
        if callable(model.generator)
        else fit.params.get("generator", model.generator),
        "noise_sd": fit.noise_sd,
        "initial": fit.initial,
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "format_version": FORMAT_VERSION,
        "other_stderr": {name: x for name, x in fit.stderr.items() if name in _APART},
        "aic": fit.aic,
        "bic": fit.bic,
        **{name: getattr(fit, name) for name in _PLAIN},
    }
    # JSON has no infinity, so what must come back exactly spells it out.
    exact = {"params": fit.params, "stderr": fit.stderr, "limits": fit._limits, "loss": fit.loss}
    exact |= {"model": _describe(model), "arrays": _arrays(model), "options": fit._options}
    document = _plain(document, False) | {"state": _plain(exact, True)}
    entries = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return "{\n" + ",\n".join(entries) + "\n}"


def save(fit: "Fit", path: str | os.PathLike, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as file:
        file.write(f"{to_json(fit)}\n".encode())


def read(path: str | os.PathLike, model: SwitchingSDE | None) -> dict[str, Any]:
    """The fields of the `Fit` in a file."""
    try:
        document = json.loads(Path(path).read_bytes())
        version = document["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not a fit saved by jaxswitch.") from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this jaxswitch reads {FORMAT_VERSION}. "
            "Upgrade jaxswitch."
        )
    try:
        state, initial = document["state"], document["initial"]
        arrays, options = _numbers(state["arrays"]), dict(state["options"])
        fields = {name: document[name] for name in _PLAIN} | {
            "params": _numbers(state["params"]),
            "stderr": _numbers(state["stderr"]),
            "noise_sd": np.array(document["noise_sd"], float),
            "initial": None if initial is None else _numbers(initial),
            "warnings": tuple(map(str, document["warnings"])),
            "loss": np.array(state["loss"], float),
            "_limits": _numbers(state["limits"]),
            "_options": options,
        }
        builtin = model is None and state["model"] is not None
        if builtin:
            settings = {
                key: float(state["model"][key]) for key in {"drift_factor"} & set(state["model"])
            }
            values = {key.split(".")[1]: x for key, x in arrays.items() if key != "generator"}
            model = _build(state["model"]["name"], values, arrays["generator"], settings)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error
    if model is None:
        raise ValueError(f"{path} is a fit of your own model. Pass it: Fit.load(path, model).")
    return fields | {"model": model if builtin else _with_arrays(model, arrays)}


def _describe(model: SwitchingSDE) -> dict[str, Any] | None:
    """How to build the model again, if a built-in function does so exactly."""
    if (builtin := recognise(model)) is None or callable(model.generator):
        return None
    settings = {"drift_factor": model.drift.factor} if builtin.name == "telomere" else {}
    values = {name: np.asarray(getattr(x, "value", x)) for name, x in model.params.items()}
    try:
        rebuilt = _build(builtin.name, values, model.generator, settings)
    except ValueError:  # A constraint was lifted, and the built-in refuses the values.
        return None
    same = jax.tree.structure(rebuilt) == jax.tree.structure(model)
    return {"name": builtin.name, **settings} if same else None


def _build(name: str, values: dict, generator: Any, settings: dict) -> SwitchingSDE:
    return getattr(models, BUILTINS[name].name)(**values, generator=generator, **settings)


def _key(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _arrays(model: SwitchingSDE) -> dict[str, Any]:
    return {_key(p): x for p, x in jax.tree.leaves_with_path(model) if eqx.is_inexact_array(x)}


def _with_arrays(model: SwitchingSDE, arrays: dict[str, np.ndarray]) -> SwitchingSDE:
    ours, theirs = ({k: x.shape for k, x in named.items()} for named in (_arrays(model), arrays))
    if ours != theirs:
        raise ValueError(f"The saved fit has the arrays {theirs}, but this model has {ours}.")
    return jax.tree.map_with_path(
        lambda path, x: jnp.asarray(arrays[_key(path)]) if eqx.is_inexact_array(x) else x, model
    )


def _numbers(named: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array(x, float) for name, x in named.items()}


def _plain(x: Any, spell_out: bool) -> Any:
    if isinstance(x, dict):
        return {key: _plain(value, spell_out) for key, value in x.items()}
    x = np.asarray(x).tolist() if eqx.is_array(x) else x
    if isinstance(x, list | tuple):
        return [_plain(entry, spell_out) for entry in x]
    if isinstance(x, float) and not np.isfinite(x):
        return str(x) if spell_out else None
    return x
