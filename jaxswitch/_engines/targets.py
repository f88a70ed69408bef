"""The native engine's two targets behind one interface, and which serves a device."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, PyTree

from .compiler.graph import Unsupported
from .compiler.program import Program
from .cpu import batch as cpu_batch
from .cpu import custom_call as cpu_call
from .cpu import kernel as cpu_kernel
from .cuda import batch as cuda_batch
from .cuda import custom_call as cuda_call
from .cuda import kernel as cuda_kernel
from .cuda import self_test
from .devices import Devices, addressable
from .pieces import DevicePiece, Piece

Source = cpu_kernel.Source | cuda_kernel.Source


class Batch(Protocol):
    """A kernel with its inputs, for direct calls."""

    def run(self, paths: range, watch: Callable[[int], None]) -> PyTree: ...

    def stream(
        self, paths: range, advance: Callable[[int], Any]
    ) -> Iterator[Piece] | Iterator[DevicePiece]: ...


class Target(NamedTuple):
    """A kind of processor that the compiler serves.

    Attributes:
        build: The kernel for a program, given whether it will run many paths and whether its step
            needs many registers.
        call: From a kernel, its traced inputs and the shapes of its outputs, those outputs.
        batch: From a kernel, its inputs, which of them have a row for each path, the shapes of one
            path's outputs as a pytree, and the devices, a `Batch`. An input with rows is indexed by
            the path's number.
        chunk_bytes: How much of a traced batch's output to hold at a time, if it need not all be.
    """

    build: Callable[[Program, bool, bool], Source]
    call: Callable[[Any, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], list[Array]]
    batch: Callable[..., Batch]
    chunk_bytes: int


CPU = Target(
    lambda program, *hints: cpu_kernel.build(program, cpu_kernel.width_for(program, *hints)),
    cpu_call.call,
    lambda *args: cpu_batch.Batch(*args[:-1]),  # All CPU devices share the same cores.
    2**24,  # It stays in the last level of cache.
)
CUDA = Target(
    lambda program, *_: cuda_kernel.build(program),
    cuda_call.call,
    cuda_batch.Batch,
    cuda_batch.PIECE_BYTES,
)


def platform_of(device: Any) -> str:
    """The name that JAX lowers for. A device itself calls both CUDA and ROCm `"gpu"`."""
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return "cuda" if is_cuda else device.platform


def of_devices(devices: Devices) -> Target:
    """The target that runs on these devices. It raises `Unsupported` if none does."""
    target = _of_platforms({*map(platform_of, devices)})
    if target is CUDA:
        for device in addressable(devices):
            self_test.require(device)
    return target


def of_lowering(context: Any) -> Target:
    """The target of a program that is being lowered. It raises `Unsupported` if there is none."""
    module = context.module_context
    if module.lowering_parameters.for_export:
        raise Unsupported("jax.export")
    if getattr(module.axis_context, "num_devices", 1) > 1:
        raise Unsupported("a jit that is sharded over several devices")
    target, gpus = _of_platforms({*(context.platforms or module.platforms)}), []
    if target is CUDA:
        with contextlib.suppress(RuntimeError):  # A machine without a GPU can lower for one.
            gpus = jax.local_devices(backend="cuda")
    for device in gpus[:1]:
        self_test.require(device)
    return target


def _of_platforms(platforms: set[str]) -> Target:
    if platforms not in ({"cpu"}, {"cuda"}):
        raise Unsupported(
            f"a device that is not a CPU or an NVIDIA GPU ({', '.join(sorted(platforms))})"
        )
    return CPU if platforms == {"cpu"} else CUDA
