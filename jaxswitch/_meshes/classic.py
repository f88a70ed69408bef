"""The paper's mesh, and fixed steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._jax.types import Time, Y
from .._model.coefficients import Coefficients
from .._util.arrays import check_positive, norm
from .._util.logarithm import rough_log32
from .base import Mesh


class AdaptiveMesh(Mesh):
    """Kelly and O'Donovan's rule: `h = h_max / ‖Y / scale‖^(1/k)`, within `[h_max / rho, h_max]`.

    The main scheme then only sees states with `‖Y / scale‖ < rho^k`. No `k` is safe for every
    model: a drift of degree q wants `k ≤ 1 / (q − 1)`, and one that barely grows allows far more.
    A path that the mesh loses control of is marked `unstable`.
    """

    k: Any = eqx.field(kw_only=True)
    scale: Any = eqx.field(default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("k", self.k)
        check_positive("scale", self.scale)

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        # Any step chosen before the noise is valid, so float32 will do. It vectorises, and the
        # float64 power does not.
        size = norm(y / self.scale).astype(jnp.float32)
        # XLA would give the reciprocal of a k that all paths share a kernel of its own.
        k = jnp.where(size > 0, jnp.float32(self.k), 1)
        return self.h_max * jnp.exp(-rough_log32(size) / k)


class FixedMesh(Mesh):
    """Steps of length `h`, cut short only by a switch or by `t1`. It never uses the backstop."""

    def __init__(self, h: ArrayLike) -> None:
        self.h_max = h
        self.rho = np.inf

    def _check(self) -> None:
        check_positive("h", self.h_max)

    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        return self.h_max
