"""The launch of a kernel, as part of an XLA program.

The program holds the kernel's source as an attribute of a custom call. So JAX's persistent cache
can keep it, and it runs in any process that has registered the call's target.
"""

import base64
import functools
import hashlib
import json
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from . import ffi, launch
from .kernel import Source

_DIGEST = 64  # The length of a SHA-256 in hexadecimal.


def call(
    source: Source, inputs: Sequence[Array], outputs: Sequence[jax.ShapeDtypeStruct]
) -> list[Array]:
    """Fill every row of the `outputs`, each from the same row of the inputs that have rows."""
    packed = zlib.compress(json.dumps(source).encode(), 1)
    text = hashlib.sha256(packed).hexdigest() + base64.b64encode(packed).decode()
    target = ffi.register("jaxswitch_paths", _handle)
    return list(jax.ffi.ffi_call(target, outputs)(*inputs, kernel=text))


class _Packed(NamedTuple):
    """A call's kernel, which is known by its digest and is read only if that is new."""

    digest: str
    frame: ffi.Frame

    def __eq__(self, other: Any) -> bool:
        return self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@functools.lru_cache(maxsize=64)
def _unpacked(packed: _Packed) -> launch.Kernel:
    text = zlib.decompress(base64.b64decode(packed.frame.text()[_DIGEST:]))
    return launch.compiled(Source(*json.loads(text)))


def _handle(frame: ffi.Frame) -> None:
    kernel = _unpacked(_Packed(frame.text(_DIGEST), frame))
    launch.launch(kernel, frame.addresses(), range(frame.length(-1)), ffi.check_open)
