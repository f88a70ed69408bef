"""Which devices run a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

Devices = tuple[Any, ...]

AXIS = "paths"


def as_devices(devices: Sequence | int | None) -> Devices | None:
    """Check `devices=`. A count stands for that many local devices."""
    local = jax.local_devices()
    if isinstance(devices, int) and not isinstance(devices, bool):
        if not 1 <= devices <= len(local):
            raise ValueError(f"devices={devices}, but this process has {len(local)} devices.")
        return tuple(local[:devices])
    if devices is None:
        return None
    listed = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not listed or not all(d in jax.devices(getattr(d, "platform", None)) for d in listed):
        raise ValueError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if len(set(listed)) != len(listed):
        raise ValueError("devices lists a device twice.")
    return listed


def default_devices() -> Devices:
    """All of this process's devices, unless `jax.default_device` has singled one out."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def device_mesh(devices: Devices) -> DeviceMesh:
    return DeviceMesh(np.array(devices), (AXIS,))


def addressable(devices: Devices | None) -> Devices:
    """Those of the devices that this process can address."""
    local = tuple(d for d in devices or () if d.process_index == jax.process_index())
    return local or default_devices()


def home_of(n_paths: int, devices: Devices) -> Any:
    """Where a result goes: split over this process's devices, or as many as share it evenly."""
    local = addressable(devices)
    local = local[: max(k for k in range(1, len(local) + 1) if n_paths % k == 0)]
    return NamedSharding(device_mesh(local), PartitionSpec(AXIS)) if local[1:] else local[0]


def on_devices(function: Callable[..., PyTree], devices: Devices, specs: Any, out: Any) -> Callable:
    """Run `function` on each device's share of the paths. Nothing in it communicates."""
    mesh = device_mesh(devices)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)
