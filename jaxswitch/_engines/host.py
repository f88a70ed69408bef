"""Reports from inside a compiled program."""

import contextlib
import ctypes
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Int

from .._jax.types import Flag
from .compiler.graph import Unsupported
from .cpu import ffi

Report = Callable[[Int[np.ndarray, " counts"]], None]
_REPORTS: dict[str, Report] = {}
_EFFECT = jax.debug.DebugEffect()


def reporter(function: Report) -> Callable[[Flag, Int[Array, " counts"]], None]:
    """From a function that warns or raises, one that has the host call it if a flag is set."""
    _REPORTS[name := f"{function.__module__}.{function.__name__}"] = function

    def report(flag: Flag, counts: Array) -> None:
        lax.cond(flag, lambda: _report.bind(counts.astype(jnp.int32), name=name), lambda: [])

    return report


def _handle(frame: ffi.Frame) -> None:
    counts = (ctypes.c_int32 * frame.length(0)).from_address(frame.addresses()[0])
    _REPORTS[frame.text()](np.array(counts))


def _lower(context: Any, counts: Any, *, name: str) -> Any:
    """A callback would keep the whole program out of JAX's persistent cache."""
    if _runs_on_one_cpu(context):
        with contextlib.suppress(Unsupported):
            target = ffi.register("jaxswitch_report", _handle)
            return jax.ffi.ffi_lowering(target, has_side_effect=True)(context, counts, name=name)
    return _call_back(context, counts, name)


def _runs_on_one_cpu(context: Any) -> bool:
    """Whether the program runs in this process, on one CPU device and outside `shard_map`."""
    module = context.module_context
    is_alone = getattr(module.axis_context, "num_devices", 0) == 1
    on_cpu = tuple(context.platforms or module.platforms) == ("cpu",)
    return is_alone and on_cpu and not module.lowering_parameters.for_export


def _call_back(context: Any, counts: Any, name: str) -> Any:
    """`jax.debug.callback` needs a CPU device, so it is used only if there are several devices."""
    if getattr(context.module_context.axis_context, "num_devices", 0) == 1:
        call = lambda counts: _REPORTS[name](counts) or ()  # noqa: E731
        return mlir.emit_python_callback(
            context, call, None, [counts], context.avals_in, [], has_side_effect=True
        )[0]
    call = lambda counts: jax.debug.callback(_REPORTS[name], counts) or []  # noqa: E731
    return mlir.lower_fun(call, multiple_results=True)(context, counts)


_report = Primitive("jaxswitch_report")
_report.multiple_results = True
_report.def_impl(lambda counts, name: _REPORTS[name](np.asarray(counts)) or [])
_report.def_effectful_abstract_eval(lambda *_, **__: ([], {_EFFECT}))
mlir.register_lowering(_report, _lower)
