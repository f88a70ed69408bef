"""Refusing at once a run whose paths cannot end within the limit on steps."""

from typing import Any

import numpy as np

from .._jax.tracing import concrete
from .._meshes import Mesh
from .._model.chain import expected_switches
from .._model.sde import SwitchingSDE
from .._solver.problem import MAX_STEPS
from .._util.per_path import bare


def check_length(mesh: Mesh, t0: Any, t1: Any) -> None:
    t0, t1, h_max = concrete(t0), concrete(t1), concrete(mesh.h_max)
    if t0 is None or t1 is None or h_max is None or mesh.h_max is None:
        return
    if (steps := _longest(t0, t1) / h_max) > MAX_STEPS:
        raise ValueError(
            f"h_max = {h_max:g} needs at least {steps:.3g} steps a path, and the limit is "
            f"{MAX_STEPS:,}. Use longer steps or a shorter span."
        )


def check_switches(model: SwitchingSDE, regime0: Any, t0: Any, t1: Any) -> bool:
    """Refuse a chain whose switches alone pass the limit on steps. Return whether that is known."""
    rates = None if callable(model.generator) else concrete(bare(model.generator))
    t0, t1, start = concrete(t0), concrete(t1), concrete(bare(regime0))
    if rates is None or t0 is None or t1 is None:
        return False
    span = _longest(t0, t1)
    if float(np.abs(rates).max()) * span <= MAX_STEPS:
        return True
    if start is None or rates.ndim > 2:
        return False
    counts = expected_switches(rates, span)
    if regime0 is not None:
        counts = counts[start] if start.dtype.kind == "i" else start @ counts
    if (count := np.max(counts)) > MAX_STEPS:
        raise ValueError(
            f"At these rates a path switches about {count:.3g} times, and each switch ends a step. "
            f"The limit is {MAX_STEPS:,} steps. Lower the rates or shorten the span; a chain this "
            "fast acts as one regime with the coefficients averaged."
        )
    return True


def check_jump_count(model: SwitchingSDE, t0: Any, t1: Any) -> None:
    """Of the rates that are given as numbers. Paths find out about the others."""
    t0, t1 = concrete(t0), concrete(t1)
    given = [x.rate for x in model.jumps if x.rate is not None and not callable(x.rate)]
    for rates in (concrete(bare(rate)) for rate in given):
        if rates is None or t0 is None or t1 is None:
            continue
        if (count := float(rates.min()) * _longest(t0, t1)) > MAX_STEPS:
            raise ValueError(
                f"At this rate a path jumps about {count:.3g} times, and each jump ends a step. "
                f"The limit is {MAX_STEPS:,} steps. Lower the rate or shorten the span; so many "
                "small jumps act as a drift and a diffusion."
            )


def _longest(t0: np.ndarray, t1: np.ndarray) -> float:
    """The longest span of any path. With one end in common, that takes no temporary array."""
    return float(np.max(t1 - t0) if t0.ndim and t1.ndim else t1.max() - t0.min())
