"""Laying a data set out on windows, for given parameters."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.ndimage import median_filter, uniform_filter1d

from ...._core.tracing import concrete, held, is_eager
from ..._data.layout import Pieces, Series
from ..._parameters.compiling import jitted
from ..._parameters.setup import Setup
from ..forms import Form
from .blurred import REACH, Blurred
from .motion import Motion
from .nodes import Nodes, Window
from .unblurred import Block, Unblurred
from .windows import Span, surprise, tilted, widths_in, window_for

Rows = Int[np.ndarray, " rows"]

# A window reaches this many standard deviations beyond its values, and more with each refinement.
_MARGIN = 4.25
# A value this many standard deviations out gets a window of its own, if there are few enough.
# A finer grid takes on more itself, in case the tilt is what failed.
_FAR, _MOST_FAR = 5.0, 256
# A window's starts span about this many of their changes.
_CHANGES = 6.0
# What making an operator costs, in rows that use it: with gaps that are equal, and that are not.
_OPERATOR_COST = {True: 1000, False: 100}
_FEW_GAPS, _STAGES = 8, 2


@dataclasses.dataclass(frozen=True)
class Plan:
    """The filter for a number of nodes, and about how many it needs."""

    sized: Callable[[int], Blurred | Unblurred]
    nodes: Any


def plan(
    setup: Setup, series: Series, pieces: Pieces, slots: tuple, form: Form, timed: bool, effort: int
) -> Plan:
    """More `effort` gives wider windows, and more stages if the model is `timed`."""
    setup, rows = held(setup), np.flatnonzero(~series.first)
    t, h = (series.times - series.gaps)[rows], series.gaps[rows]
    breaks = np.zeros(0) if setup.model.breaks is None else concrete(setup.model.breaks)
    most_breaks = int(np.ptp(np.searchsorted(breaks, [t, t + h]), axis=0).max())  # pyright: ignore
    motion = functools.partial(Motion, stages=timed * _STAGES * 2**effort, most_breaks=most_breaks)
    margin = np.float64(_MARGIN + effort / 2)
    if setup.noise_sd is not None:
        return _blurred(setup, series, t, h, motion, margin)

    x, y = series.before[rows, 0], series.values[rows, 0]
    form = form if form in ("brownian", "geometric") else None
    if form:
        x, y = (np.zeros_like(x), y - x) if form == "brownian" else (np.ones_like(x), y / x)
    every = Block(x, y, t, h)
    z = np.asarray(_surprises(setup, every)) if is_eager() else np.zeros_like(x)
    far = np.argsort(-np.abs(z))[: min(np.sum(np.abs(z) > _FAR + min(effort, 2)), _MOST_FAR)]
    near = every._replace(y=np.where(np.isin(np.arange(len(x)), far), x, y))
    members, equal = _blocks(near, timed)
    members = np.vstack([members, np.repeat(far[:, None], members.shape[1], axis=1)])
    regular = len(members) - len(far)
    blocks = Block(
        *(
            np.vstack([a[members[:regular]], b[members[regular:]]])
            for a, b in zip(near, every, strict=True)
        )
    )
    windows, widths = _windows(setup, blocks, np.arange(len(members)) >= regular, margin)

    usual = np.zeros(len(series), int)
    usual[rows[members[:regular].ravel()]] = np.arange(members[:regular].size)
    dense = usual.copy()
    dense[rows[far]] = members.shape[1] * np.arange(regular, len(members))
    places = np.zeros((2, *pieces.t.shape), np.int32)
    places[:, *slots] = usual, dense
    blocks = Block(*(part[members] for part in every))
    sized = functools.partial(
        Unblurred, blocks, windows, places[0], places[1], motion(equal, 1 - equal)
    )
    return Plan(lambda size: sized(size, form), _nodes_for(widths.max()))


def _nodes_for(widths: Any) -> Any:
    return 2.3 * widths + 8


def _blocks(every: Block, timed: bool) -> tuple[Int[np.ndarray, "blocks rows"], bool]:
    """Rows with like gaps and like starts, and whether the gaps within a block are equal."""
    x, y, t, h = every
    order = np.argsort(h)
    kinds = np.empty(len(h), int)
    kinds[order] = np.cumsum(np.diff(h[order], prepend=0) > 1e-9 * h[order])
    equal = bool(kinds.max() <= _FEW_GAPS)
    kinds = kinds if equal else np.log2(h / h.min()).astype(int)
    groups = []
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        rows = rows[np.argsort(x[rows], kind="stable")]
        sizes = np.abs(y - x)[rows]
        change = np.maximum(1.5 * median_filter(sizes, 15), uniform_filter1d(sizes, 15) / 8)
        steps = np.diff(x[rows], prepend=x[rows[0]]) / np.maximum(change, 1e-300)
        total = np.cumsum(np.minimum(steps, 2 * _CHANGES))
        bins = np.floor(total / (total[-1] + 1) * max(round(total[-1] / _CHANGES), 1))
        groups += np.split(rows, np.flatnonzero(np.diff(bins)) + 1)
    sizes, widths = np.array([*map(len, groups)]), 2 ** np.arange(3, 12)
    costs = np.ceil(sizes[:, None] / widths).sum(0) * (widths + _OPERATOR_COST[equal] * (not timed))
    width = int(widths[costs.argmin()])
    parts = [part for rows in groups for part in np.array_split(rows, -(-len(rows) // width))]
    return np.stack([np.resize(part, width) for part in parts]), equal


def _extremes(*arrays: Any) -> Float[Array, " 2"]:
    values = jnp.concatenate([jnp.ravel(x) for x in arrays])
    return jnp.stack([values.min(), values.max()])


@jitted
def _surprises(setup: Setup, every: Block) -> Array:
    return jax.vmap(functools.partial(surprise, setup))(*every).z


@jitted
def _windows(setup: Setup, blocks: Block, is_far: Array, margin: Array) -> tuple[Window, Array]:
    def one(block: Block, is_far: Array) -> tuple[Window, Array]:
        span = Span(
            _extremes(block.x), _extremes(block.x, block.y), _extremes(block.h), _extremes(block.t)
        )
        x, y, t, h = (part[0] for part in block)
        seen = surprise(setup, x, y, t, h)
        window = tilted(window_for(setup, span, margin), x, y, h, seen._replace(z=seen.z * is_far))
        return window, widths_in(setup, span, window, 0.0)

    return jax.vmap(one)(blocks, is_far)


def _blurred(
    setup: Setup, series: Series, t: np.ndarray, h: np.ndarray, motion: Callable, margin: Any
) -> Plan:
    shortest = h[h > 0].min() if h.any() else 1.0
    span = Span(*(np.array([x.min(), x.max()]) for x in (series.values, series.values, h, t)))  # pyright: ignore
    window, widths, narrowest = _one_window(setup, span, margin)
    moves = motion(
        bool(np.ptp(h) <= 1e-9 * h.max()), math.ceil(math.log2(max(h.max() / shortest, 1)))
    )

    def sized(size: int) -> Blurred:
        if not is_eager():
            return Blurred(window, moves, size, max(size, 48))
        y = np.asarray(_nodes(window, size))
        inside = (y[1:] >= span.values[0]) & (y[:-1] <= span.values[1])
        wide = narrowest > np.diff(y)[inside].max(initial=0)
        return Blurred(window, moves, size, 0 if wide else max(size // 2, 48))

    return Plan(sized, _nodes_for(widths))


@functools.partial(jax.jit, static_argnums=1)
def _nodes(window: Window, size: int) -> Array:
    return Nodes.of(window, size).y


@jitted
def _one_window(setup: Setup, span: Span, margin: Array) -> tuple[Window, Array, Array]:
    """Also how many widths it has, and the narrowest spread that one value leaves."""
    assert setup.initial is not None and setup.noise_sd is not None
    noise, mean, sd = setup.noise_sd.sum(), setup.initial.mean.sum(), setup.initial.sd.sum()
    # The true states lie between the values and the population's mean.
    values = _extremes(span.values + REACH / 2 * noise * np.array([-1, 1]), mean)
    window = window_for(setup, span._replace(values=values), margin)
    return window, widths_in(setup, span, window, noise / 2**0.5), noise * sd / jnp.hypot(noise, sd)
