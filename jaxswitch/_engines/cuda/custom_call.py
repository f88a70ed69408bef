"""The launch of a kernel, as part of an XLA program.

XLA has a built-in custom call that hands PTX to the driver, with the address of each operand and
then of each result as the kernel's parameters. It is not a public part of XLA, so this module is
its only use here, and `self_test` tries it before any path depends on it.
"""

import ctypes
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from ..compiler.graph import Unsupported
from . import ptx
from .kernel import Source
from .work_queue import COUNT, FIRST, MAILBOX_HIGH, MAILBOX_LOW, WARP

TARGET = "__gpu$xla.gpu.ptx"
# About as many as the largest cards keep in flight. Blocks beyond a card's own number start late,
# find the queue empty, and end.
_MAX_THREADS = 2**18
_MAX_WORKSPACE_BYTES = 2**30
# The counters have 32 bits, and each thread may ask once for a path that is not there.
_MAX_PATHS = 2**32 - 2 * _MAX_THREADS


def settings(paths: range, mailbox: ctypes.Array | None = None) -> UInt32[np.ndarray, " 4"]:
    """What tells a kernel to run the paths with these numbers, and to watch this mailbox."""
    words = np.zeros(4, np.uint32)
    words[[COUNT, FIRST]] = len(paths), paths.start
    words[[MAILBOX_HIGH, MAILBOX_LOW]] = divmod(ctypes.addressof(mailbox) if mailbox else 0, 2**32)
    return words


def call(
    source: Source, inputs: Sequence[Array], outputs: Sequence[jax.ShapeDtypeStruct]
) -> list[Array]:
    """Fill every row of the `outputs`, each from the same row of the inputs that have rows."""
    return launch(source, settings(range(len(outputs[0]))), inputs, outputs)


def launch(
    source: Source,
    settings: UInt32[ArrayLike, " 4"],
    inputs: Sequence[Array],
    outputs: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    """Fill the first rows of the `outputs` with the paths that the `settings` name.

    The number of rows sets only the size of the grid, so it never changes the kernel.
    """
    if (rows := len(outputs[0])) > _MAX_PATHS:
        raise Unsupported(f"{rows:,} paths in one launch")
    block_bytes = source.scratch_bytes * (ptx.BLOCK // WARP)
    blocks = math.ceil(min(max(rows, 1), _MAX_THREADS) / ptx.BLOCK)
    blocks = min(blocks, _MAX_WORKSPACE_BYTES // max(block_bytes, 1))
    counters, uniform, workspace = map(_words, (8, source.uniform_bytes, blocks * block_bytes))
    prepared = _kernel(source.setup, 1, 1, [settings, *inputs], [counters, uniform], {})
    # The main kernel changes the counters. So that XLA knows, they are also its first result.
    operands, aliases = [settings, *inputs, *prepared], {len(inputs) + 1: 0}
    results = [counters, workspace, *outputs]
    return _kernel(source.main, blocks, ptx.BLOCK, operands, results, aliases)[2:]


def _words(size: int) -> jax.ShapeDtypeStruct:
    """Room for `size` bytes, and never for none, so that each buffer has an address of its own."""
    return jax.ShapeDtypeStruct((max(math.ceil(size / 4), 1),), np.uint32)


def _kernel(
    module: str,
    blocks: int,
    threads: int,
    operands: Sequence[ArrayLike],
    results: Sequence[jax.ShapeDtypeStruct],
    aliases: dict[int, int],
) -> list[Array]:
    name, text = ptx.compile(module)
    sizes = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=threads, block_y=1, block_z=1)
    attributes = {key: np.int32(n) for key, n in (sizes | {"shared_mem_bytes": 0}).items()}
    function = jax.ffi.ffi_call(TARGET, results, input_output_aliases=aliases)
    return list(function(*operands, name=name, kernel_type="ptx", kernel_data=text, **attributes))
