"""Whether the paths cross a jump or a kink in the model, which their derivatives would miss.

When a derivative is taken, a few of the paths are run again and saved. If a seam has saved states
on both sides, the nearest is moved onto it, to see whether the function or its slope breaks there.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.lanes import anywhere
from .._core.seams import gaps_of, has_seams
from .._core.snapshots import Snapshot, snapshots_in
from .._core.tracing import held
from .._core.trees import Arrays, pick, put
from .._core.types import Flag
from .._core.watching import watched
from .._engines.host import reporter
from .._model.bounds import bounds_of
from .._model.sde import all_params, regime_params
from .._path.outcome import Result
from .._path.problem import Problem
from .report import warn

Run = Callable[[Problem, PRNGKeyArray], Result]

_TIMES, _MOST_SEAMS, _NEWTON_STEPS = 64, 8, 6


def checked(problem: Problem, key: PRNGKeyArray, run: Run) -> Problem:
    """The problem, whose derivatives warn if they are wrong for this reason, or else are NaN.

    `run` solves a few of its paths.
    """
    functions = snapshots_in((problem.model, problem.y0))
    seamed = [has_seams(x.program.jaxpr, [True] * _arity(x), kinks=True) for x in functions]
    if not any(seamed) and not _pushed_back(problem):
        return problem

    def check(order: int, arguments: tuple[Problem, PRNGKeyArray], moves: PyTree) -> Flag | None:
        found = _crosses(order, *held(arguments), moves[0], run)
        if found is None or not problem.throw:
            return found
        return _warn(anywhere(found), jnp.array([order]))

    return watched((problem, key), check)[0]


class _Use(NamedTuple):
    """One of the user's functions, with its arguments at each saved point."""

    function: Snapshot
    inputs: Callable[[Any], PyTree]  # From a point.
    moves: PyTree  # Which of the constants and the arguments have derivatives.
    regime: int | None = None  # If it is used in only one.


class _Point(NamedTuple):
    t: Array
    y: Array
    regime: Array
    key: Array


def _arity(function: Snapshot) -> int:
    return len(function.consts) + len(function.program.types)


def _pushed_back(problem: Problem) -> list:
    bounds = bounds_of(problem.model, problem.shape, problem.dtype)
    return bounds.sides("clip") + bounds.sides("reflect") if bounds else []


def _crosses(order: int, problem: Problem, key: Any, moves: Problem, run: Run) -> Flag | None:
    """Whether the paths cross a seam that this order of derivative misses, or None if none can."""
    uses = [
        use
        for use in _uses(problem, moves)
        if has_seams(use.function.program.jaxpr, jax.tree.leaves(use.moves), kinks=order > 1)
    ]
    sides = _pushed_back(problem) if order > 1 else []
    if not (uses or sides) or not _moves_the_state(moves):
        return None
    t0, t1 = (getattr(t, "value", t) for t in (problem.t0, problem.t1))
    plain = dict(scored=False, steered=False, stretched=False, knots=None, throw=False)
    # The saved times must suit every path, or else each path's mesh is saved from its start.
    if np.ndim(t0) or np.ndim(t1):
        plain |= dict(save_at=None, saves_mesh=True, mesh_room=16 * _TIMES)
    else:
        times = jnp.linspace(t0, t1, _TIMES, dtype=problem.dtype)
        plain |= dict(save_at=times, saves_mesh=False, mesh_room=0)
    result: Any = run(problem.but(**plain), key)
    count = result.regimes.size
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), count)
    ts = jnp.minimum(result.ts, result.t[..., None]).ravel()
    points = _Point(ts, result.ys.reshape(count, *problem.shape), result.regimes.ravel(), keys)
    found = [_breaks(order, use, points, problem.n_regimes) for use in uses]
    for side in sides:  # A reflected path is never on the bound, but comes within a move of it.
        gaps = jax.vmap(side.gap)(points.y).reshape(-1, result.regimes.shape[-1], side.level.size)
        found.append((gaps[:, 1:] <= jnp.abs(jnp.diff(gaps, axis=1)) / 4).any())
    return functools.reduce(jnp.logical_or, found)


def _moves_the_state(moves: Problem) -> bool:
    model = moves.model
    rates = model.generator if callable(model.generator) else None
    parts = (
        moves.y0,
        moves.t0,
        moves.t1,
        model.drift,
        model.diffusion,
        model.params,
        model.on_switch,
    )
    return any(x is True for x in jax.tree.leaves((parts, rates)))


def _uses(problem: Problem, moves: Problem) -> Iterator[_Use]:
    model = problem.model
    # Times that move with their breaks stay on their own side of a jump in time.
    time = problem.stretched and model.breaks is None and any(jax.tree.leaves((moves.t0, moves.t1)))
    flags = jax.tree.leaves(moves.model.params)
    arrays = list(map(eqx.is_array, jax.tree.leaves(model.params)))
    params = [x is True for x in pick(flags, arrays)]

    def use(name: str, inputs: Callable, flags: list) -> Iterator[_Use]:
        owners = (problem, moves) if name == "y0" else (model, moves.model)
        mine, marks = (snapshots_in(getattr(x, name)) for x in owners)
        for i, (function, marked) in enumerate(zip(mine, marks, strict=True)):
            yield _Use(function, inputs, (marked.consts, flags), i if len(mine) > 1 else None)

    own = [time, True, *([False] if model.params is None else params)]
    for name in ("drift", "diffusion"):
        yield from use(name, lambda x: (x.t, x.y, regime_params(model, x.regime)), own)
    yield from use("generator", lambda x: (x.t, x.y, all_params(model)), [time, True, *params])

    def at_a_switch(x: _Point) -> tuple:
        new = x.regime + jax.random.randint(x.key, (), 1, problem.n_regimes, jnp.int32)
        return x.t, x.y, x.regime, new % problem.n_regimes, all_params(model), x.key

    yield from use("on_switch", at_a_switch, [time, True, False, False, *params, False])
    yield from use("y0", lambda x: x.key, [False])


def _breaks(order: int, use: _Use, points: _Point, n_regimes: int) -> Flag:
    """Whether the function breaks on a seam that the points of some regime lie on both sides of."""
    program, moving = use.function.program, jax.tree.leaves(use.moves)

    def inputs(point: _Point) -> list:
        return [*use.function.consts, *filter(eqx.is_array, jax.tree.leaves(use.inputs(point)))]

    def gaps(inputs: Arrays) -> Array:
        return gaps_of(program.jaxpr, inputs, moving, kinks=order > 1)

    def values(inputs: Arrays) -> Array:
        n = len(use.function.consts)
        outs = program.evaluate(program.jaxpr, inputs[:n], *inputs[n:])
        return jnp.concatenate([jnp.ravel(x) for x in outs]).astype(points.t.dtype)

    def in_regime(regime: Array) -> Flag:
        found = jnp.where((points.regime == regime)[:, None], every, jnp.nan)
        crossed = (found > 0).any(axis=0) & (found < 0).any(axis=0)
        distances = jnp.where(jnp.abs(found) > 0, jnp.abs(found), jnp.inf)
        spreads = jnp.nanmean(jnp.where(distances < jnp.inf, distances, jnp.nan), axis=0)

        def at(k: Array) -> Flag:
            nearest = inputs(jax.tree.map(lambda x: x[distances[:, k].argmin()], points))
            gap = lambda inputs: gaps(inputs)[k] / spreads[k]  # noqa: E731
            return crossed[k] & _breaks_at(order, values, gap, nearest, moving)

        return jax.vmap(at)(jnp.argsort(~crossed)[:_MOST_SEAMS]).any()

    every = jax.vmap(lambda point: gaps(inputs(point)))(points)
    regimes = np.arange(n_regimes) if use.regime is None else np.array([use.regime])
    return lax.map(in_regime, jnp.asarray(regimes, jnp.int32)).any()


def _breaks_at(order: int, values: Callable, gap: Callable, inputs: Arrays, moving: list) -> Flag:
    """Across a break, a difference does not shrink with its distance as it would if smooth."""
    moving = [a and eqx.is_inexact_array(x) for a, x in zip(moving, inputs, strict=True)]
    start = [jnp.asarray(x) for x in pick(inputs, moving)]
    slopes = jax.grad(lambda some: gap(put(inputs, moving, some)))(start)
    # Each input moves in proportion to its size.
    way = [jnp.where(x == 0, 1, x**2) * slope for x, slope in zip(start, slopes, strict=True)]
    speed = sum(jnp.sum(v * slope) for v, slope in zip(way, slopes, strict=True))

    def along(length: Array) -> list:
        moved = [(x + length / speed * v).astype(x.dtype) for x, v in zip(start, way, strict=True)]
        return put(inputs, moving, moved)

    def newton(_: Array, length: Array) -> Array:
        value, slope = jax.jvp(lambda x: gap(along(x)), (length,), (jnp.ones_like(length),))
        return length - value / slope

    length = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(speed))
    eps = float(jnp.finfo(length.dtype).eps)
    lengths = length + eps ** (1 / 3) * jnp.array([-16, -1, 1, 16], length.dtype)
    read = lambda x: values(along(x))  # noqa: E731
    f = jax.vmap(read if order == 1 else jax.jacfwd(read))(lengths)
    near, far = jnp.abs(f[2] - f[1]), jnp.abs(f[3] - f[0])
    return ((near > 0.7 * far) & (near > 1000 * eps * jnp.abs(f).max(axis=0))).any()


@reporter
def _warn(order: np.ndarray) -> None:
    if order[0] == 1:
        warn(
            "The paths cross a jump in the drift, the diffusion, the rates, on_switch or y0's "
            "function, and the derivative leaves out what that adds. Smooth the jump, as with "
            "jax.nn.sigmoid, or use finite differences with a common key."
        )
    else:
        warn(
            "The paths cross a kink in the model, or reach a bound that reflects or clips, and the "
            "second derivative leaves out what that adds. Use finite differences of the gradient, "
            "with a common key."
        )
