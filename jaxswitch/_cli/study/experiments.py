"""The experiments, for one drift."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ... import models
from ..._api.simulate import simulate
from ..._io.solution import Solution
from ..._meshes import AdaptiveMesh
from ..._model.sde import SwitchingSDE
from ..._random.draws import threefry
from ..._solver.problem import Engine
from ..._solver.status import Status
from ..._util.arrays import as_count, check_positive
from ..._util.machine import check_memory
from ..._util.per_path import PerPath
from .exact import mean_length

# As printed in the paper. Its last figure is for days 5 to 30, but fits a span of 30 days.
_PUBLISHED = {"switching": 814.33, "fixed_low": 862.69, "fixed_high": 770.75, "change": -350.74}
_EVENLY = np.full(4, 0.25)
_IMPL = "threefry2x32"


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


class Finals(NamedTuple):
    """The experiments that start from one length."""

    rows: list[Row]
    lengths: dict[str, Float[np.ndarray, " paths"]]


class Changes(NamedTuple):
    """The experiment that starts from random lengths."""

    rows: list[Row]
    starts: Float[np.ndarray, " lengths"]
    ends: Float[np.ndarray, "lengths repeats"]


@dataclasses.dataclass(frozen=True)
class Study:
    """The experiments for one drift. Both drifts get the same random numbers."""

    settings: Settings
    drift_factor: float
    engine: Engine
    rtol: float | None  # In place of the paper's mesh.

    def finals(self) -> Finals:
        s, rows, lengths = self.settings, [], {}
        experiments = (
            ("switching", "switching", s.rate, _EVENLY),
            ("fixed_low", f"fixed ({s.c[0]:g}, {s.a[0]:g})", 0.0, np.eye(4)[0]),
            ("fixed_high", f"fixed ({s.c[1]:g}, {s.a[1]:g})", 0.0, np.eye(4)[3]),
        )
        for draw, (name, text, rate, law) in enumerate(experiments):
            end = lengths[name] = self._lengths(draw, rate, law, np.full(s.paths, s.length))[:, 1]
            exact = mean_length(self._model(rate), law, (s.length, s.length), s.days)
            rows.append(
                self._row(name, f"day {s.days:g}, {text}", end, exact if end.all() else None)
            )
        return Finals(rows, lengths)

    def random_starts(self) -> Float[np.ndarray, " lengths"]:
        s = self.settings
        draws = jax.random.uniform(self._key(3), (s.lengths,), float, *s.length_range)
        return np.sort(draws).astype(float)

    def changes(self, starts: Float[np.ndarray, " lengths"]) -> Changes:
        s, rows = self.settings, []
        ends = self._lengths(4, s.rate, _EVENLY, np.repeat(starts, s.repeats))
        ends, model = ends.reshape(s.lengths, -1, 2), self._model(s.rate)
        for name, text, days, end in (
            ("change", f"day {s.first_day:g} to {s.days:g}", s.days - s.first_day, ends[..., 0]),
            ("change_whole_span", f"over {s.days:g} days", s.days, ends[..., 1]),
        ):
            exact = mean_length(model, _EVENLY, s.length_range, days) if end.all() else None
            change = None if exact is None else exact - sum(s.length_range) / 2
            rows.append(self._row(name, f"change, {text}", end.mean(axis=1) - starts, change))
        return Changes(rows, starts, ends[..., 0])

    def survival(self, days: float) -> Solution:
        s = self.settings
        stop = jax.tree_util.Partial(_above, s.critical_length)
        return self._simulate(5, s.rate, _EVENLY, s.length, days, n_paths=s.paths, stop=stop)

    def _lengths(self, draw: int, rate: float, law: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The other experiments all take this one form, so that it is compiled once."""
        s = self.settings
        options = dict(n_paths=len(starts), save_at=[s.days - s.first_day, s.days])
        paths = self._simulate(draw, rate, law, PerPath(starts), s.days, **options)
        return np.asarray(paths.ys, float)

    def _model(self, rate: float) -> SwitchingSDE:
        s, generator = self.settings, rate * (1 - 4 * np.eye(4))
        built = models.telomere(np.repeat(s.c, 2), np.tile(s.a, 2), generator)
        # As an array, the factor lets both drifts use one compiled loop.
        return eqx.tree_at(lambda m: m.drift.factor, built, np.asarray(self.drift_factor))

    def _simulate(
        self, draw: int, rate: float, law: np.ndarray, y0: Any, days: float, **options: Any
    ) -> Solution:
        mesh = AdaptiveMesh(self.settings.h_max, k=self.settings.k, rho=self.settings.rho)
        options |= dict(key=self._key(draw), regime0=law, engine=self.engine)
        options |= {"mesh": mesh} if self.rtol is None else {"rtol": self.rtol}
        return simulate(self._model(rate), y0, days, **options)

    def _key(self, draw: int) -> PRNGKeyArray:
        """One of `jax.random.split`'s keys, from NumPy, which has nothing to compile."""
        seed: Any = np.asarray(jax.random.key_data(jax.random.key(self.settings.seed, impl=_IMPL)))
        counters: Any = np.array([[0], [draw]], np.uint32)
        words = threefry((seed[:1], seed[1:]), *counters)
        return jax.random.wrap_key_data(jax.device_put(np.concatenate(words)), impl=_IMPL)

    def _row(self, name: str, text: str, samples: np.ndarray, exact: float | None) -> Row:
        paper = _PUBLISHED.get(name) if self.settings.are_the_papers else None
        mean, stderr = samples.mean(), samples.std(ddof=1) / len(samples) ** 0.5
        return Row(name, text, self.drift_factor, float(mean), float(stderr), exact, paper)


def reached(survival: Solution) -> Bool[np.ndarray, " paths"]:
    """Which telomeres fell to the critical length."""
    return np.asarray(survival.status) == Status.STOPPED


def _above(critical: float, t: jax.Array, length: jax.Array, regime: jax.Array) -> jax.Array:
    return length - critical
