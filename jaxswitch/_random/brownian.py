"""One Brownian path that any mesh can query."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._jax.tracing import concrete, forbid_derivative
from .._jax.types import Scalar, Seed, Time
from .._util.arrays import as_count, as_numbers, check_positive
from . import draws, increments
from .draws import Stream
from .increments import Increment, LevyArea

MAX_DEPTH = {None: 60, "space-time": 60, "space-space": 20}


class BrownianPath(eqx.Module):
    """A Brownian path on `[t0, t1]`, fixed by its key, for comparing meshes and schemes.

    The span is halved until its cells are no longer than `tol`. The law is exact for any times
    that lie in different cells, so choose `tol` well below the shortest step.

    Args:
        t0: The start, where `W = 0`.
        t1: The end.
        shape: `()` for one Brownian motion, `(m,)` for m of them.
        key: A JAX key. For one path for each simulated path, build them under `jax.vmap`.
        tol: The resolution in time.
        levy_area: `"space-time"` adds `∫W ds`, for the order 1.5 schemes. `"space-space"` adds the
            Lévy areas, for Milstein with general noise. The areas are tabulated, so they cost
            memory in proportion to `(t1 − t0) / tol`, which may be at most 2²⁰.

    Example:
        ```python
        path = jsw.BrownianPath(0.0, 1.0, key=jax.random.key(0), tol=1e-6)
        path.evaluate(0.5)
        ```
    """

    seed: Seed
    t0: float = eqx.field(static=True)
    t1: float = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    levy_area: LevyArea = eqx.field(static=True)

    def __init__(
        self,
        t0: float,
        t1: float,
        shape: tuple[int, ...] | int = (),
        *,
        key: PRNGKeyArray,
        tol: float,
        levy_area: LevyArea = None,
    ) -> None:
        if concrete([t0, t1, tol]) is None:
            raise ValueError("A BrownianPath's t0, t1 and tol set its depth, so cannot be traced.")
        check_positive("t1 − t0", t1 - t0)
        check_positive("tol", tol)
        self.seed = draws.seed_of(draws.as_key(key))
        self.t0, self.t1, self.tol = float(t0), float(t1), float(tol)
        self.shape = tuple(as_count("shape", size) for size in np.atleast_1d(shape))
        self.levy_area = levy_area
        if levy_area not in MAX_DEPTH:
            raise ValueError(
                f"levy_area must be None, 'space-time' or 'space-space', not {levy_area!r}."
            )
        if len(self.shape) > 1 or (levy_area == "space-space" and not self.shape):
            raise ValueError(f"shape must be (m,), or () without Lévy areas, but it is {shape}.")
        if depth(self) > (limit := MAX_DEPTH[levy_area]):
            raise ValueError(
                f"tol = {tol:g} is too fine: with levy_area={levy_area!r} it must be at least "
                f"(t1 − t0) / 2^{limit} = {(t1 - t0) / 2**limit:.3g}."
            )

    def evaluate(self, t: ArrayLike) -> Float[Array, "..."]:
        """`W(t)`, for one time or an array of them."""
        times = self._within(t)
        return _evaluate(self, times.ravel()).reshape(times.shape + self.shape)

    def increment(self, s: ArrayLike, t: ArrayLike) -> Float[Array, "..."] | Increment:
        """`W(t) − W(s)`; with `levy_area`, an `Increment` that holds it and the areas."""
        if self.levy_area is None:
            return self.evaluate(t) - self.evaluate(s)
        if np.ndim(s) or np.ndim(t):
            raise ValueError("With levy_area, s and t must be single times. Use jax.vmap for more.")
        return _increment(self, self._within(s), self._within(t))

    def _within(self, t: ArrayLike) -> Float[Array, "..."]:
        times = as_numbers("t", t)
        slack = 4 * np.finfo(jnp.result_type(float)).eps * max(abs(self.t0), abs(self.t1))
        inside = (times >= self.t0 - slack) & (times <= self.t1 + slack)
        if isinstance(times, np.ndarray) and not inside.all():
            raise ValueError(
                f"The path covers [{self.t0}, {self.t1}], not t = {times[~inside][0]}."
            )
        times = forbid_derivative(jnp.asarray(times, float), "W(t) has no derivative in t.")
        return jnp.where(inside, times, jnp.nan)


def depth(path: BrownianPath) -> int:
    """How often the span is halved."""
    return max(0, math.ceil(math.log2((path.t1 - path.t0) / path.tol)))


def history(path: BrownianPath) -> Callable[[Time], Increment]:
    """The function from t to the increment over `[t0, t]`. Build it outside any loop."""
    seed, span = path.seed, path.t1 - path.t0
    table = _tabulate(seed, path) if path.levy_area == "space-space" else None

    def since_start(t: Time) -> Increment:
        u = jnp.clip((t - path.t0) / span, 0, 1)
        if table is not None:
            unit = _look_up(seed, table, u)
        elif path.shape:  # A loop, not vmap, keeps the paths on the axis that XLA vectorises.
            unit = lax.map(lambda i: _descend(seed, path, i, u), jnp.arange(path.shape[0]))
        else:
            unit = _descend(seed, path, 0, u)
        integral = unit.integral if path.levy_area == "space-time" else None
        return Increment(
            t - path.t0,
            (math.sqrt(span) * unit.w).astype(t.dtype),
            None if integral is None else (span**1.5 * integral).astype(t.dtype),
            None if unit.area is None else (span * unit.area).astype(t.dtype),
        )

    return since_start


@jax.jit
def _evaluate(path: BrownianPath, times: Float[Array, " n"]) -> Float[Array, "n *m"]:
    return jax.vmap(history(path))(times).w


@jax.jit
def _increment(path: BrownianPath, s: Time, t: Time) -> Increment:
    since_start = history(path)
    return increments.remainder(since_start(s), since_start(t))


def _descend(seed: Seed, path: BrownianPath, component: ArrayLike, u: Scalar) -> Increment:
    """One component on [0, 1] up to `u`, by repeated halving.

    A cell is described by its increment `w` and by `swing`, the time average of its bridge. Given
    those, the same two of each half are Gaussian (Foster, Lyons and Oberhauser, 2020).
    """

    def normals(node: tuple[Array, Array]) -> tuple[Array, Array]:
        first, second = draws.bits(seed, Stream.TREE, *node, component)
        return draws.to_normal(first).astype(u.dtype), draws.to_normal(second).astype(u.dtype)

    def halve(_: Array, cell: tuple) -> tuple:
        (high, low), (a, b), position, h, w, swing, w_before, integral = cell
        a, b = a * jnp.sqrt(h / 16), b * jnp.sqrt(h / 12)
        w_left, swing_left = w / 2 + 1.5 * swing + a, swing / 4 - a / 2 + b / 2
        right = position >= 0.5
        node = (high << 1) | (low >> 31), (low << 1) | right.astype(jnp.uint32)
        return (
            node,
            normals(node),  # Drawn ahead, or XLA would repeat the cipher for each use.
            2 * position - right,
            h / 2,
            jnp.where(right, w - w_left, w_left),
            jnp.where(right, swing_left - b, swing_left),
            w_before + right * w_left,
            integral + right * h / 2 * (w_before + w_left / 2 + swing_left),
        )

    w, swing = normals((jnp.uint32(0), jnp.uint32(0)))
    zero, root = jnp.zeros_like(w), (jnp.uint32(0), jnp.uint32(1))
    cell = (root, normals(root), u, jnp.ones((), u.dtype), w, swing / math.sqrt(12), zero, zero)
    _, (z, _), x, h, w, swing, w_before, integral = lax.fori_loop(0, depth(path), halve, cell)
    arch = x * (1 - x)
    spread = jnp.sqrt(h * arch * (1 - 3 * arch))
    return Increment(
        u,
        w_before + x * w + 6 * arch * swing + spread * z,
        integral + h * x * (w_before + x * w / 2 + x * (3 - 2 * x) * swing),
    )


def _tabulate(seed: Seed, path: BrownianPath) -> tuple[Array, Array]:
    """W and its areas at every cell's edge on [0, 1].

    No method is known for splitting a Lévy area between two halves, so these are summed upwards.
    """
    cells, (m,) = 2 ** depth(path), path.shape
    h = jnp.asarray(1 / cells, float)

    def extend(so_far: Increment, cell: Array) -> tuple[Increment, tuple]:
        unit = increments.unit(seed, (0, cell), path.shape, "space-space", terms=2)
        step = increments.stretch(unit, h)
        return increments.join(so_far, step), (so_far.w, so_far.area)

    start = Increment(0 * h, jnp.zeros(m), area=jnp.zeros((m, m)))
    return lax.scan(extend, start, jnp.arange(cells + 1))[1]


def _look_up(seed: Seed, table: tuple[Array, Array], u: Scalar) -> Increment:
    ws, areas = table
    cells = len(ws) - 1
    i = jnp.minimum(u * cells, cells - 1).astype(jnp.int32)
    x, h = u * cells - i, jnp.asarray(1 / cells, u.dtype)
    before = Increment(i * h, ws[i], area=areas[i])
    cell = increments.remainder(before, Increment((i + 1) * h, ws[i + 1], area=areas[i + 1]))
    bridge = jnp.sqrt(h * x * (1 - x)) * draws.normal(seed, Stream.TREE, 0, i, cell.w.shape)
    assert cell.area is not None
    return increments.join(before, Increment(x * h, x * cell.w + bridge, area=x * cell.area))
