"""What calibration knows about the built-in models: constraints, and estimates to start from."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ... import models
from ..._model.sde import SwitchingSDE
from ...models import _telomere
from .._data.layout import robust_sd

Rows = Float[np.ndarray, "gaps d"]
Guess = dict[str, Any]


class Builtin(NamedTuple):
    name: str
    parameters: tuple[str, ...]
    positive: tuple[str, ...]
    guess: Callable[..., Guess]  # From the values, their changes and the gaps.


def _regress(change: Rows, gap: Rows, noise: Rows, *terms: Any) -> tuple[np.ndarray, float]:
    """Least squares for one Euler step whose drift is linear in `terms`: coefficients, and σ."""
    usable = (noise > 0).ravel()
    scale = (noise * np.sqrt(gap))[usable]
    design = np.hstack([term * gap for term in terms])[usable] / scale
    sizes, target = np.linalg.norm(design, axis=0) + 1e-300, (change[usable] / scale).ravel()
    slopes = np.linalg.lstsq(design / sizes, target)[0] / sizes
    return slopes, float(np.sqrt(np.mean((target - design @ slopes) ** 2)))


def _telomere_guess(y: Rows, change: Rows, gap: Rows, factor: float = 0.5) -> Guess:
    noise = np.sqrt(np.maximum(y, 0.2 * np.median(y)) ** 3 / 3)
    a = _regress(change, gap, noise, 1)[1] ** 2
    return {"c": -(change + factor * a * y**2 * gap).sum() / gap.sum(), "a": a}


def _gbm_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    (mu,), sigma = _regress(change, gap, abs(y), y)
    return {"mu": mu, "sigma": sigma}


def _merton_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    """The changes that are far out are taken for one jump each."""
    logs = np.log(1 + change / y)
    z = (logs - np.median(logs / gap) * gap) / np.sqrt(gap)
    far = np.abs(z) >= min(3 * robust_sd(z)[0], np.quantile(np.abs(z), 0.99, method="lower"))
    sigma, sizes = z[~far].std(), logs[far]
    return {
        "mu": logs[~far].sum() / gap[~far].sum() + sigma**2 / 2,
        "sigma": sigma,
        "rate": far.sum() / gap.sum(),
        "jump_mean": sizes.mean() / 2,
        "jump_sd": np.sqrt(np.mean(sizes**2) / 2),
    }


def _ou_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    (mu, beta), sigma = _regress(change, gap, np.ones_like(y), 1, y)
    return {"mu": mu, "beta": beta, "sigma": sigma}


def _cir_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    (_, slope), sigma = _regress(change, gap, np.sqrt(y.clip(0.05 * y.mean())), 1, y)
    return {"kappa": max(-slope, 1 / gap.sum()), "theta": y.mean(), "sigma": sigma}


def _ginzburg_landau_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    (a, b), sigma = _regress(change, gap, abs(y), y, -(y**3))
    return {"a": a, "b": abs(b), "sigma": sigma}


def _lotka_volterra_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    own = [y[:, [k]] for k in range(y.shape[1])]
    fits = [_regress(change[:, [k]], gap, abs(x), x, x * y) for k, x in enumerate(own)]
    slopes = np.array([slopes for slopes, _ in fits])
    return {"growth": slopes[:, 0], "interaction": slopes[:, 1:], "sigma": [s for _, s in fits]}


def _sis_guess(y: Rows, change: Rows, gap: Rows) -> Guess:
    (beta, gamma), sigma = _regress(change, gap, y * (1 - y), y * (1 - y), -y)
    return {"beta": abs(beta), "gamma": abs(gamma), "sigma": sigma}


_TABLE = (
    Builtin("telomere", ("c", "a"), ("a",), _telomere_guess),
    Builtin("gbm", ("mu", "sigma"), ("sigma",), _gbm_guess),
    Builtin(
        "merton",
        ("mu", "sigma", "rate", "jump_mean", "jump_sd"),
        ("sigma", "rate", "jump_sd"),
        _merton_guess,
    ),
    Builtin("ou", ("mu", "beta", "sigma"), ("sigma",), _ou_guess),
    Builtin("cir", ("theta", "kappa", "sigma"), ("theta", "kappa", "sigma"), _cir_guess),
    Builtin("ginzburg_landau", ("a", "b", "sigma"), ("b", "sigma"), _ginzburg_landau_guess),
    Builtin(
        "lotka_volterra", ("growth", "interaction", "sigma"), ("sigma",), _lotka_volterra_guess
    ),
    Builtin("sis", ("beta", "gamma", "sigma"), ("beta", "gamma", "sigma"), _sis_guess),
)
BUILTINS = {entry.name: entry for entry in _TABLE}


def recognise(model: SwitchingSDE) -> Builtin | None:
    """The built-in whose drift and diffusion this model has."""
    names = set(model.params) if isinstance(model.params, dict) else None
    for entry in (x for x in _TABLE if set(x.parameters) == names):
        if _functions(model) != _functions(getattr(models, entry.name)()):
            continue
        if isinstance(model.drift, _telomere.TelomereDrift):
            return entry._replace(guess=functools.partial(entry.guess, factor=model.drift.factor))
        return entry
    return None


def _functions(model: SwitchingSDE) -> list[Any]:
    return [getattr(x, "func", type(x)) for x in (model.drift, model.diffusion)]


def with_regimes(name: str, count: int, d: int, fixed: Guess, **options: Any) -> SwitchingSDE:
    """A built-in model with `count` regimes. Values that are not `fixed` are placeholders."""
    build = getattr(models, name)
    values = {key: np.full(count, np.mean(value)) for key, value in build().params.items()}
    if name == "lotka_volterra":
        ones = np.ones((count, d))
        values = {"growth": ones, "interaction": -ones[..., None] * np.eye(d), "sigma": ones}
    for key, value in fixed.items():
        if key not in values:
            raise ValueError(f"{name} has no parameter {key!r}. It has {', '.join(values)}.")
        if np.size(value) not in (1, count) or not np.isfinite(value).all():
            raise ValueError(f"{key} takes one finite value, or one for each of {count} regimes.")
        values[key] = np.broadcast_to(value, values[key].shape[::-1]).T
    return build(**values, **options)
