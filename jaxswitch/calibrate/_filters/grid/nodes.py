"""A window of the state, and Gauss–Lobatto nodes across it."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

Vector = Float[Any, " nodes"]
Matrix = Float[Any, "_ nodes"]
# Kosloff and Tal-Ezer's map spreads the nodes more evenly, at the cost of an error this small.
_MAP_ERROR = 1e-11


class Rule(NamedTuple):
    """Polynomials on [−1, 1], known by their values at the nodes."""

    nodes: Vector
    weights: Vector
    barycentric: Vector
    slopes: Matrix
    integrals: Matrix  # From −1 to each node.
    highest: Matrix  # The last Legendre coefficients, which show what is not resolved.
    spread: float


@functools.cache
def rule(count: int) -> Rule:
    nodes = np.r_[-1, roots_jacobi(count - 2, 1, 1)[0], 1]
    values = legendre.legvander(nodes, count - 1)
    last, apart = values[:, -1], nodes[:, None] - nodes + np.eye(count)
    slopes = last[:, None] / last / apart - np.eye(count)
    slopes -= np.diag(slopes.sum(axis=1))
    coefficients = np.linalg.inv(values)
    integrals = legendre.legvander(nodes, count) @ legendre.legint(coefficients, lbnd=-1)
    weights, spread = (
        2 / (count * (count - 1) * last**2),
        1 / math.cosh(math.log(_MAP_ERROR) / count),
    )
    return Rule(nodes, weights, 1 / last, slopes, integrals, coefficients[-2:], spread)


class Window(NamedTuple):
    """`y = low + (high − low)·expm1(bend·u) / expm1(bend)`, for u from 0 to 1.

    For a value far in a tail, the law is multiplied by `exp(tilt·u − decay·t)`.
    """

    low: Any
    high: Any
    bend: Any
    tilt: Any
    decay: Any

    def at(self, u: Any) -> Array:
        y = self.low + (self.high - self.low) * jnp.expm1(self.bend * u) / jnp.expm1(self.bend)
        return jnp.where(u >= 1, self.high, y)

    def slope(self, u: Any) -> Array:
        return (self.high - self.low) * self.bend * jnp.exp(self.bend * u) / jnp.expm1(self.bend)

    def place(self, y: Any) -> Array:
        """The u of the nearest point."""
        share = jnp.clip((y - self.low) / (self.high - self.low), 0, 1)
        return jnp.log1p(share * jnp.expm1(self.bend)) / self.bend


class Nodes(NamedTuple):
    """A law is the mass at each node, and then the masses that have left below and above."""

    window: Window
    rule: Rule
    y: Vector
    stretch: Vector  # dy/dξ, where ξ is the rule's own coordinate.

    @classmethod
    def of(cls, window: Window, count: int) -> "Nodes":
        found = rule(count)
        angle, sine = math.asin(found.spread), found.spread * found.nodes
        u = np.r_[0, (np.arcsin(sine[1:-1]) / angle + 1) / 2, 1]
        speed = found.spread / (2 * angle * np.sqrt(1 - sine**2))
        return cls(window, found, window.at(u), window.slope(u) * speed)

    @property
    def widths(self) -> Vector:
        return self.rule.weights * self.stretch

    @property
    def points(self) -> Float[Array, " nodes+2"]:
        return jnp.append(self.y, jnp.stack([self.window.low, self.window.high]))

    def interpolation(self, y: Float[Array, "*points"]) -> Float[Array, "*points nodes"]:
        """The weights that read a function at `y`. They are also the masses of a point there."""
        apart = self._coordinate(y)[..., None] - self.rule.nodes
        terms = self.rule.barycentric / jnp.where(apart == 0, jnp.finfo(y.dtype).eps ** 2, apart)
        return terms / terms.sum(axis=-1, keepdims=True)

    def roughness(self, density: Float[Array, "... nodes"], y: Array) -> Array:
        """About how wrong the density is at `y`."""
        size = jnp.abs(density @ self.rule.highest.T).sum(axis=-1)
        rounding = 16 * jnp.finfo(y.dtype).eps * jnp.abs(density).max(axis=-1)
        return size * self.envelope(y) + rounding

    def envelope(self, y: Array) -> Array:
        """About how large the last Legendre polynomials are near `y`."""
        return (1 + len(self.y) * jnp.sqrt(jnp.maximum(1 - self._coordinate(y) ** 2, 0))) ** -0.5

    def _coordinate(self, y: Array) -> Array:
        spread = self.rule.spread
        return jnp.sin((2 * self.window.place(y) - 1) * math.asin(spread)) / spread
