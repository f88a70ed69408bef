"""Whether one row decides a fit."""

from collections.abc import Iterator

import numpy as np

from .._data.layout import Series
from .._filters.likelihood import Likelihood, Record
from .._parameters.builtin import Builtin
from .._parameters.space import Space
from . import guesses
from .by_likelihood import maximise
from .descent import Descent
from .uncertainty import Optimum

# A row is tried if it is this many standard deviations out, and named if that moves an estimate by
# this many standard errors.
_SURPRISING, _DECISIVE = 7.0, 3.0
_BRIEF = 0.01  # Of the typical gap.


def decisive_row(
    space: Space,
    likelihood: Likelihood,
    record: Record,
    optimum: Optimum,
    builtin: Builtin | None,
    descent: Descent,
) -> Iterator[str]:
    """A surprise may be the fault of a value, or of the one before it."""
    u, series, setup = optimum.u, likelihood.series, space.decoder.template
    noise = space.setup(u).noise_sd

    def refit(rest: Series) -> Optimum:
        again = Likelihood.of(setup, rest, likelihood.transition, likelihood.substeps)
        points, rng = [u, *guesses.from_data(space, rest, builtin)], np.random.default_rng(0)
        return maximise(space, again, points, min(len(points), 2), descent.unlimited(), False, rng)[
            0
        ]

    variance = record.variance + (0 if noise is None else np.reshape(noise, -1) ** 2)
    with np.errstate(all="ignore"):
        z = np.nan_to_num(np.abs(series.values - record.mean) / np.sqrt(variance)).max(axis=1)
    if z[row := int(z.argmax())] < _SURPRISING or optimum.covariance is None:
        return
    rests = {i: series.without([i]) for i in (row - int(not series.first[row]), row)}
    fits = {i: refit(rest) for i, rest in rests.items()}
    # The later row wins unless the earlier one is clearly worse.
    worst = min(fits, key=lambda i: fits[i].losses[-1] - 5 * (i == row))
    if (other := fits[worst]).covariance is None:
        return
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(np.abs(other.u - u) / np.sqrt(np.diag(other.covariance)))
    moves[other.undetermined | other.on_bound] = 0
    if not len(moved := [i for i in np.argsort(-moves)[:4] if moves[i] > _DECISIVE]):
        return
    now, then = space.natural(u), space.natural(other.u)
    changes = ", ".join(f"{space.labels[i]} is {then[i]:.4g}, not {now[i]:.4g}" for i in moved)
    advice = "Check it."
    if noise is None and 0 < series.gaps[row] < _BRIEF * series.typical_gap:
        advice = "Over so short a gap, a change is likely to be measurement error: fit noise_sd."
    yield f"The fit rests on {series.named([worst])}. Without it, {changes}. {advice}"
