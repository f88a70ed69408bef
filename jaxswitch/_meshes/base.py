"""The interface of a mesh."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._jax.tracing import concrete
from .._jax.types import Scalar, Time, Y
from .._model.coefficients import Coefficients
from .._util.arrays import as_numbers, check_positive


class Trial(NamedTuple):
    """A typical step, which is looked at and not taken."""

    sde: Coefficients
    h: Time
    move: Y


# How fast the things that are not the equation change over a trial, in units of 1 / time.
RatesToResolve = Callable[[Trial], list[Scalar]]


class Mesh(eqx.Module):
    """A rule for the length of the next step. Subclass it and write `propose`.

    The solver clips the proposal to `[h_max / rho, h_max]`, shortens it to land on a switch or on
    `t1`, and gives any step no longer than `h_max / rho` to the backstop.

    Example:
        ```python
        class DriftMesh(jsw.Mesh):
            def propose(self, sde, t, y):
                return self.h_max / jnp.maximum(1, jnp.abs(sde.drift(t, y)))


        mesh = DriftMesh(0.01, rho=100)
        ```
    """

    h_max: Any
    rho: Any = eqx.field(default=15.0, kw_only=True)

    def __check_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        check_positive("h_max", self.h_max)
        check_rho(self.rho)

    @abc.abstractmethod
    def propose(self, sde: Coefficients, t: Time, y: Y) -> Time:
        """The step to take from `(t, y)`. It should shrink in proportion to `h_max`."""

    def _step_resolving(
        self, rates_to_resolve: RatesToResolve, sde: Coefficients, t: Time, y: Y
    ) -> Time:
        """The proposal, from a mesh that may also follow barriers and varying rates."""
        return self.propose(sde, t, y)

    def _for_span(self, span: ArrayLike) -> Self:
        """This mesh, with any setting that depends on `t1 − t0` filled in."""
        return self

    def _scaled(self, factor: ArrayLike) -> Self:
        """This mesh, with every step `factor` times as long."""
        return eqx.tree_at(lambda mesh: mesh.h_max, self, self.h_max * factor)


def check_rho(rho: Any) -> None:
    known = concrete(as_numbers("rho", rho))
    if known is not None and not 1 <= known < np.inf:
        raise ValueError(f"rho is h_max / h_min, so it must be finite and at least 1: {known}.")
