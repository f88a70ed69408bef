"""The experiments, for one drift."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ... import models
from ..._core.arrays import as_count, check_positive
from ..._core.machine import check_memory
from ..._mesh import AdaptiveMesh
from ..._model.sde import SwitchingSDE
from ..._path.problem import Engine, PerPath
from ..._run.simulate import simulate
from ..._run.solution import Solution
from .exact import mean_length

# As printed in the paper. Its last figure is for days 5 to 30, but fits a span of 30 days.
_PUBLISHED = {"switching": 814.33, "fixed_low": 862.69, "fixed_high": 770.75, "change": -350.74}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The study's settings. The defaults are the paper's; the survival curve is ours."""

    c: tuple[float, float] = (4.5, 7.5)
    a: tuple[float, float] = (0.22e-6, 0.41e-6)
    rate: float = 0.1
    length: float = 1000.0
    days: float = 30.0
    length_range: tuple[float, float] = (4000.0, 8000.0)
    first_day: float = 5.0
    critical_length: float = 500.0
    survival_days: float = 400.0
    h_max: float = 0.03
    k: float = 10.0
    rho: float = 15.0
    paths: int = 1000
    lengths: int = 1000
    repeats: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("length", "days", "survival_days"):
            check_positive(name, getattr(self, name))
        for name, least in (("paths", 2), ("lengths", 2), ("repeats", 1), ("seed", 0)):
            as_count(name, getattr(self, name), least)
        if not 0 <= self.first_day < self.days:
            raise ValueError(f"--first-day must be from 0 to below --days, which is {self.days:g}.")
        if not 0 < self.length_range[0] <= self.length_range[1] < np.inf:
            raise ValueError("--length-range must be two positive lengths, the shorter first.")
        if not (0 <= self.critical_length < np.inf and 0 <= self.rate < np.inf):
            raise ValueError("--critical-length and --rate must be finite and not negative.")
        check_memory("The samples", 200.0 * self.lengths * self.repeats, "Ask for fewer.")

    @property
    def are_the_papers(self) -> bool:
        names = ("c", "a", "rate", "length", "days", "length_range", "first_day")
        return all(getattr(self, name) == getattr(Settings, name) for name in names)


class Row(NamedTuple):
    """One line of the table."""

    experiment: str
    description: str
    drift_factor: float
    mean: float
    stderr: float
    exact: float | None
    paper: float | None


class Results(NamedTuple):
    """All that was simulated for one drift."""

    drift_factor: float
    rows: list[Row]
    finals: dict[str, Float[np.ndarray, " paths"]]
    starts: Float[np.ndarray, " lengths"]
    ends: Float[np.ndarray, "lengths repeats"]
    survival: Solution


def run(s: Settings, drift_factor: float, engine: Engine) -> Results:
    """Run every experiment. Both drifts get the same random numbers."""
    keys = iter(jax.random.split(jax.random.key(s.seed), 6))
    mesh, evenly = AdaptiveMesh(s.h_max, k=s.k, rho=s.rho), np.full(4, 0.25)
    rows, finals = [], {}

    def model(rate: float) -> SwitchingSDE:
        generator = rate * (1 - 4 * np.eye(4))
        built = models.telomere(np.repeat(s.c, 2), np.tile(s.a, 2), generator)
        # As an array, the factor lets both drifts use one compiled loop.
        return eqx.tree_at(lambda m: m.drift.factor, built, np.asarray(drift_factor))

    # Every experiment takes this one form, so that the loop is compiled once.
    def lengths_after(rate: float, law: np.ndarray, starts: np.ndarray) -> np.ndarray:
        options = dict(
            regime0=law, mesh=mesh, engine=engine, save_at=[s.days - s.first_day, s.days]
        )
        n = len(starts)
        paths = simulate(model(rate), PerPath(starts), s.days, key=next(keys), n_paths=n, **options)  # pyright: ignore
        return np.asarray(paths.ys, float)

    def add(name: str, text: str, samples: np.ndarray, exact: float | None) -> None:
        paper = _PUBLISHED.get(name) if s.are_the_papers else None
        stderr = samples.std(ddof=1) / len(samples) ** 0.5
        rows.append(
            Row(name, text, drift_factor, float(samples.mean()), float(stderr), exact, paper)
        )

    for name, text, rate, law in (
        ("switching", "switching", s.rate, evenly),
        ("fixed_low", f"fixed ({s.c[0]:g}, {s.a[0]:g})", 0.0, np.eye(4)[0]),
        ("fixed_high", f"fixed ({s.c[1]:g}, {s.a[1]:g})", 0.0, np.eye(4)[3]),
    ):
        finals[name] = lengths_after(rate, law, np.full(s.paths, s.length))[:, 1]
        exact = mean_length(model(rate), law, (s.length, s.length), s.days)
        add(name, f"day {s.days:g}, {text}", finals[name], exact if finals[name].all() else None)

    low, high = s.length_range
    starts = np.sort(
        np.asarray(jax.random.uniform(next(keys), (s.lengths,), float, low, high), float)
    )
    ends = lengths_after(s.rate, evenly, np.repeat(starts, s.repeats)).reshape(s.lengths, -1, 2)
    for name, text, days, end in (
        ("change", f"day {s.first_day:g} to {s.days:g}", s.days - s.first_day, ends[..., 0]),
        ("change_whole_span", f"over {s.days:g} days", s.days, ends[..., 1]),
    ):
        exact = mean_length(model(s.rate), evenly, s.length_range, days) if end.all() else None
        change = None if exact is None else exact - (low + high) / 2
        add(name, f"change, {text}", end.mean(axis=1) - starts, change)

    survival = simulate(
        model(s.rate),
        s.length,
        s.survival_days,
        key=next(keys),
        n_paths=s.paths,
        regime0=evenly,
        mesh=mesh,
        engine=engine,
        stop=jax.tree_util.Partial(_above, s.critical_length),
    )
    return Results(drift_factor, rows, finals, starts, ends[..., 0], survival)


def _above(critical: float, t: jax.Array, length: jax.Array, regime: jax.Array) -> jax.Array:
    return length - critical
