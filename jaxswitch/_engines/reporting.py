"""What is said about the choice of an engine."""

import contextlib
import logging
from collections.abc import Iterator

from .._util.listeners import Listeners
from .devices import Devices

log = logging.getLogger("jaxswitch")
_LISTENERS = Listeners[tuple[str, str]]()


def decline(reason: object, insists: bool) -> None:
    """Leave the work to XLA, unless the caller asked for the native engine."""
    if insists:
        raise ValueError(
            f"engine='native' cannot take {reason}. With engine='auto', XLA runs such cases."
        ) from None
    log.debug("Engine: xla, since the native engine does not take %s.", reason)


def name_of(devices: Devices | None) -> str:
    """Devices of one kind, as a person would call them. None stands for the host's processor."""
    if devices is None or devices[0].platform == "cpu":
        return "the CPU"
    return f"{len(devices)} × " * (len(devices) > 1) + devices[0].device_kind


def note(engine: str, devices: Devices | None) -> None:
    """Tell any listeners that this engine is about to run paths on these devices."""
    _LISTENERS.announce((engine, name_of(devices)))


@contextlib.contextmanager
def engines_used() -> Iterator[dict[tuple[str, str], None]]:
    """Its keys are the engine and the device of each direct call meanwhile, in any thread."""
    with _LISTENERS.listening() as heard:
        yield heard
