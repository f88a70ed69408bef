"""What is said when the native engine does not run."""

import logging

log = logging.getLogger("jaxswitch")


def decline(reason: object, insists: bool) -> None:
    """Leave the work to XLA, unless the caller asked for the native engine."""
    if insists:
        raise ValueError(
            f"engine='native' cannot take {reason}. With engine='auto', XLA runs such cases."
        ) from None
    log.debug("Engine: xla, since the native engine does not take %s.", reason)
