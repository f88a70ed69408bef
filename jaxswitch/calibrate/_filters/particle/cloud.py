"""One pass of the filter: move the particles to a row, weigh them by it, and resample.

The derivative is Tan, Hooker and Ionides's MOP-α. A particle keeps the derivative of its weights
when it is resampled, and that memory fades by α at each row.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...._core.changes import change
from ...._core.conditioning import conditioned
from ...._core.per_path import PerPath, is_per_path, varies
from ...._core.snapshots import Snapshot
from ...._core.tracing import held
from ...._core.trees import replaced
from ...._core.types import Index, Scalar, Seed, Y
from ...._model.chain import choose
from ...._model.sde import all_params, regime_params
from ...._path.clocks import possible
from ...._path.outcome import Outcome
from ...._path.problem import Problem, Target
from ...._path.status import succeeded
from ...._random import draws
from ...._random.draws import Stream
from ...._run.report import TALLY_LENGTH, Tally, tally
from ...._run.traced import collect
from ..._parameters.effects import Moved
from ..._parameters.setup import Setup
from ..base import NEVER
from . import seams
from .schedule import Stops

Each = Float[Array, "lanes particles"]


class Particles(NamedTuple):
    y: Float[Array, "lanes particles *state"]
    regime: Int[Array, "lanes particles"]
    draws: Float[Array, "lanes particles random"] | None  # Of the random effects.
    memory: Each  # It is 0, with the derivative of the weights so far.


class Row(NamedTuple):
    term: Float[Array, " lanes"]
    ess: Float[Array, " lanes"]


class Kept(NamedTuple):
    """A row's particles, before they are resampled."""

    y: Float[Array, "lanes particles *state"]
    regime: Int[Array, "lanes particles"]
    draws: Float[Array, "lanes particles random"] | None
    weights: Each
    chosen: Int[Array, "lanes particles"]
    forecast: Any


class Mishaps(NamedTuple):
    paths: Tally
    undefined: Index  # Densities that were NaN or +∞.


class Cloud(eqx.Module):
    """Of its `setup`, it uses the numbers. The functions are the `problem`'s."""

    setup: Setup
    problem: Problem
    observe: Snapshot | None
    initial: Snapshot | None
    counters: Bool[Array, "*state"] | None
    alpha: Scalar
    count: int = eqx.field(static=True)
    guided: bool = eqx.field(static=True)
    value_shape: tuple[int, ...] = eqx.field(static=True)

    def run(
        self, stops: Stops, key: PRNGKeyArray, forecast: Any = None
    ) -> tuple[Row, Kept | None, Mishaps]:
        """With a `forecast(cloud, stop, unguided particles)`, all particles are kept."""
        seed, (steps, lanes), dtype = draws.seed_of(key), stops.time.shape, self.problem.dtype
        stops = jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, stops)

        def visit(carry: tuple[Particles, Mishaps], inputs: tuple[Stops, Index]) -> tuple:
            (before, mishaps), (stop, number) = carry, inputs
            here = draws.bits(seed, Stream.FILTER, number)
            start, log_start = self._started(before, stop, here, self.guided)
            moved, log_path, outcome = self._moved(start, stop, here, self.guided)
            logs, undefined = self._weighed(moved, stop, succeeded(outcome.result.status))
            row, weights, after, chosen = self._resampled(moved, logs, log_start + log_path, here)
            kept = None
            if forecast is not None:
                blind = moved
                if self.guided:
                    blind = self._moved(
                        self._started(before, stop, here, False)[0], stop, here, False
                    )[0]
                kept = Kept(*moved[:3], weights, chosen, forecast(self, stop, blind))
            if self.counters is not None:
                after = after._replace(
                    y=jnp.where(_by_lane(stop.resets, after.y) & self.counters, 0, after.y)
                )
            found = Mishaps(tally(outcome.result.status, outcome.doubts), undefined)
            return (after, jax.tree.map(_saturating_sum, mishaps, found)), (row, kept)

        shape, random = (lanes, self.count), len(self.setup.random)
        nobody = Particles(
            jnp.zeros((*shape, *self.problem.shape), dtype),
            jnp.zeros(shape, jnp.int32),
            jnp.zeros((*shape, random), dtype) if random else None,
            jnp.zeros(shape, dtype),
        )
        none = Mishaps(jnp.zeros(TALLY_LENGTH, jnp.int32), jnp.int32(0))
        (_, mishaps), (rows, kept) = lax.scan(visit, (nobody, none), (stops, jnp.arange(steps)))
        return rows, kept, mishaps

    def each(self, function: Any, design: Any, particles: Particles, *by_lane: Any) -> Any:
        """`function(the particle's own setup, particle, *the lane's)`."""

        def one(particle: Particles, design: Any, *rest: Any) -> Any:
            return function(
                self.setup.having(self.setup.moved(design, particle.draws)), particle, *rest
            )

        return jax.vmap(lambda x, *rest: jax.vmap(lambda x: one(x, *rest))(x))(
            particles, design, *by_lane
        )

    def log_density(self, setup: Setup, particle: Particles, t: Scalar, value: Array) -> Scalar:
        if self.observe is not None:
            p = regime_params(setup.model, particle.regime)
            return self.observe(t, particle.y, value.reshape(self.value_shape), p)
        value, precision = _target(setup, value, jnp.bool(True))
        misses, seen = precision * (value - particle.y.ravel()), precision > 0
        return (
            jnp.log(jnp.where(seen, precision / math.sqrt(2 * math.pi), 1)) - misses**2 / 2
        ).sum()

    def _started(
        self, before: Particles, stop: Stops, seed: Seed, guided: bool
    ) -> tuple[Particles, Each]:
        """New particles in the lanes where an individual begins, and their log weights."""

        def one(setup: Setup, particle: Particles, stop: Stops) -> tuple[Y, Index, Scalar]:
            own, y = draws.bits(seed, Stream.INITIAL, particle.regime), particle.y
            law, log_weight = setup.first_regime().astype(y.dtype), jnp.zeros((), y.dtype)
            regime = choose(law, draws.event_draws(own, 0)[0])
            score = change(jnp.log(possible(law)[regime]))
            if initial is not None:
                key = draws.key_of(own, Stream.INITIAL, 0)
                return initial(stop.start, y, all_params(setup.model), key), regime, score
            assert setup.initial is not None
            z, mean = (
                draws.normal(own, Stream.INITIAL, 0, 0, (y.size,)).astype(y.dtype),
                setup.initial.mean.ravel(),
            )
            factor = setup.initial.factor()
            if guided:
                value, precision = _target(
                    setup, stop.value, stop.measured & (stop.time == stop.start)
                )
                none = jnp.zeros_like(factor)
                z, log_weight = conditioned(
                    z, precision[:, None] * factor, precision * (value - mean), none
                )
            y, bounds = (mean + factor @ z).reshape(y.shape).astype(y.dtype), self.problem.bounds
            return (
                y if bounds is None else bounds.clip(y),
                regime,
                score + log_weight.astype(y.dtype),
            )

        def begin() -> tuple[Particles, Each]:
            numbers = jnp.arange(zero.size, dtype=jnp.int32).reshape(zero.shape)
            z = before.draws
            if z is not None:
                z = draws.normal(seed, Stream.FILTER, 0, 0, z.shape).astype(z.dtype)
            blank = Particles(jnp.zeros_like(before.y), numbers, z, zero)  # Numbered by regime.
            y, regime, logs = self.each(one, stop.design, blank, stop)
            pick = lambda a, b: jnp.where(_by_lane(stop.first, a), a, b)  # noqa: E731
            return jax.tree.map(pick, (Particles(y, regime, z, zero), logs), (before, zero))

        zero, initial = jnp.zeros_like(before.memory), self.initial
        if initial is not None:
            self = seams.minding_the_start(self, stop.start[0])
            initial = self.initial
        return lax.cond(stop.first.any(), begin, lambda: (before, zero))

    def _moved(
        self, start: Particles, stop: Stops, seed: Seed, guided: bool
    ) -> tuple[Particles, Each, Outcome]:
        """Also the logarithm of each path's weight, with the derivative of its chance."""
        shape, setup, problem = start.memory.shape, self.setup, self.problem

        def flat(x: Array) -> PerPath:
            return PerPath(x.reshape(-1, *x.shape[2:]))

        def of_lanes(x: Array) -> Any:
            return x[0] if len(x) == 1 else PerPath(x.repeat(self.count, axis=0))

        if setup.effects is not None:
            problem = _with_numbers(problem, setup.having(self._own(stop, start, flat)))
        if guided:
            aim = lambda setup, _, stop: _target(setup, stop.value, stop.measured)  # noqa: E731
            if any(link.name == "noise_sd" for link in (*setup.varied, *setup.random)):
                target = jax.tree.map(flat, self.each(aim, stop.own, start, stop))
            else:
                target = jax.tree.map(of_lanes, jax.vmap(lambda x: aim(setup, None, x))(stop))
            problem = problem.but(target=target)
        t0, t1, resumes = map(of_lanes, (stop.start, stop.time, stop.resumes))
        problem = problem.but(
            y0=flat(start.y), regime0=flat(start.regime), t0=t0, t1=t1, resumes=resumes
        )
        outcome = collect(problem, draws.key_of(seed, Stream.NOISE, 0), math.prod(shape), None)
        outcome = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), outcome)
        result, logs = outcome.result, change(outcome.log_likelihood)
        ok = succeeded(result.status)
        y = jnp.where(_by_lane(ok, result.y), result.y, held(start.y))
        logs = jnp.where(ok, logs + outcome.log_weight if guided else logs, 0)
        return start._replace(y=y, regime=result.regime), logs, outcome

    def _own(self, stop: Stops, particles: Particles, flat: Any) -> Moved:
        links = [x.position for x in self.setup.effects.links if x.is_of_the_model]  # pyright: ignore
        moved = self.each(
            lambda own, _: {i: jax.tree.leaves(own)[i] for i in links}, stop.design, particles
        )
        return jax.tree.map(flat, moved)

    def _weighed(
        self, particles: Particles, stop: Stops, ok: Bool[Array, "lanes particles"]
    ) -> tuple[Each, Index]:
        """The row's log densities, and how many were not defined."""
        logs = held(self).each(
            held(self).log_density, stop.own, held(particles), stop.time, stop.value
        )
        undefined = ~(logs < jnp.inf) & ok & stop.measured[:, None]
        logs = jnp.where(ok & ~undefined, jnp.where(stop.measured[:, None], logs, 0), NEVER)
        # The infinite slope of an impossible particle would spoil the rest, so the best stands in.
        counts = (
            (logs > logs.max(axis=1, keepdims=True) - _NEGLIGIBLE)
            & (logs > NEVER)
            & stop.measured[:, None]
        )
        lanes, best = jnp.arange(len(logs)), logs.argmax(axis=1)
        sound = jax.tree.map(
            lambda x: jnp.where(_by_lane(counts, x), x, held(x)[lanes, best][:, None]), particles
        )
        cloud = self if self.observe is None else seams.minding_the_row(self, particles, stop)

        def density(
            setup: Setup, particle: Particles, t: Scalar, value: Array, any_: Array
        ) -> Scalar:
            return cloud.log_density(*_held_unless(any_, (setup, particle)), t, value)

        again = cloud.each(density, stop.own, sound, stop.time, stop.value, counts.any(axis=1))
        return logs + jnp.where(counts, change(again), 0), undefined.sum(dtype=jnp.int32)

    def _resampled(
        self, particles: Particles, densities: Each, others: Each, seed: Seed
    ) -> tuple[Row, Each, Particles, Array]:
        """If no particle can explain the row, they go on as if it were missing."""
        logs = jnp.maximum(densities + others, NEVER)
        top = held(logs).max(axis=1, keepdims=True)
        weights = jnp.exp(held(logs) - top)
        sums, lost = jnp.cumsum(weights, axis=1), top[:, 0] < NEVER / 2
        weights, faded = weights / sums[:, -1:], self.alpha * particles.memory
        memory = faded + change(logs)
        slope = jnp.log((weights * jnp.exp(memory)).sum(axis=1) / jnp.exp(faded).mean(axis=1))
        term = top[:, 0] + jnp.log(sums[:, -1] / self.count) + change(slope)
        row = Row(jnp.where(lost, -jnp.inf, term), jnp.where(lost, 0, 1 / (weights**2).sum(axis=1)))
        chosen = systematic(sums / sums[:, -1:], seed)
        take = jax.vmap(
            lambda x, at: x.at[at].get(mode="promise_in_bounds", indices_are_sorted=True)
        )
        return (
            row,
            weights,
            jax.tree.map(lambda x: take(x, chosen), particles._replace(memory=change(memory))),
            chosen,
        )


_NEGLIGIBLE = 1e4


def systematic(shares: Each, seed: Seed) -> Int[Array, "lanes particles"]:
    """Evenly spaced picks from the running `shares`, without a search."""
    lanes, n = shares.shape
    u = draws.event_draws(seed, jnp.arange(lanes), Stream.RESAMPLING)[0].astype(shares.dtype)
    ends = jnp.ceil(n * shares[:, :-1] - u[:, None]).astype(jnp.int32)
    passed = jax.vmap(lambda at: jnp.zeros(n, jnp.int32).at[at].add(1, mode="drop"))(ends)
    return jnp.cumsum(passed, axis=1, dtype=jnp.int32)


def _target(setup: Setup, value: Array, measured: Array) -> Target:
    assert setup.noise_sd is not None
    seen = ~jnp.isnan(value) & measured
    sd = jnp.where(seen, setup.noise_sd.ravel(), 1).astype(value.dtype)
    return Target(jnp.where(seen, value, 0), jnp.where(seen, 1 / jnp.abs(sd), 0))


def _with_numbers(problem: Problem, setup: Setup) -> Problem:
    mine, own = problem.model, setup.model
    jumps = [
        replaced(a, rate=b.rate) if is_per_path(b.rate) else a
        for a, b in zip(mine.jumps, own.jumps, strict=True)
    ]
    rates = own.generator if varies(own.generator) else mine.generator
    return problem.but(model=replaced(mine, params=own.params, generator=rates, jumps=jumps))


def _held_unless(flag: Array, tree: Any) -> Any:
    return jax.tree.map(
        lambda x: jnp.where(flag, x, held(x)) if eqx.is_inexact_array(x) else x, tree
    )


def _by_lane(flags: Array, like: Array) -> Array:
    return flags.reshape(*flags.shape, *[1] * (like.ndim - flags.ndim))


def _saturating_sum(total: Array, more: Array) -> Array:
    return jnp.minimum(total + more.astype(total.dtype), 2**30)
