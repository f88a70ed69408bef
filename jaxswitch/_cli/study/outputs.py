"""The study's figures and samples."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plot
from ..._core.files import atomic_write, write_csv
from ..._path.status import Status
from ...plot._style import axes, colour
from .experiments import Results, Settings

_HISTOGRAMS = ("switching", "fixed_low", "fixed_high")
_FIGURES = (*(f"histogram_{n}" for n in _HISTOGRAMS), "ordered_lengths", "mean_change", "survival")
FILES = (*(f"{name}.png" for name in _FIGURES), "final_lengths.csv", "changes.csv", "survival.csv")


def write(folder: Path, s: Settings, drifts: list[Results], overwrite: bool) -> None:
    """Write every file in `FILES`."""

    def figure(
        name: str, title: str, xlabel: str, draw: Callable[[Axes, Results, str], object]
    ) -> None:
        canvas = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
        ax = axes(canvas.subplots())
        for results in drifts:
            draw(ax, results, f"b = {results.drift_factor:g}")
        ax.set(title=f"{title} (simulated)", xlabel=xlabel)
        with atomic_write(folder / f"{name}.png", overwrite) as file:
            canvas.savefig(file, format="png")

    def table(name: str, columns: Callable[[Results], dict[str, np.ndarray]]) -> None:
        parts = [columns(results) for results in drifts]
        factors = np.repeat([r.drift_factor for r in drifts], len(next(iter(parts[0].values()))))
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        write_csv(folder / f"{name}.csv", {"drift_factor": factors} | joined, overwrite)

    for name, row in zip(_HISTOGRAMS, drifts[0].rows, strict=False):
        figure(
            f"histogram_{name}",
            f"Length at {row.description}",
            "length (bp)",
            lambda ax, r, label, name=name: plot.histogram(r.finals[name], label=label, ax=ax),
        )
    span = f"day {s.first_day:g} to day {s.days:g}"
    figure(
        "ordered_lengths",
        f"Lengths from {span}, b = {drifts[0].drift_factor:g}",
        "starting lengths, in order",
        lambda ax, r, _: r is drifts[0] and _ordered(ax, r),
    )
    figure(
        "mean_change",
        f"Mean change for each starting length, {span}",
        "change (bp)",
        lambda ax, r, label: plot.histogram(r.ends.mean(axis=1) - r.starts, label=label, ax=ax),
    )
    figure(
        "survival",
        f"Telomeres from {s.length:g} bp still above {s.critical_length:g} bp",
        "day",
        lambda ax, r, label: plot.survival(r.survival, label=label, ax=ax),
    )
    table("final_lengths", lambda r: r.finals)
    table("changes", lambda r: {"start": np.repeat(r.starts, s.repeats), "end": r.ends.ravel()})
    table("survival", lambda r: {"day": np.asarray(r.survival.t), "reached": reached(r)})


def reached(results: Results) -> np.ndarray:
    """Which telomeres fell to the critical length."""
    return np.asarray(results.survival.status) == Status.STOPPED


def _ordered(ax: Axes, r: Results) -> None:
    ax.plot(r.ends[:, 0], color=colour(1), linewidth=0.5, label="end, one path")
    ax.plot(r.ends.mean(axis=1), color="black", linewidth=1, label="end, mean of all paths")
    ax.plot(r.starts, color=colour(0), linewidth=2, linestyle="--", label="start")
    ax.set(ylabel="length (bp)")
    ax.legend(frameon=False)
