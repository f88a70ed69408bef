"""The generator of the regime and the state on a grid, and its exponential."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._core.types import Time
from ...._model.bounds import bounds_of
from ...._model.chain import with_diagonal
from ...._model.coefficients import in_regime, variances
from ...._model.sde import rates_at
from ..._parameters.setup import Setup
from ..moments import recomputed
from .nodes import Nodes, Window

Operator = Float[Array, "states states"]
Laws = Float[Array, "rows copies states"]
Rows = Float[Array, " rows"]

_GAUSS = np.array([0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6])
_MAGNUS = 0.25 + 3**0.5 / 6 * np.array([[1, -1], [-1, 1]])


class Edges(NamedTuple):
    """What each end of a window is. One that is neither only loses a little mass."""

    absorbs: Bool[Array, " 2"]
    reflects: Bool[Array, " 2"]


def limits(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound, and whether each absorbs."""
    if (bounds := bounds_of(setup.model, setup.shape, np.float64)) is None:
        return np.array([-np.inf, np.inf]), np.zeros(2, bool)
    return np.ravel([bounds.lower, bounds.upper]), np.ravel(bounds.words) == "absorb"


def edges_of(setup: Setup, window: Window) -> Edges:
    levels, absorbs = limits(setup)
    on_bound = jnp.stack([window.low <= levels[0], window.high >= levels[1]])
    return Edges(on_bound & absorbs, on_bound & ~absorbs)


def coefficients(setup: Setup, t: Time, y: Array) -> Float[Array, "2 regimes"]:
    """The drift and the variance in each regime."""
    bounds = bounds_of(setup.model, setup.shape, y.dtype)
    y = y.reshape(setup.shape)
    y = y if bounds is None else bounds.just_inside(y)

    def in_one(regime: Array) -> Array:
        sde = in_regime(setup.model, regime)
        return jnp.stack([sde.drift(t, y).sum(), variances(sde.diffusion(t, y)).sum()])

    return jax.vmap(in_one, out_axes=1)(jnp.arange(setup.n_regimes, dtype=jnp.int32))


def generator(setup: Setup, nodes: Nodes, t: Time) -> Operator:
    """`f ∂ + ½g² ∂² + Γ`. The ends are imposed weakly, by terms that also suit the transpose, since
    that carries the masses. So a bound may have any noise, or none."""
    window, count, size = nodes.window, setup.n_regimes, len(nodes.y)
    drift, variance = jax.vmap(functools.partial(coefficients, setup, t), out_axes=-1)(nodes.y)
    plain, widths = nodes.rule.slopes / nodes.stretch[:, None], nodes.widths
    slopes = plain + jnp.diag(window.tilt / window.slope(window.place(nodes.y)))
    bends, reflects = slopes @ slopes, edges_of(setup, window).reflects

    def in_one(f: Array, a: Array) -> Array:
        matrix = jnp.pad(f[:, None] * slopes + a[:, None] * bends, (0, 2))
        for side, (end, outward) in enumerate(((0, -1), (size - 1, 1))):
            here, sink = np.eye(size + 2)[[end, size + side]]
            pull = 2 * a[end] / widths[end] + jnp.maximum(outward * f[end], 0)
            column = jnp.pad(outward * a * plain[end] / widths, (0, 2)) - here * pull / widths[end]
            back = jnp.outer(here, jnp.pad(-outward * a[end] / widths[end] * slopes[end], (0, 2)))
            matrix += jnp.where(reflects[side], back, jnp.outer(column, here - sink))
        return matrix - window.decay * jnp.eye(size + 2)

    def switching(y: Array) -> Array:
        return with_diagonal(rates_at(setup.model, t, y.reshape(setup.shape)))

    within = jax.vmap(in_one)(drift, variance / 2)[:, :, None] * np.eye(count)[:, None, :, None]
    between = jax.vmap(switching, out_axes=1)(nodes.points)[..., None] * np.eye(size + 2)[:, None]
    return (within + between).reshape(count * (size + 2), -1)


def _short_step(a: Operator) -> Operator:
    """`exp(a) − 1`, by the Padé approximant of third order that damps whatever is stiff."""
    eye, square = jnp.eye(len(a), dtype=a.dtype), a @ a
    return jnp.linalg.solve(eye - 2 / 3 * a + square / 6, a - square / 6)


def _doubled(change: Operator) -> Operator:
    """Doubling `exp(a) − 1`, not `exp(a)`, keeps slow changes from being rounded away."""
    return 2 * change + change @ change


def _exponential(a: Operator, doublings: int) -> Operator:
    change = lax.fori_loop(0, doublings, lambda _, x: _doubled(x), _short_step(a / 2**doublings))
    return change + jnp.eye(len(a), dtype=a.dtype)


class Motion(eqx.Module):
    """How laws are carried across gaps."""

    equal: bool = eqx.field(static=True)  # Whether the gaps that share a window are all equal.
    octaves: int = eqx.field(static=True)  # Between the shortest of them and the longest.
    stages: int = eqx.field(static=True)  # In a gap, if the model changes in time. Otherwise 0.
    most_breaks: int = eqx.field(static=True)  # In one gap.

    def carrier(
        self, setup: Setup, nodes: Nodes, longest: Time
    ) -> Callable[[Laws, Rows, Rows], Laws]:
        """A function of the laws, and of when their gaps start and how long they are."""
        doublings = round(2 * math.log2(len(nodes.y))) - 2
        if self.stages:
            return jax.vmap(functools.partial(self._in_stages, setup, nodes))
        whole = longest * generator(setup, nodes, jnp.zeros_like(longest))
        if self.equal:
            moves = _exponential(whole, doublings)
            return lambda laws, t, h: laws @ moves
        doublings += self.octaves
        least = _short_step(whole / 2**doublings)
        ladder = lax.scan(lambda x, _: (_doubled(x), x), least, length=doublings)[1]

        def carry(laws: Laws, t: Rows, h: Rows) -> Laws:
            """Each binary digit of a gap takes one rung, and a straight line takes the rest."""
            units = h / longest * 2**doublings
            count = jnp.minimum(jnp.floor(units), 2**doublings - 1)
            digits = jnp.floor(count / 2.0 ** np.arange(doublings)[:, None]) % 2

            def climb(laws: Laws, rung: tuple[Operator, Rows]) -> tuple[Laws, None]:
                return laws + rung[1][:, None, None] * (laws @ rung[0]), None

            return lax.scan(climb, climb(laws, (least, units - count))[0], (ladder, digits))[0]

        return carry

    def _in_stages(self, setup: Setup, nodes: Nodes, law: Array, t: Time, h: Time) -> Array:
        """A commutator-free Magnus method of fourth order, cut at the model's breaks."""
        times = t + h * np.linspace(0, 1, self.stages + 1)
        if self.most_breaks:
            breaks: Any = jnp.asarray(setup.model.breaks)
            ahead = jnp.searchsorted(breaks, t) + np.arange(self.most_breaks)
            cuts = breaks.at[ahead].get(mode="clip").clip(t, t + h)
            times = jnp.sort(jnp.append(times, cuts))

        @recomputed
        def stage(law: Array, span: tuple[Time, Time]) -> tuple[Array, None]:
            both = jax.vmap(functools.partial(generator, setup, nodes))(span[0] + span[1] * _GAUSS)
            mixed = span[1] * jnp.tensordot(_MAGNUS, both, 1)
            return lax.scan(lambda law, a: (law @ _exponential(a, 4), None), law, mixed)

        return lax.scan(stage, law, (times[:-1], jnp.diff(times)))[0]
