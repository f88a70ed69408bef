"""The particle filter's log-likelihood, and its derivatives, in the free parameters."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._filters.particle.estimate import Estimate, Pass
from .._parameters.space import Space, Vector
from .differences import Scores
from .uncertainty import Square

_LOST = -100.0  # While climbing, an impossible row counts for this much less than the worst other.
REACH = 1.0  # The longest step in the logarithm of a constrained parameter.
_FORWARD, AT_ONCE = 4, 12  # Up to so many parameters, the scores are as cheap as their sum.
_MANY = 8  # Rows, by their share of the scores.


class Noisy:
    """Each call has a new key."""

    def __init__(self, space: Space, estimate: Estimate, key: PRNGKeyArray) -> None:
        self.space, self.estimate = space, estimate
        self.undefined = np.zeros(0, bool)  # The rows whose last scores were not finite.
        self._keys = (jax.random.fold_in(key, i) for i in itertools.count())

        def terms(u: Array, key: PRNGKeyArray) -> Array:
            return estimate.run(space.decoder(u), key).terms

        def pulled(u: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            found, pull = jax.vjp(lambda u: terms(u, key), u)
            return found, pull(jnp.ones_like(found))[0]

        def pushed(u: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            along = lambda way: jax.jvp(lambda u: terms(u, key), (u,), (way,))  # noqa: E731
            passes = -(-len(u) // AT_ONCE)
            ways = jnp.eye(passes * -(-len(u) // passes), len(u)).reshape(passes, -1, len(u))
            found, scores = lax.map(jax.vmap(along), ways)
            return found[0, 0], scores.reshape(-1, scores.shape[-1])[: len(u)]

        self._pulled, self._pushed = jax.jit(pulled), jax.jit(pushed)

    def run(self, u: Vector, fineness: float = 1.0) -> Pass:
        return jax.device_get(
            self.estimate.run(self.space.setup(u), next(self._keys), None, fineness)
        )

    def value(self, u: Vector) -> float:
        return _total(self.run(u).terms)

    def scores(self, u: Vector) -> tuple[float, Scores]:
        terms, scores = jax.device_get(self._pushed(u, next(self._keys)))
        self.undefined = ~np.isfinite(scores).all(axis=0)
        return _total(terms), np.where(self.undefined, 0, scores)

    def mended(self, u: Vector, information: Square, squares: Scores, repeats: int) -> Square:
        """The scores' `squares` say little of a parameter that a few rows decide, such as a first
        state. Its curvature is measured by differences of the gradient."""
        totals, found = squares.sum(axis=1), information.copy()
        few = np.flatnonzero((squares**2).sum(axis=1) > totals**2 / _MANY).tolist()
        for i in few:
            step, longest = totals[i] ** -0.5, REACH if self.space.bounded[i] else np.inf
            if (bend := self._bend(u, i, step := min(step, longest))[i]) > 0:
                step = min(np.clip(bend**-0.5, step / 30, 4 * step), longest)
            found[i] = np.mean([self._bend(u, i, step) for _ in range(repeats)], axis=0)
        found[:, few] = np.where(
            np.isin(np.arange(len(u)), few)[:, None], (found + found.T)[:, few] / 2, found[few].T
        )
        sizes = np.sqrt(np.maximum(totals, np.diag(found))).clip(1e-150)
        strengths, axes = np.linalg.eigh(found / np.outer(sizes, sizes))
        return (axes * strengths.clip(0)) @ axes.T * np.outer(sizes, sizes)

    def _bend(self, u: Vector, i: int, step: float) -> Vector:
        way = step * np.eye(len(u))[i]
        return (self.slope(u - way)[1] - self.slope(u + way)[1]) / (2 * step)

    def slope(self, u: Vector) -> tuple[float, Vector]:
        if len(u) > _FORWARD:
            terms, gradient = jax.device_get(self._pulled(u, next(self._keys)))
            if np.isfinite(gradient).all():
                return _total(terms), gradient
        value, scores = self.scores(u)
        return value, scores.sum(axis=1)


def _total(terms: np.ndarray) -> float:
    finite = np.isfinite(terms)
    return float(np.where(finite, terms, terms[finite].min(initial=0) + _LOST).sum())
