"""Errors and warnings about paths, raised on the host once the loop is over."""

import contextlib
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ._engines.host import reporter
from ._jax.lanes import anywhere, total
from ._jax.tracing import concrete
from ._random.increments import MAX_AREA_TERMS
from ._solver.outcome import Doubts
from ._solver.status import Status
from ._util.arrays import is_large_and_remote
from ._util.listeners import Listeners

# How many paths ended with each status, and then how many raise each doubt.
Tally = Int[Array, " counts"]


class AccuracyWarning(UserWarning):
    """Paths finished, but there is a reason to doubt their values."""


_WARNINGS = Doubts(
    unstable="are unstable: an explicit step was too long for the drift, so their values are "
    "wrong even where they are finite. Use a smaller k or h_max, or in place of a fixed or "
    "adaptive mesh the default one (mesh=None). "
    "Solution.unstable marks them.",
    altered="were materially altered by a tamed, projected or truncated scheme. Set the scheme's "
    "`scale` to the state's typical size, or use a smaller h_max.",
    misdeclared="have noise that is declared diagonal or commutative but is not, so the strong "
    "order falls to ½. Give the diffusion as a d×m matrix with noise='general'.",
    capped=f"needed over {MAX_AREA_TERMS} terms for their Lévy areas, which is the cap, so the "
    "strong order is below 1. Use a larger h_max.",
    stiff="were made of backstop steps, which damp any noise or oscillation that is faster than "
    "h_min. Call once outside jit, vmap and grad to have that checked, or pass a mesh, such as "
    "jsw.choose_mesh(..., rtol=1e-3) or jsw.RobustMesh(h_max, rho=1e5).",
)
_FAILURES = slice(Status.STOPPED + 1, len(Status))
TALLY_LENGTH = len(Status) + len(_WARNINGS)


def tally(status: Any, doubts: Doubts, counted: Any = True) -> Tally:
    """Count the paths. Of traced ones, count only those that `counted` marks."""
    if isinstance(status, jax.core.Tracer):
        return _tally(status, doubts, counted)
    if is_large_and_remote(status):
        return np.asarray(_tally(status, doubts, True), np.int64)  # pyright: ignore
    known, doubts = jax.device_get((status, doubts))
    counts: Any = np.bincount(known[known != Status.OK.value], minlength=len(Status))
    counts[Status.OK] = known.size - counts.sum()
    return np.r_[counts, [*map(np.count_nonzero, doubts)]]  # pyright: ignore


@jax.jit
def _tally(status: Array, doubts: Doubts, counted: Any) -> Tally:
    flags = itertools.chain((status == member.value for member in Status), doubts)
    return jnp.stack([jnp.count_nonzero(flag & counted) for flag in flags])


def count_paths(counts: Tally) -> int:
    return int(counts[: len(Status)].sum())


def count_failed(counts: Tally) -> Int[Array, ""]:
    return counts[_FAILURES].sum()


def report(counts: Tally, throw: bool, checked: bool = False) -> None:
    """Raise for failed paths and warn of doubtful ones. Traced, with `throw=False`, do nothing.

    If pilot paths will have `checked` the run, they tell whether its backstop steps did harm.
    """
    if (known := concrete(counts)) is not None:
        _emit(known, throw, checked)
    elif throw:
        counts = jnp.stack([total(count) for count in counts])  # One report for a whole vmap.
        _emit_later(counts[_FAILURES.start :].any(), counts)


def _emit(counts: Any, throw: bool, checked: bool = False) -> None:
    if throw and count_failed(counts):
        raise RuntimeError(
            f"{failures_in(counts)} Pass throw=False to have them flagged in `status` instead, as "
            "a sampler or an optimiser needs, since some of its proposals will stray."
        )
    for message in doubts_in(counts, checked):
        warn(message)


def failures_in(counts: Any) -> str:
    failed = (status for status in list(Status)[_FAILURES] if counts[status])
    reasons = " ".join(f"{counts[x]:,} {x.message} ({x.name})." for x in failed)
    return f"{int(count_failed(counts)):,} of {count_paths(counts):,} paths failed: {reasons}"


def doubts_in(counts: Any, checked: bool = False) -> Iterator[str]:
    paths = count_paths(counts)
    # A few such paths are a stabilised scheme or the backstop doing its job.
    allowed = {"altered": 0.01 * paths, "stiff": paths if checked else 0.01 * paths}
    for name, message, count in zip(Doubts._fields, _WARNINGS, counts[len(Status) :], strict=True):
        if count > allowed.get(name, 0):
            yield f"{count:,} of {paths:,} paths {message}"


@reporter
def _emit_later(counts: np.ndarray) -> None:
    _emit(np.asarray(counts), throw=True)


_LISTENERS = Listeners[str]()  # Global, as a program warns from XLA's threads.


@contextlib.contextmanager
def warnings_issued() -> Iterator[dict[str, None]]:
    """Its keys are the messages that `warn` is given meanwhile, whatever the user's filters."""
    with _LISTENERS.listening() as heard:
        yield heard
        jax.effects_barrier()


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` from the caller's own line."""
    _LISTENERS.announce(message)
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def warner(name: str, messages: Sequence[str]) -> Callable[[Bool[Array, " messages"]], None]:
    """A traceable function that warns with each message whose flag is set in any lane."""

    def say(found: np.ndarray) -> None:
        for message in itertools.compress(messages, found):
            warn(message)

    say.__name__ = name  # A compiled program finds it by name.
    report = reporter(say)
    return lambda found: report(anywhere(found), jnp.stack([*map(anywhere, found)]))
