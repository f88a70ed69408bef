"""Intervals from the likelihood, maximised over all the other parameters."""

from typing import NamedTuple

import numpy as np

from .._parameters.space import Vector
from .descent import Descent, Run
from .surface import Surface

# How far a constrained coordinate goes before it counts as on its bound: a factor of 10⁸.
_LIMIT, _TRIALS = 18.5, 24
_CLOSE = 0.01  # In standard errors.


class End(NamedTuple):
    u: float
    least: float  # The lowest loss that was met on the way.
    doubt: str | None


def profile_end(
    surface: Surface, u: Vector, covariance: np.ndarray, i: int, z: float, descent: Descent
) -> End:
    """Where coordinate `i` has the signed root of the likelihood ratio `z`. It may be infinite."""
    others, sign = np.delete(np.eye(len(u)), i, axis=1), np.sign(z)
    top = least = surface.loss(u)
    bounded, variance = surface.space.bounded[i], covariance[i, i]
    step = abs(z) * variance**0.5 if 0 < variance < np.inf else 1 if bounded else abs(u[i]) or 1
    step = min(step, 1.5) if bounded else step
    # Each point starts from the nearest one inside, moved along the ridge so far.
    ridge = np.nan_to_num(covariance[i] / variance) if variance > 0 else np.eye(len(u))[i]
    inside, outside, known, doubt = (0.0, 0.0), None, u, None
    for _ in range(_TRIALS):
        move = u[i] + sign * step - known[i]
        starts = [
            known + move * way
            for way in (ridge.clip(-3, 3) if bounded else ridge, np.eye(len(u))[i])
        ]
        start = min(starts, key=lambda x: surface.on(surface.guide).objective(x)[0])
        there, run = surface.descend_from(Run(start, []), descent, others, 1e-4)
        root, least = (2 * max(run.loss - top, 0)) ** 0.5, min(least, run.loss)
        doubt = there.likelihood.doubt
        if abs(root - abs(z)) < _CLOSE:
            break
        if root < abs(z):
            inside, ridge, known, surface = (step, root), (run.u - known) / move, run.u, there
        else:
            outside = step, root
        if outside is None:
            if bounded and step >= _LIMIT:
                break
            step *= min(1.05 * abs(z) / max(root, 1e-9), 2.5)
            step = min(step, _LIMIT) if bounded else step
            continue
        (a, low), (b, high) = inside, outside
        if b - a < 1e-3 * b:
            break
        step = a + (b - a) * np.clip((abs(z) - low) / (high - low), 0.1, 0.95)
    else:
        root = 0.0
    endless = outside is None and abs(root - abs(z)) >= _CLOSE
    return End(u[i] + sign * (np.inf if endless else step), least - top, doubt)
