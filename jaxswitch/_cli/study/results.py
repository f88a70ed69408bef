"""Running the whole study, for both drifts, and writing its files."""

import importlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._io.solution import Solution
from ..._jax.tracing import uses_x64
from ..._solver.problem import Engine
from ..._util.files import atomic_write, write_csv
from .experiments import Changes, Finals, Settings, Study, reached

_HISTOGRAMS = tuple(f"histogram_{name}" for name in ("switching", "fixed_low", "fixed_high"))
_FIGURES = (*_HISTOGRAMS, "ordered_lengths", "mean_change", "survival")
FILES = (*(f"{name}.png" for name in _FIGURES), "final_lengths.csv", "changes.csv", "survival.csv")


class Results(NamedTuple):
    """All that was simulated, under each drift factor, and its figures under their file names."""

    finals: dict[float, Finals]
    changes: dict[float, Changes]
    survival: dict[float, Solution]
    figures: dict[str, bytes]


def compute(s: Settings, engine: Engine, rtol: float | None = None) -> Results:
    """A second thread does what takes one core: compiling and drawing. Only this one runs paths
    for long, so that Ctrl-C stops them."""
    studies, x64 = {factor: Study(s, factor, engine, rtol) for factor in (0.5, 1.0)}, uses_x64()
    first, second = studies.values()

    def in_same_precision(function: Callable, *args: Any) -> Any:
        with jax.enable_x64(x64):  # The setting is local to a thread.
            return function(*args)

    with ThreadPoolExecutor(1) as aside:
        starts = aside.submit(in_same_precision, first.random_starts)
        aside.submit(_figures)
        rehearsal = aside.submit(in_same_precision, first.survival, 0.0)
        finals = {factor: study.finals() for factor, study in studies.items()}
        half = first.changes(starts.result())
        rehearsal.result()
        survival = {factor: study.survival(s.survival_days) for factor, study in studies.items()}
        drawn = [
            aside.submit(_figures().of_one_length, s, finals, survival),
            aside.submit(_figures().ordered_lengths, s, first.drift_factor, half),
        ]
        changes = dict(zip(studies, (half, second.changes(half.starts)), strict=True))
        drawn.append(aside.submit(_figures().mean_change, s, changes))
    figures = {name: data for each in drawn for name, data in each.result().items()}
    return Results(finals, changes, survival, figures)


def write(folder: Path, results: Results, overwrite: bool) -> None:
    """Write every file in `FILES`."""
    for name, data in results.figures.items():
        with atomic_write(folder / name, overwrite) as file:
            file.write(data)

    def table(name: str, parts: list[dict[str, np.ndarray]]) -> None:
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        factors = np.repeat(list(results.finals), len(next(iter(parts[0].values()))))
        write_csv(folder / name, {"drift_factor": factors} | columns, overwrite)

    finals, changes = results.finals.values(), results.changes.values()
    survival = results.survival.values()
    table("final_lengths.csv", [x.lengths for x in finals])
    table(
        "changes.csv",
        [{"start": x.starts.repeat(x.ends.shape[1]), "end": x.ends.ravel()} for x in changes],
    )
    table("survival.csv", [{"day": np.asarray(x.t), "reached": reached(x)} for x in survival])


def _figures() -> ModuleType:
    """Matplotlib is slow to import."""
    return importlib.import_module(".figures", __package__)
