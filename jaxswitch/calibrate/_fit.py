"""`fit`: check the request, run a method, and put the result together."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.arrays import as_count
from .._core.contexts import entry_point
from .._core.progress import progress_bar
from .._core.tracing import is_eager
from .._meshes import Mesh
from .._model.sde import SwitchingSDE
from .._path.problem import Engine
from .._random.draws import as_key
from .._run.arguments import check_engine
from ._data.layout import Series
from ._data.observations import Observations, check_observations
from ._filters.likelihood import Transition
from ._filters.limits import check_transition
from ._filters.mixed import likelihood_of
from ._filters.normal import SUBSTEPS
from ._parameters.builtin import Builtin, recognise
from ._parameters.space import Space, Vector
from ._report import remarks
from ._report.assembly import assemble
from ._report.result import Fit, FitWarning
from ._request import Request, pose
from ._search import by_likelihood, by_simulation, guesses
from ._search.descent import Descent, Optimizer
from ._search.features import Design
from ._search.influence import decisive_row


@entry_point
def fit(
    model: SwitchingSDE,
    data: Observations,
    free: Sequence[str] | None = None,
    method: Literal["likelihood", "simulation"] = "likelihood",
    transition: Transition = "auto",
    *,
    shared: Sequence[str] | Mapping[str, Sequence] = (),
    effects: Mapping[str, Sequence[str]] | None = None,
    random: Sequence[str] = (),
    constraints: Mapping[str, Any] | None = None,
    noise_sd: ArrayLike | Literal["fit"] = 0.0,
    initial: Any = None,
    regime0: Any = "stationary",
    t0: float | None = None,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int = 1000,
    substeps: int | None = None,
    n_paths: int | None = None,
    mesh: Mesh | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
    engine: Engine = "auto",
) -> Fit:
    """Fit a model to data by gradient descent, with the regimes hidden. It computes in float64.

    Args:
        model: The equation. It supplies the fixed values and one starting point.
        data: The observations.
        free: What to fit: keys of `params` (`"params"` if it is not a dictionary), `"generator"`,
            `"noise_sd"`, `"initial"`, or `"drift"` and `"diffusion"` if they are Equinox modules.
            The default is all of the model. A rate of 0 stays 0.
        method: `"likelihood"`, or `"simulation"`, which matches moments through the simulator.
        transition: As in `log_likelihood`.
        shared: Free parameters that take one value in all regimes. A dict labels each regime,
            as in `{"c": [0, 0, 1, 1]}`, and regimes with one label share a value.
        effects: For a parameter, `"generator"`, `"noise_sd"` or `"initial_mean"`, the covariates of
            the data that move it: linearly, or in its logarithm if it is positive or a rate.
        random: Up to three parameters in which each individual has a normal draw of its own, on
            that same scale and common to all regimes.
        constraints: For a name, `"positive"`, `"negative"`, `"real"` or `(lower, upper)`, with
            `None` for an open end. Built-in models bring their own, which these override.
        noise_sd: The standard deviation of measurement error, or `"fit"`. If `free` names it, a
            number is its starting value.
        initial: `(mean, sd)` of the true first state, for data with measurement error and for
            snapshots. By default it is fitted. A given one is fixed, unless `free` names it.
        regime0: The regime at the start, as in `jsw.solve`.
        t0: For the simulation method, a time at which all individuals start from `initial`. For
            snapshots (nobody is seen twice) the default is the earliest time.
        key: Seeds the random starts and the simulations. The default is `jax.random.key(0)`.
        starts: How many starting points to descend from. With one regime the default is 1, and
            with more it is 8 for the likelihood and 2 for simulation.
        optimizer: An Optax optimiser, in place of L-BFGS. It sees the loss per row, in rescaled
            and unconstrained coordinates.
        max_steps: The most steps of descent from one start.
        substeps: As in `log_likelihood`.
        n_paths: The simulated paths for each individual. The default is at least 8.
        mesh: The simulator's mesh. The default is adaptive, with at least 50 steps a visit.
        rtol: In place of `mesh`, a tolerance for the simulated paths. The fit is finished on the
            mesh that `jsw.choose_mesh` gives at a first estimate.
        progress: Whether to show a bar. By default, long fits do in a terminal or notebook.
        engine: As in `jsw.solve`. The likelihood simulates no paths, so it needs none.

    Example:
        ```python
        from jaxswitch import calibrate

        model, times = jsw.models.gbm(mu=0.05, sigma=0.3), jnp.linspace(0, 10, 201)
        path = jsw.solve(model, 100.0, 10.0, key=jax.random.key(0), save_at=times)
        print(calibrate.fit(model, calibrate.Observations(times, path.ys)).summary())
        ```
    """
    if not is_eager():
        raise ValueError("fit cannot run under jit, vmap or grad. calibrate.log_likelihood can.")
    if method not in ("likelihood", "simulation"):
        raise ValueError(f"method must be 'likelihood' or 'simulation', not {method!r}.")
    check_transition(transition)
    check_engine(engine)
    simulating, dtype = method == "simulation", jnp.result_type(float)
    others = (
        {"substeps": substeps}
        if simulating
        else {"t0": t0, "n_paths": n_paths, "mesh": mesh, "rtol": rtol}
    )
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(f"{name} does not apply to method={method!r}.")
    if mesh is not None and rtol is not None:
        raise ValueError("rtol chooses the mesh, so give either it or mesh, not both.")
    given = len(check_observations(data))
    data = data._whole() if simulating else data
    key = jax.random.key(0) if key is None else as_key(key)

    with jax.enable_x64(True), progress_bar(None, progress, " steps") as bar:
        request = Request(
            free, shared, effects, random, constraints, noise_sd, initial, regime0, t0
        )
        space, series, terms, t0 = pose(model, data, request, simulating)
        setup, builtin = space.decoder.template, recognise(model)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        default_starts = 1 if setup.n_regimes == 1 else 2 if simulating else 8
        starts = default_starts if starts is None else as_count("starts", starts)
        descent = Descent(optimizer, as_count("max_steps", max_steps), space.bounded, bar)
        candidates, record = _candidates(space, series, builtin), None
        count = SUBSTEPS if substeps is None else as_count("substeps", substeps)
        if simulating:
            design = Design.of(series, setup.initial is None, t0)
            scale = np.abs(centre := candidates[0])
            while len(candidates) < starts:
                candidates.append(guesses.scattered(space, series, centre, scale, rng))
            n_paths = None if n_paths is None else as_count("n_paths", n_paths, 2)
            optimum = by_simulation.minimise(
                space,
                design,
                candidates,
                starts,
                descent,
                {"mesh": mesh, "engine": engine},
                n_paths,
                key,
                rtol,
            )
        else:
            likelihood = likelihood_of(setup, series, transition, count)
            near = setup.n_regimes == starts == 1 and len(candidates) > 1
            surface, run = by_likelihood.climb(
                space, likelihood, candidates, starts, descent, substeps is None, rng, near
            )
            optimum, record = by_likelihood.conclude(surface, run, candidates, descent)
            likelihood = surface.likelihood
            optimum.warnings.extend(
                decisive_row(space, likelihood, transition, record, optimum, builtin, descent)
            )
            transition, count = likelihood.transition, likelihood.substeps  # pyright: ignore
            if transition != "exact" and not likelihood.doubt:
                optimum.warnings.extend(remarks.not_normal(space.setup(optimum.u), series, record))
        optimum.warnings[:0] = remarks.unfinished(optimum, descent.max_steps)
        optimum.warnings.extend(remarks.remarks(space, optimum, series, record, builtin))
        optimum.warnings.extend([*terms.remarks(data), *remarks.not_whole(given - len(data))])
        result = assemble(space, optimum, data, series, terms, record, transition, count, t0, dtype)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _candidates(space: Space, series: Series, builtin: Builtin | None) -> list[Vector]:
    given, estimated = space.encode({}), guesses.from_data(space, series, builtin)
    if np.isfinite(given).all():
        return [*estimated, given]
    if not estimated:
        i = int(np.argmin(np.isfinite(given)))
        raise ValueError(
            f"{space.labels[i]} must start strictly between its bounds, {space.lower[i]:g} and "
            f"{space.upper[i]:g}. Change its value, or leave it out of free."
        )
    return estimated
