"""The Markov chain: its generator, its laws and its sample paths."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._jax.contexts import entry_point, unvarying
from .._jax.tracing import concrete, forbid_derivative, is_eager
from .._jax.types import Flag, Index, Rates, Scalar, Seed, Time
from .._random import draws
from .._util.arrays import as_count, as_numbers, as_values
from .._util.machine import check_memory
from .._util.per_path import PerPath, is_per_path

Law = Float[Array, " regimes"]

# How far a row of a generator may be from summing to 0, or a law from 1, relative to its size.
_TOLERANCE = 1e-4


class ChainPath(NamedTuple):
    """One path of the chain: it is in `regimes[i]` from `times[i]` until `times[i + 1]`.

    `times` starts at `t0` and never decreases. Infinite times at the end are padding. A path
    that outgrew `max_switches`, or the precision of its times, ends in a NaN time: `overflow`
    tells, and `solve` refuses it.
    """

    times: Float[Array, " points"]
    regimes: Int[Array, " points"]

    @property
    def overflow(self) -> Flag:
        """Whether the path had more switches than there was room for."""
        return jnp.isnan(jnp.asarray(self.times)[..., -1])


def make_generator(log_rates: Float[ArrayLike, "regimes regimes"]) -> Rates:
    """A valid generator from any real numbers: the rate from i to j is `exp(log_rates[i, j])`.

    The diagonal is ignored, and `-inf` rules a switch out. Optimise `log_rates` to fit rates.
    """
    logs = jnp.asarray(_as_square("log_rates", log_rates), float)
    return with_diagonal(jnp.exp(off_diagonal(logs)))


def off_diagonal(generator: Rates) -> Rates:
    """The switching rates alone, with zeros on the diagonal."""
    return jnp.where(np.eye(generator.shape[-1], dtype=bool), 0, generator)


def with_diagonal(generator: Rates) -> Rates:
    """The generator whose diagonal is derived from its off-diagonal rates."""
    rates = off_diagonal(generator)
    return rates - jnp.diag(rates.sum(axis=1))


def as_generators(generator: Any) -> Any:
    """`as_generator`, for what may be `PerPath`."""
    value = as_values("generator", generator)
    return PerPath(as_generator(value.value, 1)) if is_per_path(value) else as_generator(value)


def as_generator(generator: Any, lead: int = 0) -> Rates:
    """Check a generator, after `lead` axes of paths. A bad one that is traced becomes NaN."""
    matrix = _as_square("generator", generator, lead)
    if not isinstance(matrix, np.ndarray):
        matrix = jnp.asarray(matrix, None if jnp.issubdtype(matrix.dtype, jnp.floating) else float)
        matrix = _without_rounding(matrix, jnp)
        return jnp.where(_balanced(matrix, -1).all(-1)[..., None, None], matrix, jnp.nan)
    if not np.isfinite(matrix).all():
        raise ValueError("The generator contains NaN or infinite rates.")
    matrix = _without_rounding(matrix if matrix.dtype.kind == "f" else matrix.astype(float), np)
    if (bad := ~_balanced(matrix, -1).all(-1)).any():
        raise ValueError(f"Path {bad.argmax()}: " * lead + _why_unbalanced(matrix[bad][0]))
    check_rates(matrix)
    return jnp.asarray(matrix, float)


def check_rates(generator: np.ndarray) -> None:
    """Refuse rates that are negative or not finite."""
    bad = ~np.isfinite(generator) | ((generator < 0) & ~np.eye(generator.shape[-1], dtype=bool))
    for index in np.argwhere(bad)[:1].tolist():
        raise ValueError(
            f"generator{index} is {generator[*index]}, but a switching rate must be finite and "
            "not negative."
        )


def _as_square(name: str, matrix: Any, lead: int = 0) -> Any:
    matrix = as_numbers(name, matrix)
    if len(shape := matrix.shape[lead:]) != 2 or shape[0] != shape[1] or not matrix.size:
        raise ValueError(
            f"{name} must be a square L×L matrix{' for each path' * lead}, but it has shape "
            f"{shape}. The generator of a single regime is [[0.0]]."
        )
    return matrix


def _without_rounding(matrix: Any, xp: Any) -> Any:
    """Tidy what a matrix logarithm leaves in place of 0: negative rates, and rows off balance."""
    largest = abs(matrix).max((-2, -1), keepdims=True)
    noise = max(1e-12, 8 * float(jnp.finfo(matrix.dtype).eps)) * largest
    diagonal = np.eye(matrix.shape[-1], dtype=bool)
    rates = xp.where(diagonal | (matrix < 0) & (matrix >= -noise), 0, matrix)
    rounded = ~_balanced(matrix, -1)[..., None] & (abs(matrix.sum(-1, keepdims=True)) <= noise)
    return xp.where(diagonal, xp.where(rounded, -rates.sum(-1, keepdims=True), matrix), rates)


def _balanced(matrix: Any, axis: int) -> Any:
    return abs(matrix.sum(axis)) <= _TOLERANCE * abs(matrix).sum(axis)


def _why_unbalanced(matrix: np.ndarray) -> str:
    if (matrix >= 0).all() and any(np.allclose(matrix.sum(axis), 1, atol=1e-3) for axis in (0, 1)):
        return (
            "The generator looks like a transition matrix: it holds probabilities that sum to 1, "
            "but a generator holds rates and its rows sum to 0. For a transition matrix P over a "
            "time dt, use scipy.linalg.logm(P) / dt. If that has negative or complex rates, no "
            "generator gives P exactly, and (P - I) / dt is near if few steps switch."
        )
    if _balanced(matrix, 0).all():
        return (
            "The generator looks transposed: its columns sum to 0, but its rows must. "
            "generator[i, j] is the rate from regime i to regime j, so pass its transpose."
        )
    row = int(np.argmin(_balanced(matrix, 1)))
    return (
        f"Row {row} of the generator sums to {matrix[row].sum():g}, but each row must sum to 0. "
        "Set each diagonal entry to minus the sum of the other entries in its row."
    )


def stationary_law(generator: Rates) -> Law:
    """The law π with πΓ = 0, or NaN if there is more than one.

    Grassmann, Taksar and Heyman's elimination never subtracts, so rates may differ by any factor.
    It leaves for last a regime that all can reach, so that it never divides by 0.
    """
    rates, count = off_diagonal(jnp.asarray(generator)), len(generator)
    reached, index = _reached_from_all(rates, jnp), jnp.arange(count)
    order = (index + jnp.argmax(reached)) % count

    def remove(i: Index, rates: Rates) -> Rates:
        """Send what enters regime k on to those before it. Its column keeps the time spent."""
        k = count - i
        out = jnp.where(index < k, rates[k], 0)
        stay = jnp.where(index < k, rates[:, k], 0) / out.sum()
        return jnp.where(index == k, stay[:, None], rates + stay[:, None] * out)

    def restore(k: Index, law: Law) -> Law:
        law = jnp.where(index == k, (law * rates[:, k]).sum(), law)
        return law / law.sum()

    rates = lax.fori_loop(1, count, remove, rates[order][:, order])
    law = lax.fori_loop(1, count, restore, (index == 0).astype(rates.dtype))
    return jnp.where(reached.any(), law[(index - order[0]) % count], jnp.nan)


def expected_switches(generator: np.ndarray, span: float) -> Float[np.ndarray, " regimes"]:
    """The mean number of switches within `span`, from each regime. It doubles a short span and
    never subtracts, so rates may differ by any factor."""
    rates = np.where(np.eye(len(generator), dtype=bool), 0, generator).astype(float)
    doublings = max(0, math.ceil(math.log2(rates.max()) + math.log2(span * len(rates)))) + 10
    moves = rates * math.ldexp(span, -doublings)
    counts = moves.sum(axis=1)
    law = moves + np.diag(1 - counts)
    for _ in range(doublings):
        counts, law = np.minimum(counts + law @ counts, 1e300), law @ law
        law /= law.sum(axis=1, keepdims=True)
    return counts


def _reached_from_all(generator: Any, xp: Any) -> Any:
    """Which regimes can be reached from all. The stationary law is unique if there are any."""
    reach = (generator > 0) | np.eye(generator.shape[-1], dtype=bool)
    for _ in range(generator.shape[-1].bit_length()):
        reach = xp.matmul(reach, reach)
    return reach.all(axis=-2)


def as_start(regime0: Any, count: int, generator: Any, lead: int = 0) -> Any:
    """Check `regime0`. It becomes indices, laws, or None for the stationary law.

    `lead` is the number of leading axes that run over paths.
    """
    if isinstance(regime0, str):
        if regime0 != "stationary":
            raise ValueError(f"The only word that regime0 takes is 'stationary', not {regime0!r}.")
        if callable(generator):
            raise ValueError(
                "Rates that depend on time or state have no stationary law. "
                "Give regime0 as an index or as probabilities."
            )
        known = concrete(generator)
        if known is not None and not _reached_from_all(known, np).any(-1).all():
            raise ValueError(
                "This generator has more than one stationary law, because no regime can be "
                "reached from all the others. Give regime0 as an index or as probabilities."
            )
        return None
    start = as_numbers("regime0", regime0)
    known = concrete(start)
    if start.ndim == lead and jnp.issubdtype(start.dtype, jnp.integer):
        if known is not None and (bad := known[(known < 0) | (known >= count)]).size:
            raise ValueError(
                f"regime0 is {bad[0]}, which is out of range: the regimes are 0 to {count - 1}."
            )
        return start.astype(np.int32)
    if start.shape[lead:] != (count,):
        raise ValueError(
            f"regime0 must be an integer index, {count} probabilities or 'stationary', but it has "
            f"shape {start.shape[lead:]} and type {start.dtype}. For one value for each path, wrap "
            "it in jsw.PerPath."
        )
    if known is not None and not _is_law(known).all():
        raise ValueError(
            "The probabilities in regime0 must not be negative and must sum to 1. For one index "
            "for each path, wrap the array in jsw.PerPath."
        )
    return start if known is None else known.astype(float)


def _is_law(law: Any) -> Any:
    return (law >= 0).all(-1) & (abs(law.sum(-1) - 1) <= _TOLERANCE)


def first_regime(start: Index | Law, count: int, seed: Seed) -> tuple[Index, Flag]:
    """The regime that a path starts in, and whether `start` was valid."""
    if start.ndim == 0:
        return jnp.clip(start, 0, count - 1), (start >= 0) & (start < count)
    return choose(start, draws.event_draws(seed, 0)[0]), _is_law(start)


def holding_hazard(seed: Seed, switches: Index, dtype: Any) -> Scalar:
    """The rate, integrated over time, that must pass before the next switch: an Exp(1) draw."""
    return draws.event_draws(seed, switches)[1].astype(dtype)


def time_of_switch(t: Time, hazard: Scalar, rate: Scalar) -> Time:
    """When a constant `rate` uses up `hazard`. An absorbing regime never does."""
    return lax.stop_gradient(jnp.where(rate > 0, t + hazard / rate, jnp.inf))


def is_too_brief(t: Any, rate: Any) -> Any:
    """Whether rounding the time would shorten visits at this rate by more than about 0.3%."""
    return rate * abs(t) * jnp.finfo(t.dtype).eps > 0.25


def next_regime(seed: Seed, switches: Index, rates: Law) -> Index:
    """Where the chain goes, given the rates out of its regime."""
    return choose(rates, draws.event_draws(seed, switches + 1)[0])


def choose(weights: Law, u: Scalar) -> Index:
    """An index in proportion to the weights, from a uniform draw."""
    weights = lax.stop_gradient(weights)
    if len(weights) > 16:
        sums = jnp.cumsum(weights)
        return jnp.sum(sums[:-1] <= u * sums[-1], dtype=jnp.int32)
    sums = [weights[0]]  # Written out, since XLA's cumsum is slow along a short axis.
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    return sum(((s <= u * sums[-1]).astype(jnp.int32) for s in sums[:-1]), jnp.int32(0))


def check_span(t0: Any, t1: Any, dtype: Any) -> None:
    """Check those of the end points that are known."""
    t0, t1 = concrete(t0), concrete(t1)
    for name, t in (("t0", t0), ("t1", t1)):
        most = np.finfo(dtype).max
        if t is not None and not (-most <= t.min() and t.max() <= most):
            raise ValueError(f"{name} must be finite, but it is NaN or infinite.")
    if t0 is None or t1 is None:
        return
    is_exact = all(t.dtype == dtype or not t.ndim and t.astype(dtype) == t for t in (t0, t1))
    t0, t1 = np.broadcast_arrays(t0, t1)
    if (bad := t1 < t0).any():
        raise ValueError(f"t1 = {t1[bad][0]} is before t0 = {t0[bad][0]}: time must run forwards.")
    if is_exact:
        return
    span, kept = t1.astype(float) - t0, t1.astype(dtype).astype(float) - t0.astype(dtype)
    if (bad := np.abs(kept - span) > 1e-3 * span).any():
        raise ValueError(
            f"{np.dtype(dtype)} cannot resolve the span from t0 = {t0[bad][0]} to t1 = "
            f"{t1[bad][0]}. Measure time from t0, or enable float64."
        )


@entry_point
def sample_chain(
    generator: ArrayLike | Sequence,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    t0: ArrayLike = 0.0,
    regime0: ArrayLike | Sequence | str = 0,
    max_switches: int | None = None,
) -> ChainPath:
    """Sample the chain on `[t0, t1]`, with exact holding times.

    This is the chain that `solve` follows when given the same key. Called eagerly, the path is
    as long as it needs to be. Under `jit` or `vmap` it needs `max_switches`, and is padded.

    Example:
        ```python
        chain = jsw.sample_chain([[-1.0, 1.0], [2.0, -2.0]], 10.0, key=jax.random.key(0))
        ```
    """
    if callable(generator):
        raise ValueError(
            "Rates that depend on time or state cannot be sampled apart from the path. "
            "Use solve(..., save_at='mesh'), whose `ts` and `regimes` hold the chain."
        )
    matrix = as_generator(generator)
    span = as_numbers("t0", t0), as_numbers("t1", t1)
    if span[0].ndim or span[1].ndim:
        raise ValueError("t0 and t1 must be single numbers.")
    check_span(*span, matrix.dtype)
    start = as_start(regime0, len(matrix), matrix)
    first, last = (jnp.asarray(t, matrix.dtype) for t in span)
    inputs = matrix, first, last, start, draws.as_key(key)
    if max_switches is not None:
        room = as_count("max_switches", max_switches, 0)
        check_memory("The chain", 12.0 * room, "Lower max_switches.")
        return _sample(*inputs, room)
    if not is_eager():
        raise ValueError("Under jit, vmap or grad, sample_chain needs max_switches for its shape.")
    leaving = -np.diag(matrix)
    slowest, room = float(leaving.min() * (span[1] - span[0])), 64
    while True:
        check_memory(
            "The chain", 12.0 * max(room, slowest), "Shorten the span, or lower the rates."
        )
        times, regimes = map(np.asarray, _sample(*inputs, room))
        if not np.isnan(times[-1]):
            return ChainPath(
                jnp.asarray(times[times < np.inf]), jnp.asarray(regimes[times < np.inf])
            )
        if is_too_brief(times[times < np.inf], leaving[regimes[times < np.inf]]).any():
            raise ValueError(
                f"{times.dtype} cannot resolve holding times this short. Measure time from t0, or "
                "enable float64."
            )
        room *= 16


@eqx.filter_jit
@unvarying
def _sample(
    generator: Rates, t0: Time, t1: Time, start: Index | Law | None, key: PRNGKeyArray, room: int
) -> ChainPath:
    message = "A sampled chain has no pathwise derivative. Differentiate jsw.expectation instead."
    generator, t0, t1 = (forbid_derivative(x, message) for x in (generator, t0, t1))
    start = stationary_law(generator) if start is None else forbid_derivative(start, message)
    rates, seed = off_diagonal(generator), draws.seed_of(key)
    first, valid = first_regime(start, len(rates), seed)

    def switch(now: tuple[Time, Index], n: Index) -> tuple[tuple[Time, Index], tuple[Time, Index]]:
        t, regime = now
        t = time_of_switch(t, holding_hazard(seed, n, t.dtype), rates.sum(axis=1)[regime])
        regime = jnp.where(t <= t1, next_regime(seed, n, rates[regime]), regime)
        return (jnp.where(t <= t1, t, jnp.inf), regime), now

    (beyond, _), (times, regimes) = lax.scan(switch, (t0, first), jnp.arange(room + 1))
    whole = valid & (rates >= 0).all() & (t1 >= t0) & (beyond == jnp.inf)
    whole &= ~(is_too_brief(times, rates.sum(axis=1)[regimes]) & (times < jnp.inf)).any()
    return ChainPath(times.at[-1].set(jnp.where(whole, times[-1], jnp.nan)), regimes)
