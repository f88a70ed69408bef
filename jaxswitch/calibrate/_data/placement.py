"""Whether a fit runs on the accelerator or on the CPU."""

import contextlib
from collections.abc import Iterator

import jax

from ..._jax.tracing import is_eager
from .observations import Observations

# A filter takes one row after another, and the search takes one step after another. A GPU pays some
# microseconds for each small operation of those, which it wins back only on about this many
# individuals or particles side by side.
_WIDE = 2**13


@contextlib.contextmanager
def placed(data: Observations | None, paths: int = 1) -> Iterator[None]:
    """Compute on the CPU, unless the data's individuals, with so many `paths` each, can fill an
    accelerator, or the user has chosen a device with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    is_narrow = data is None or len(data.labels) * paths < _WIDE
    if chosen is None and is_narrow and is_eager() and jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            chosen = jax.local_devices(backend="cpu")[0]
    with jax.default_device(chosen):
        yield
