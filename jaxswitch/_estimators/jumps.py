"""What a function's jumps and kinks add to the derivatives of its mean.

A jump of size J on the surface c = 0 adds E[J δ(c) ċ] to the first derivative, and a change of
slope J′ adds E[J′ δ(c) ċ²] to the second. A path near the surface is moved onto it to read J and
J′, so two pieces that join continuously add nothing. δ is a kernel of fourth order, whose width
comes from pilot paths.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._core.changes import beyond_first_order, change, moving_as
from .._core.seams import Gaps, gaps_of, has_seams, onto_seam
from .._core.sides import NUDGES, on_both_sides
from .._core.snapshots import Snapshot
from .._core.tracing import held
from .._core.trees import Arrays, put
from .._core.types import Flag, Index, Scalar
from .._path.outcome import Result
from .._path.path import example_result
from .._path.problem import Problem
from .survey import Survey, reals_of, survey_of
from .values import real_values, weighted
from .widths import kernel, smooth_step

# The most seams that are read for one path. Of more within reach, a fair sample is taken.
_MOST = 8
_NARROWER = 0.2 ** np.arange(4)


class _Reading(NamedTuple):
    """What is found where one path is moved onto one seam."""

    jump: PyTree  # In the function, as the gap rises through 0.
    kink: PyTree  # In its slope, per unit of the gap.
    width: Scalar
    failed: Flag  # Whether neither it nor another seam at that place can be read.


@dataclasses.dataclass(frozen=True)
class Seams:
    """A function of a path, with its jumps and perhaps its kinks."""

    fn: Snapshot
    moving: tuple[bool, ...]
    kinks: bool

    @functools.cached_property
    def exist(self) -> bool:
        return has_seams(self.fn.program.jaxpr, self.moving, self.kinks)

    def gaps(self, result: Result) -> Gaps:
        inputs = [*self.fn.consts, *jax.tree.leaves(result)]
        gaps = gaps_of(self.fn.program.jaxpr, inputs, self.moving, self.kinks)
        return jnp.where(jnp.isfinite(gaps), gaps, jnp.inf).astype(result.t.dtype)

    def survey(self, problem: Problem, n_paths: int) -> Survey:
        return survey_of(self._held.gaps, problem, n_paths)

    def first_order(self, survey: Survey, result: Result, number: Index) -> tuple[PyTree, Array]:
        """Zeros shaped like the function's value, whose derivatives are those of the jumps. Also,
        for each seam, whether the path was near it and whether it then gave no reading."""
        gaps, weights, (jumps, _, widths, _), flags = self._readings(survey, result, number, held)
        return weighted(weights * change(smooth_step(gaps / widths)), jumps), flags

    def second_order(self, survey: Survey, result: Result, number: Index) -> PyTree:
        """The same for the kinks, and for how the jumps' sizes change."""
        gaps, weights, readings, _ = self._readings(survey, result, number, lambda x: x)
        jumps, kinks, widths, _ = readings
        density = lax.stop_gradient(weights * kernel(gaps / widths) / widths)
        of_jumps = weighted(density * change(gaps), jax.tree.map(change, jumps))
        of_kinks = weighted(density * change(gaps) ** 2 / 2, held(kinks))
        return jax.tree.map(jnp.add, of_jumps, of_kinks)

    def _readings(
        self, survey: Survey, result: Result, number: Index, treated: Callable
    ) -> tuple[Gaps, Gaps, _Reading, Int[Array, "2 seams"]]:
        """For the seams that are read: their gaps, how many each stands for, and what is found."""
        gaps = self.gaps(result)
        which, weights = _sample(jnp.abs(gaps) < survey.widths, number, gaps.dtype)
        seams = dataclasses.replace(self, fn=treated(self.fn))
        readings = lax.map(functools.partial(seams._read, survey, treated(result)), which)
        used = (weights > 0) & (jnp.abs(gaps[which]) < readings.width)
        near = (weights > 0) & (jnp.abs(gaps[which]) < survey.widths[which] * _NARROWER[1])
        flags = jnp.stack([near, near & readings.failed]).astype(jnp.int32)
        flags = jnp.zeros((2, len(gaps)), jnp.int32).at[:, which].add(flags)
        readings = readings._replace(width=jnp.where(used, readings.width, 1))
        return jnp.where(used, gaps[which], 0), jnp.where(used, weights, 0), readings, flags

    def _read(self, survey: Survey, result: Result, k: Index) -> _Reading:
        (line, grain), width = self._line(survey, result, k), survey.widths[k]
        gaps_at = jax.vmap(lambda gap: self._still_gaps(line(gap)))

        # A gap may hold only so far, as in a search or a branch, and the kernel must fit in that.
        widths = width * _NARROWER.astype(width.dtype)
        ends = jnp.concatenate([widths, -widths])
        holds = (jnp.abs(gaps_at(ends)[:, k] - ends) < jnp.abs(ends) / 4).reshape(2, -1).all(axis=0)
        width = jnp.where(holds, widths, 0).max()

        nudge = jnp.maximum(
            jnp.maximum(width, widths[-1]) * jnp.finfo(width.dtype).eps ** (1 / 3), 4 * grain
        )
        nudges = nudge * jnp.array(NUDGES, width.dtype)
        a, b, c, d = gaps_at(nudges)
        inner, outer = jnp.abs(c - b), jnp.abs(d - a)
        crosses = (jnp.abs(b + c) < inner / 2) & (outer > 1.5 * inner) & (outer < 3 * inner)
        # Every seam that lies on this surface finds the whole jump.
        count = (crosses & (survey.widths > 0)).sum().astype(width.dtype)
        values = functools.partial(on_both_sides, lambda x: real_values(self.fn, line(x)), nudges)

        def share(x: Array) -> Array:
            return jnp.where(crosses[k] & jnp.isfinite(x), x, 0) / jnp.maximum(count, 1)

        width = jnp.where(crosses[k] & (4 * nudge < width), width, 0)
        span = jnp.where(nudge > 0, nudge, 1)
        return _Reading(
            jax.tree.map(lambda f: share(2 * (f[2] - f[1]) - (f[3] - f[0])), values(False)),
            jax.tree.map(lambda f: share((f[3] - f[2] - f[1] + f[0]) / span), values(True)),
            width,
            (width == 0) & (count <= crosses[k]),
        )

    def _line(self, survey: Survey, result: Result, k: Index) -> tuple[Callable, Scalar]:
        """From a small gap, the result moved straight across seam `k` until it has that gap. Also
        how far rounding the result can change the gap."""
        gaps, pull_back = jax.vjp(
            lambda x: self._held.gaps(_with_reals(held(result), x)), held(reals_of(result))
        )
        # Equal gaps move together, as when a stopped state is saved many times.
        together = (gaps == gaps[k]).astype(gaps.dtype) - (gaps == -gaps[k]) * (gaps != 0)
        (slopes,) = pull_back(together)
        pairs = zip(held(reals_of(result)), slopes, strict=True)
        sizes = [jnp.nan_to_num(jnp.abs(x * slope), posinf=0).max(initial=0) for x, slope in pairs]
        grain = jnp.finfo(gaps.dtype).eps * jnp.stack(sizes).max() / jnp.abs(together).sum().clip(1)
        pairs = zip(survey.variances, slopes, strict=True)
        way = [jnp.nan_to_num(variance * slope) for variance, slope in pairs]

        def along(start: Result, length: Scalar) -> Result:
            pairs = zip(reals_of(start), way, strict=True)
            return _with_reals(start, [x + length * v for x, v in pairs])

        length, slope = onto_seam(lambda x: self._held.gaps(along(held(result), x))[k], gaps.dtype)
        found = jnp.isfinite(length) & (jnp.abs(gaps[k]) < survey.widths[k])
        length, per_gap = jnp.where(found, length, 0), jnp.where(found, 1 / slope, 0)
        length = moving_as(length, -per_gap * self.gaps(along(result, length))[k])
        return lambda gap: along(result, length + per_gap * gap), grain.astype(gaps.dtype)

    @property
    def _held(self) -> "Seams":
        return dataclasses.replace(self, fn=held(self.fn))

    def _still_gaps(self, result: Result) -> Gaps:
        return self._held.gaps(held(result))


def _sample(near: Bool[Array, " seams"], number: Index, dtype: Any) -> tuple[Array, Array]:
    """Evenly spaced ones of the seams that are `near`, and how many each stands for."""
    if len(near) <= _MOST:
        return jnp.arange(len(near)), near.astype(dtype)
    count = near.sum().astype(dtype)
    stride = jnp.maximum(count / _MOST, 1)
    offset = (number * jnp.uint32(0x9E3779B9) >> 12).astype(dtype) / 2**20  # The golden sequence.
    places = jnp.floor((jnp.arange(_MOST) + offset) * stride)
    which = (jnp.cumsum(near) <= places[:, None]).sum(axis=1).clip(0, len(near) - 1)
    return which, jnp.where(places < count, stride, 0)


def moving_inputs(fn: Snapshot, problem: Problem) -> tuple[bool, ...]:
    """Which of a function's constants, and then of a result's arrays, can have derivatives."""
    marks: Any = jax.tree.map(lambda _: False, example_result(problem))
    fields = "y", "ys", *(("t", "ts", "absorbed_at") if problem.stretched else ())
    marks = dataclasses.replace(marks, **{x: True for x in fields if getattr(marks, x) is not None})
    return (*(isinstance(x, jax.core.Tracer) for x in fn.consts), *jax.tree.leaves(marks))


def _with_reals(result: Result, reals: Arrays) -> Result:
    leaves, tree = jax.tree.flatten(result)
    return tree.unflatten(
        put(leaves, [jnp.issubdtype(x.dtype, jnp.floating) for x in leaves], reals)
    )


def terms_for(fn: Snapshot, moving: tuple[bool, ...], problem: Problem, n_paths: int) -> Any:
    """A function from a chunk's values, results and path numbers to the same values, with the
    derivatives that they lack, and to the counts of paths that `first_order` flags."""
    jumps = Seams(fn, moving, kinks=False)
    survey = jumps.survey(problem, n_paths) if jumps.exist else None

    def second_order(fn: Snapshot, problem: Problem, results: Result, numbers: Array) -> PyTree:
        seams = Seams(fn, moving, kinks=True)
        return jax.vmap(seams.second_order, (None, 0, 0))(
            seams.survey(problem, n_paths), results, numbers
        )

    def mended(values: PyTree, results: Result, numbers: Array) -> tuple[PyTree, Array]:
        terms, counts = [], jnp.zeros((2, 0), jnp.int32)
        if survey is not None:
            zeros, flags = jax.vmap(jumps.first_order, (None, 0, 0))(survey, results, numbers)
            terms, counts = [zeros], flags.sum(axis=0, dtype=jnp.int32)
        if Seams(fn, moving, kinks=True).exist:
            terms.append(
                beyond_first_order(second_order, values, fn, held(problem), results, numbers)
            )
        return jax.tree.map(lambda x, *more: sum(map(change, more), x), values, *terms), counts

    return mended
