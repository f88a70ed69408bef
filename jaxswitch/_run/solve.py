"""`solve`, the entry point for one path."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.arrays import check_memory
from .._core.tracing import is_eager
from .._mesh import Mesh
from .._model.chain import ChainPath
from .._model.sde import SwitchingSDE
from .._path.path import Outcome, run_path
from .._path.problem import Problem, prepare
from .._random.brownian import BrownianPath
from .._random.draws import as_key
from .._schemes import Scheme
from .report import report, tally
from .solution import Solution


def solve(
    model: SwitchingSDE,
    y0: ArrayLike | Sequence | Callable,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    t0: ArrayLike = 0.0,
    regime0: ArrayLike | Sequence | str = 0,
    mesh: Mesh | None = None,
    scheme: Scheme | None = None,
    backstop: Scheme | None = None,
    save_at: ArrayLike | Sequence | str | None = None,
    stop: Callable | Sequence[Callable] | None = None,
    chain: ChainPath | None = None,
    brownian: BrownianPath | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    """Solve one path. This is a pure function, to `jit`, `vmap` and differentiate as you like.

    Args:
        model: The equation.
        y0: The starting state, a scalar or a vector; or a function `key -> y0`.
        t1: The end time.
        key: A JAX key, typed or legacy.
        t0: The start time.
        regime0: An index, a vector of probabilities, or `"stationary"`.
        mesh: The rule for the length of a step. The default is `RobustMesh()`.
        scheme: The main scheme. The default is `Milstein()`.
        backstop: The scheme for steps no longer than `h_min`. The default is `ImplicitMilstein()`,
            or `ImplicitTaylor15()` under a main scheme of order 1.5.
        save_at: Sorted times in `[t0, t1]`, or `"mesh"` for every mesh point. Under `jit`, `vmap`
            or `grad`, `"mesh"` needs `max_steps`.
        stop: A function `(t, y, regime) -> scalar`, or a list of them. The path ends when one
            first reaches 0 from above, or at once if one starts at or below 0.
        chain: A chain to replay, in place of the generator and `regime0`.
        brownian: A Brownian path to use, in place of fresh noise.
        max_steps: Fail a path that needs more steps. A path always ends without it.
        throw: Raise if the path fails. With `False`, only its `status` tells, and the computation
            has no host callback.

    Example:
        ```python
        path = jsw.solve(jsw.models.gbm(), 100.0, 1.0, key=jax.random.key(0), save_at="mesh")
        ```
    """
    options: dict[str, Any] = dict(t0=t0, regime0=regime0, save_at=save_at, stop=stop, chain=chain)
    options |= dict(mesh=mesh, scheme=scheme, backstop=backstop, brownian=brownian)
    problem = prepare(model, y0, t1, None, max_steps=max_steps, throw=throw, **options)
    key, eager = as_key(key), is_eager()
    return conclude(problem, 1, lambda problem: _run(problem, key, eager))


@eqx.filter_jit
def _run(problem: Problem, key: PRNGKeyArray, eager: bool) -> Outcome:
    # With nothing to differentiate, the block need not be traced a second time for reverse mode.
    return run_path(problem, key, (lambda *_: jax.numpy.bool(False)) if eager else None)


def conclude(problem: Problem, n_paths: int, run: Callable[[Problem], Outcome]) -> Solution:
    """Size the output, run the paths, and report on them."""
    points = None
    if problem.saves_mesh and is_eager():
        points = int(np.max(run(problem.but(mesh_room=0)).solution.num_steps)) + 1
        problem = with_room_for(problem, points)
    check_output(problem, n_paths)
    solution, doubts, _ = run(problem)
    report(tally(solution.status, doubts), problem.throw)
    if points is None:
        return solution
    saved = lambda s: (s.ts, s.ys, s.regimes, s.used_backstop)  # noqa: E731
    keep = (slice(None),) * solution.t.ndim + (slice(points),)
    return eqx.tree_at(saved, solution, replace_fn=lambda rows: rows[keep])


def with_room_for(problem: Problem, points: int) -> Problem:
    """Room for a saved mesh, rounded up so that most new keys reuse the compiled loop."""
    return problem.but(mesh_room=max(64, 2 ** int(1.1 * points).bit_length()))


def check_output(problem: Problem, n_paths: int) -> None:
    """Refuse an output that has no known size, or that is too large."""
    if problem.saves_mesh and not problem.mesh_room:
        raise ValueError(
            "save_at='mesh' has no known length here (under jit, vmap or grad, or in an "
            "expectation). Pass max_steps to set it."
        )
    check_memory(
        f"The output of {n_paths:,} paths with {_saved_rows(problem):,} saved times",
        float(n_paths) * output_bytes(problem),
        "Save at fewer times, run fewer paths, or stream them through jsw.expectation.",
    )


def output_bytes(problem: Problem) -> int:
    """About how large one path's solution is."""
    row = (int(np.prod(problem.shape)) + 1) * problem.dtype.itemsize + 4
    return row * (_saved_rows(problem) + 2) + 20


def _saved_rows(problem: Problem) -> int:
    return problem.mesh_room if problem.save_at is None else len(problem.save_at)
