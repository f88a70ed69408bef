"""Integrals over an individual's normal draws, when its log-likelihood is known at a few anchors.

Between them it is a polyharmonic spline: a quadratic, and fifth powers of the distances from the
anchors. That is exact for a linear model, and does not swing wide as a polynomial would.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from .polynomials import Anchors, anchors

Values = Float[np.ndarray, "cases anchors"]
Draws = Float[np.ndarray, "cases points random"]
_NEWTON_STEPS = 24
_MORE_POINTS = {1: 11, 2: 5, 3: 3}  # Than the degree, along each of so many axes.


class Posterior(NamedTuple):
    log_total: Float[np.ndarray, " cases"]
    z: Draws
    weights: Float[np.ndarray, "cases points"]

    def mean(self, values: Float[np.ndarray, "cases points ..."]) -> np.ndarray:
        return np.einsum("cp,cp...->c...", self.weights, values)

    def moments(self, values: Float[np.ndarray, "cases points ..."]) -> tuple[np.ndarray, ...]:
        mean = self.mean(values)
        return mean, self.mean((values - mean[:, None]) ** 2)


class Rule(NamedTuple):
    """Adaptive Gauss–Hermite quadrature: the points follow each case's mode and curvature."""

    axes: int
    degree: int

    @property
    def anchors(self) -> Anchors:
        return anchors(self.axes, self.degree, normal=True)

    @property
    def size(self) -> int:
        return (self.degree + _MORE_POINTS[self.axes]) ** self.axes * len(self.anchors.points)

    def at(self, values: Float[np.ndarray, "cases anchors ..."], z: Draws) -> np.ndarray:
        """Each case's spline with these values at the anchors, at its own points."""
        basis, flat = _quadratics(self.axes).monomials(z), values.reshape(*values.shape[:2], -1)
        if self.degree > 2:
            squares = ((z[:, :, None] - self.anchors.points) ** 2).sum(axis=-1)
            basis = np.concatenate([basis, squares**2.5], axis=-1)
        found = basis @ (_to_coefficients(*self)[: basis.shape[-1]] @ flat)
        return found.reshape(*z.shape[:2], *values.shape[2:])

    def posterior(self, values: Values, points: int | None = None) -> Posterior:
        """`values` are the log-likelihood at the anchors."""
        x, log_weights = _product(self.axes, points or self.degree + _MORE_POINTS[self.axes])
        mode, root = self.peak(values)
        z = mode[:, None] + x @ np.swapaxes(root, 1, 2)
        logs = self.at(values, z) + ((x**2).sum(axis=-1) - (z**2).sum(axis=-1)) / 2 + log_weights
        total = np.asarray(logsumexp(logs, axis=1))
        return Posterior(total + np.linalg.slogdet(root)[1], z, np.exp(logs - total[:, None]))

    def peak(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and a square root of the covariance that the curvature there gives."""
        quadratics, z, eye = (
            _quadratics(self.axes),
            np.zeros((len(values), self.axes)),
            np.eye(self.axes),
        )
        coefficients = np.nan_to_num(values, posinf=0, neginf=0) @ _to_coefficients(*self).T
        plain, radial = np.split(coefficients, [len(quadratics.points)], axis=1)
        slopes = np.einsum("cs,ast->cat", plain, _derivatives(self.axes))
        bends = np.einsum("cas,bs->cab", slopes, _derivatives(self.axes)[..., 0])
        longest, root = 1.0 if self.degree > 2 else np.inf, np.zeros(0)
        for _ in range(_NEWTON_STEPS if self.degree > 2 else 1):
            apart = z[:, None] - self.anchors.points
            first = 5 * radial * (r := np.linalg.norm(apart, axis=-1))
            slope = np.einsum("cat,ct->ca", slopes, quadratics.monomials(z)) - z
            slope += np.einsum("cs,csa->ca", first * r**2, apart)
            precision = eye * (1 - (first * r**2).sum(axis=1))[:, None, None] - bends
            precision -= 3 * np.swapaxes(first[..., None] * apart, 1, 2) @ apart
            sizes, axes = np.linalg.eigh(precision)
            root = axes / np.sqrt(np.maximum(sizes, 0.5))[:, None]
            step = np.einsum("cak,cbk,cb->ca", root, root, slope).clip(-longest, longest)
            z, before = z + step, z
            if np.abs(z - before).max(initial=0) < 1e-7:
                break
        return z, root


def _quadratics(axes: int) -> Anchors:
    return anchors(axes, 2, normal=True)


@functools.cache
def _to_coefficients(axes: int, degree: int) -> Float[np.ndarray, "coefficients anchors"]:
    """The quadratic's, and then those of the distances."""
    points = anchors(axes, degree, normal=True).points
    plain = _quadratics(axes).monomials(points)
    radial = np.linalg.norm(points[:, None] - points, axis=-1) ** 5
    system = np.block([[plain, radial], [np.zeros((plain.shape[1],) * 2), plain.T]])
    return np.linalg.inv(system)[:, : len(points)]


@functools.cache
def _derivatives(axes: int) -> Float[np.ndarray, "axes monomials monomials"]:
    """From a quadratic's coefficients to those of its slope along each axis."""
    powers = _quadratics(axes).powers
    lowered = powers - np.eye(axes, dtype=int)[:, None]
    return (lowered[:, :, None] == powers).all(axis=-1) * powers.T[:, :, None]


@functools.cache
def _product(axes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(count)
    every = np.array([*itertools.product(range(count), repeat=axes)])
    return nodes[every], np.log(weights / weights.sum())[every].sum(axis=1)
