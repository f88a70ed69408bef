"""What a path returns."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool

from .._core.tracing import are_values
from .._path.outcome import Result
from .._path.status import succeeded
from . import tables


class Solution(Result):
    """The result of `solve`. From `simulate`, every array has a leading axis of paths.

    Attributes:
        t: When the path ended: at `t1`, at a stop, or where it failed.
        y: The state then.
        regime: The regime then. The chain is right-continuous.
        ts: The saved times, or None without `save_at`. A saved mesh is padded with infinite times.
        ys: The saved states. After a stop they hold the stopped state; after a failure, NaN.
        regimes: The saved regimes; −1 after a failure.
        used_backstop: With `save_at="mesh"`, whether the step from `ts[i]` used the backstop.
        status: A `Status`, as an integer.
        unstable: Whether an explicit step amplified the drift. Such a path is not to be trusted.
        stop_index: Which stop condition ended the path, or −1.
        absorbed_at: When each component was absorbed, or infinity.
        num_steps: The number of steps.
        num_backstop: How many of them used the backstop.
        num_switches: The number of switches.
    """

    @property
    def ok(self) -> Bool[Array, "*paths"]:
        """Whether the path reached `t1` or a stop."""
        return succeeded(self.status)

    def to_pandas(self, *, final: bool = False) -> Any:
        """A `DataFrame` with a row for each saved point; with `final`, or none saved, each path."""
        return tables.require("pandas").DataFrame(tables.columns(self, final))

    def to_xarray(self) -> Any:
        """A `Dataset` over `path`, `component`, and `time` (or `point`, for a saved mesh)."""
        return tables.dataset(self)

    def __repr__(self) -> str:
        if not are_values(self) or not eqx.is_array(self.status) or self.status.dtype.kind != "i":
            return eqx.tree_pformat(self)
        return tables.describe(self)


def as_solution(result: Result) -> Solution:
    return Solution(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    )
