"""The exact mean length of the telomere model, from its moment equations.

`m[k, i] = E[Lᵏ; r = i]` obeys the linear system

    m′[k, i] = −k cᵢ m[k−1, i] + (k(k−1)/6 − k b) aᵢ m[k+1, i] + Σⱼ γⱼᵢ m[k, j],

which is cut off at a high power. It holds while reaching L = 0 is negligible.
"""

import numpy as np
from jaxtyping import Float

from ..._model.sde import SwitchingSDE


def mean_length(
    model: SwitchingSDE, law: Float[np.ndarray, " regimes"], start: tuple[float, float], days: float
) -> float | None:
    """The mean after `days` from a length uniform on `start`, or None where that fails."""
    with np.errstate(all="ignore"):
        rough, fine = (_cut_off(model, law, start, days, powers) for powers in (16, 20))
    return fine if fine > 0 and abs(fine - rough) < 1e-6 * start[1] else None


def _cut_off(
    model: SwitchingSDE, law: np.ndarray, start: tuple[float, float], days: float, powers: int
) -> float:
    from scipy.linalg import expm  # Slow to import, and no other command needs it.

    low, unit = start  # Lengths are measured in units of the longest start.
    c, a = (np.asarray(model.params[name], float) for name in ("c", "a"))
    k = np.arange(powers + 1.0)
    up = k * (k - 1) / 6 - k * model.drift.factor
    system = (
        np.kron(np.diag(-k[1:], -1), np.diag(c / unit))
        + np.kron(np.diag(up[:-1], 1), np.diag(a * unit))
        + np.kron(np.eye(len(k)), np.asarray(model.generator, float).T)
    )
    # The mean of xᵏ for x uniform on [r, 1] is (1 + r + … + rᵏ) / (k + 1).
    initial = np.cumsum((low / unit) ** k) / (k + 1)
    moments = expm(days * system) @ np.kron(initial, law)
    return float(unit * moments.reshape(len(k), -1)[1].sum())
