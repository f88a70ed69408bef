"""The study's figures, as PNG files in memory. Each sample is listed under its drift factor."""

import io
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..._io.solution import Solution
from ...plot._style import axes, colour
from .experiments import Changes, Finals, Settings


def of_one_length(
    s: Settings, finals: dict[float, Finals], survival: dict[float, Solution]
) -> dict[str, bytes]:
    files = {}
    for row in next(iter(finals.values())).rows:
        samples = {factor: each.lengths[row.experiment] for factor, each in finals.items()}
        files[f"histogram_{row.experiment}.png"] = _figure(
            f"Length at {row.description}", "length (bp)", plot.histogram, samples
        )
    title = f"Telomeres from {s.length:g} bp still above {s.critical_length:g} bp"
    return files | {"survival.png": _figure(title, "day", plot.survival, survival)}


def ordered_lengths(s: Settings, factor: float, changes: Changes) -> dict[str, bytes]:
    def draw(changes: Changes, label: str, ax: Axes) -> None:
        ax.plot(changes.ends[:, 0], color=colour(1), linewidth=0.5, label="end, one path")
        ax.plot(
            changes.ends.mean(axis=1), color="black", linewidth=1, label="end, mean of all paths"
        )
        ax.plot(changes.starts, color=colour(0), linewidth=2, linestyle="--", label="start")
        ax.set(ylabel="length (bp)")
        ax.legend(frameon=False)

    title, xlabel = f"Lengths from {_span(s)}, b = {factor:g}", "starting lengths, in order"
    return {"ordered_lengths.png": _figure(title, xlabel, draw, {factor: changes})}


def mean_change(s: Settings, changes: dict[float, Changes]) -> dict[str, bytes]:
    samples = {factor: each.ends.mean(axis=1) - each.starts for factor, each in changes.items()}
    title = f"Mean change for each starting length, {_span(s)}"
    return {"mean_change.png": _figure(title, "change (bp)", plot.histogram, samples)}


def _span(s: Settings) -> str:
    return f"day {s.first_day:g} to day {s.days:g}"


def _figure(title: str, xlabel: str, draw: Callable, samples: dict) -> bytes:
    canvas, file = Figure(figsize=(7, 4.2), dpi=130), io.BytesIO()
    ax = axes(canvas.add_axes((0.14, 0.12, 0.83, 0.8)))  # A fitted layout is drawn twice.
    for factor, sample in samples.items():
        draw(sample, label=f"b = {factor:g}", ax=ax)
    ax.set(title=f"{title} (simulated)", xlabel=xlabel)
    canvas.savefig(file, format="png", pil_kwargs={"compress_level": 1})
    return file.getvalue()
