"""A fit: the data with the model's band, the hidden regimes, and the descent."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri, softmax

from . import _select
from ._style import axes, colour, line_style, literal

if TYPE_CHECKING:  # Plots of simulations have to work without the calibrate extra.
    from ..calibrate import Fit, Observations

Rows = Float[np.ndarray, " rows"]
# Beyond this many rows, markers hide the band and swell a vector file.
_CROWDED = 500
_EVEN = 4  # The longest gap over the shortest.


def fit(
    result: "Fit",
    *,
    id: Any = None,
    component: int = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, and the band in which the fit expected each value given the earlier ones.

    One series, or the individual `id`, is drawn against time. A cohort is drawn as each value's
    change against the value before it: per unit of time, unless the gaps are very unequal.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    data = _data(result)
    values, mean, sd = (
        _select.one_component(x, 1, component) for x in (data.values, *result.predicted())
    )
    z = ndtri((1 + level) / 2)
    time, name = literal(data.names[0]), literal(data.names[1][component])
    ax = axes(ax)
    if id is not None or len(data.labels) == 1:
        rows = data._rows_of(id)
        x, y = _as_given(data, data.times[rows], ax), values[rows]
        at, centre, sd = x[1:], mean[rows[1:]], sd[rows[1:]]
        ax.set(xlabel=time, ylabel=name)
    else:
        rows = np.flatnonzero((np.diff(data.individual) == 0) & (np.diff(data.times) > 0))
        if not len(rows):
            raise ValueError("No individual is seen twice, so there are no changes to draw.")
        x, gaps = values[rows], np.diff(data.times)[rows]
        # Over a short gap, a rate is nearly all noise.
        is_even = gaps.max() <= _EVEN * gaps.min()
        gaps, per = (gaps, f"per unit of {time}") if is_even else (1, "by the next visit")
        y, mean = ((later[rows + 1] - x) / gaps for later in (values, mean))
        at, centre, sd = _averaged(x, mean, sd[rows + 1] / gaps)
        ax.set(xlabel=f"{name} at the earlier visit", ylabel=f"change in {name} {per}")
    band: dict[str, Any] = {
        "color": colour(4),
        "alpha": 0.4,
        "linewidth": 0,
        "label": f"{100 * level:g}% band",
    }
    ax.fill_between(at, centre - z * sd, centre + z * sd, **band)
    ax.plot(at, centre, color=colour(0), linewidth=1.2, label="expected", zorder=3)
    crowded = len(x) > _CROWDED
    size = 1.5 if crowded else 4
    ax.plot(x, y, ".", color="0.15", ms=size, label="observed", rasterized=crowded)
    _legend(ax)
    return ax


def regimes(
    result: "Fit", *, id: Any = None, smoothed: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw each regime's probability over time, for one series or the individual `id`.

    For a cohort it is the mean over the individuals seen at each time. With `smoothed=False`, each
    probability uses only the observations up to its time.
    """
    data = _data(result)
    rows = np.arange(len(data)) if id is None else data._rows_of(id)
    laws = result.regime_probabilities(smoothed=smoothed)[rows]
    times, visit, counts = np.unique(data.times[rows], return_inverse=True, return_counts=True)
    ax = axes(ax)
    times = _as_given(data, times, ax)
    for regime, probability in enumerate(laws.T):
        style = line_style(regime)
        ax.plot(times, np.bincount(visit, probability) / counts, label=f"regime {regime}", **style)
    kind = "smoothed" if smoothed else "filtered"
    kind = f"mean {kind}" if id is None and len(data.labels) > 1 else kind
    ax.set(xlabel=literal(data.names[0]), ylabel=f"{kind} probability", ylim=(-0.03, 1.03))
    ax.set_yticks(np.linspace(0, 1, 6))
    _legend(ax)
    return ax


def residuals(result: "Fit", *, ax: Axes | None = None) -> Axes:
    """Draw the sorted residuals against the normal law's, in the band that holds 95% of each."""
    scores = result.residuals()
    scores = np.sort(scores[~np.isnan(scores)])
    n, ax = len(scores), axes(ax)
    ranks = np.arange(1, n + 1)
    expected = ndtri((ranks - 0.375) / (n + 0.25))
    low, high = (ndtri(betaincinv(ranks, n + 1 - ranks, x)) for x in (0.025, 0.975))
    ax.fill_between(expected, low, high, color=colour(4), alpha=0.4, linewidth=0, label="95% band")
    ax.plot(expected, expected, color=colour(0), linewidth=1.2, label="expected")
    ax.plot(expected, scores, ".", color="0.15", ms=3, label="observed", rasterized=n > _CROWDED)
    ax.set(xlabel="normal quantile", ylabel="residual")
    _legend(ax)
    return ax


def loss(result: "Fit", *, ax: Axes | None = None) -> Axes:
    """Draw how far the loss was above its final value, at each step of the winning descent."""
    ax = axes(ax)
    ax.plot(result.loss - result.loss[-1], ".-", color=colour(0))
    ax.set_yscale("symlog", linthresh=1e-2)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    name = "distance" if result.log_likelihood is None else "−log-likelihood"
    ax.set(xlabel="step", ylabel=f"{name} above its final value")
    ax.autoscale()
    return ax


def _averaged(x: Rows, mean: Rows, sd: Rows) -> tuple[Rows, Rows, Rows]:
    """The predictions pooled over neighbouring `x`, since gaps and histories differ by row."""
    pooled, width = [], np.ptp(x) / 20 or 1.0
    for point in np.linspace(x.min() - width, x.max() + width, 60):
        weights = softmax(-(((x - point) / width) ** 2) / 2)
        centre = weights @ mean
        pooled.append((weights @ x, centre, np.sqrt(weights @ (sd**2 + (mean - centre) ** 2))))
    at, centre, spread = np.array(pooled).T
    return at, centre, spread


def _data(result: "Fit") -> "Observations":
    if result.data is None:
        raise ValueError("A saved fit holds no data. Load it with Fit.load(path, data=...).")
    return result.data


def _as_given(data: "Observations", times: Rows, ax: Axes) -> np.ndarray:
    """The times, or the dates that they stand for."""
    if data.origin is None:
        return times
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return data.origin.astype("datetime64[us]") + np.round(times * 864e8).astype("timedelta64[us]")


def _legend(ax: Axes) -> None:
    """In a strip of its own at the top, where it covers neither the data nor a title."""
    (low, high), rows = ax.get_ylim(), -(-len(ax.get_legend_handles_labels()[1]) // 4)
    ax.set_ylim(low, high + 0.13 * rows * (high - low))
    ax.legend(loc="upper left", ncols=4, frameon=False, borderaxespad=0.2, columnspacing=1.2)
