"""The equation `x = known + push(x)` that an implicit step must solve.

A library's root finder would run to its own tolerance in every lane and factorise a Jacobian each
time. Most backstop steps are merely short, and need neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._jax.lanes import rarely, repeat_while, select
from .._jax.types import Flag, Index, Scalar, Y
from .._util.arrays import norm

Map = Callable[[Y], Y]

# From far away Newton's method only shrinks a cubic's iterate by a third each time.
_MAX_ITERATIONS = 400
_MAX_SWEEPS = 24


class _Search(NamedTuple):
    x: Y
    error: Scalar
    direction: Y
    damping: Scalar  # The share of the Newton step to try next; 0 once converged.


def solve_implicit(push: Map, known: Y, guess: Y) -> Y:
    """The solution near `guess`, or NaN if there is none. It is differentiated implicitly."""
    scale = lax.stop_gradient(jnp.abs(known))
    return lax.custom_root(
        lambda x: x - known - push(x),
        lax.stop_gradient(guess),
        lambda residual, x: _newton(residual, x, scale),
        _solve_tangent,
    )


def _newton(residual: Map, guess: Y, scale: Y) -> Y:
    """Newton's method, halving any step that does not reduce the residual."""
    eps, coarse = float(jnp.finfo(guess.dtype).eps), guess.dtype == jnp.float32

    def small(value: Y, size: Y) -> Flag:
        return jnp.abs(value) <= eps ** (2 / 3) * size + eps * size.max()

    def unfinished(carry: tuple[_Search, Index]) -> Flag:
        return (carry[0].damping > eps) & (carry[1] < _MAX_ITERATIONS)

    def improve(carry: tuple[_Search, Index]) -> tuple[_Search, Index]:
        s, searching = carry[0], unfinished(carry)
        x = s.x - s.damping * s.direction
        r, slope = jax.linearize(residual, x)
        direction = _solve_linear(lambda v: _finite_or(slope(v), v), r, searching)
        # Far from a stiff root, a step can be tiny beside the known part and still be most of x.
        done = (small(direction, jnp.abs(x)) | small(r, jnp.abs(x) + scale)).all()
        error = jnp.abs(r).max()
        better = done | ((error < s.error) & jnp.isfinite(direction).all())
        moved = _Search(x, error, direction, 1 - done.astype(x.dtype))
        # A residual that stops falling this near the root is the noise of products in TF32.
        stalled = coarse & (jnp.abs(s.direction) <= 2**-8 * jnp.abs(s.x).max()).all()
        stalled &= (s.error < jnp.inf) & (s.damping < 1) & jnp.isfinite(error)
        halved = s._replace(damping=jnp.where(stalled, 0, s.damping / 2))
        return select(searching, select(better, moved, halved), s), carry[1] + 1

    # A lane that has already failed gives up at once, so as not to hold up the others.
    damping = jnp.where(jnp.isfinite(scale).all(), 1, eps).astype(guess.dtype)
    start = _Search(guess, jnp.full_like(damping, jnp.inf), jnp.zeros_like(guess), damping)
    end, _ = repeat_while(unfinished, improve, (start, jnp.int32(0)))
    return jnp.where(end.damping == 0, end.x - end.direction, jnp.nan)


def _finite_or(value: Y, fallback: Y) -> Y:
    """An infinite slope would make a zero step, which looks like convergence."""
    return jnp.where(jnp.isfinite(value), value, fallback)


def _solve_tangent(matrix: Map, b: Y) -> Y:
    if b.ndim == 0:
        return b / matrix(jnp.ones_like(b))

    def solve(matrix: Map, b: Y) -> Y:
        return _solve_linear(matrix, b, jnp.bool(True))

    return lax.custom_linear_solve(matrix, b, solve, solve)


def _solve_linear(matrix: Map, b: Y, wanted: Flag) -> Y:
    """Solve `(I − h f′) x = b`.

    The result is NaN where the determinant (or in two dimensions the trace) is not positive: a
    root there does not continue the path, but comes of a step too long for a growing solution.
    """
    if b.ndim == 0:
        slope = matrix(jnp.ones_like(b))
        return jnp.where(slope > 0, b / slope, jnp.nan)
    if len(b) <= 2:
        return _solve_directly(matrix, b)
    tolerance = 4 * jnp.finfo(b.dtype).eps * norm(b)

    # For a short step the matrix is close to I, and a few products replace the d×d Jacobian.
    def shrinking(carry: tuple[Y, Scalar, Index]) -> Flag:
        _, change, sweeps = carry
        return wanted & (change > tolerance) & (change <= norm(b)) & (sweeps < _MAX_SWEEPS)

    def sweep(carry: tuple[Y, Scalar, Index]) -> tuple[Y, Scalar, Index]:
        x, _, sweeps = carry
        change = b - matrix(x)
        return select(shrinking(carry), (x + change, norm(change), sweeps + 1), carry)

    x, change, _ = repeat_while(shrinking, sweep, (b, norm(b), jnp.int32(0)))
    solvable = wanted & jnp.isfinite(b).all()
    return rarely(solvable & ~(change <= tolerance), lambda: _solve_directly(matrix, b), x)


def _solve_directly(matrix: Map, b: Y) -> Y:
    identity = jnp.eye(len(b), dtype=b.dtype)
    if len(b) == 1:
        return _solve_linear(lambda x: matrix(x[None])[0], b[0], jnp.bool(True))[None]
    if len(b) == 2:
        (p, r), (q, s) = matrix(identity[0]), matrix(identity[1])
        determinant = p * s - q * r
        x = jnp.stack([s * b[0] - q * b[1], p * b[1] - r * b[0]]) / determinant
        return jnp.where((determinant > 0) & (p + s > 0), x, jnp.nan)
    lu, pivots = jax.scipy.linalg.lu_factor(jax.vmap(matrix, out_axes=1)(identity))
    flips = jnp.sum(pivots != jnp.arange(len(b))) + jnp.sum(jnp.diag(lu) < 0)
    return jnp.where(flips % 2 == 0, jax.scipy.linalg.lu_solve((lu, pivots), b), jnp.nan)
