"""How the host follows a running kernel, and stops it.

A kernel cannot be interrupted from outside. But a GPU can address the host's pinned memory, so each
warp now and then writes there how many paths have finished, and reads whether it should stop.
"""

import contextlib
import ctypes
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from .work_queue import PROGRESS, STOP

# The host sleeps for this share of the time so far, and for at most this many seconds.
_SLEEP_SHARE, _LONGEST_SLEEP = 0.01, 0.05


class Mailbox:
    """Two words of pinned memory, for one launch at a time on one device."""

    def __init__(self, device: Any) -> None:
        pinned = SingleDeviceSharding(device, memory_kind="pinned_host")
        self._owner = jax.device_put(np.zeros(2, np.uint32), pinned, may_alias=False)
        self.address = self._owner.block_until_ready().unsafe_buffer_pointer()
        self.words = (ctypes.c_uint32 * 2).from_address(self.address)
        _ALL.append(self)


# None is ever freed, since a second Ctrl-C can leave a kernel running.
_ALL: list[Mailbox] = []
_FREE: dict[Any, list[Mailbox]] = {}


@contextlib.contextmanager
def mailboxes(devices: list[Any]) -> Iterator[list[Mailbox]]:
    """A cleared mailbox for each device. On an exception they ask their kernels to stop, and are
    not used again."""
    taken = list(map(_take, devices))
    try:
        yield taken
    except BaseException:
        for mailbox in taken:
            mailbox.words[STOP] = 1
        raise
    for device, mailbox in zip(devices, taken, strict=True):
        _FREE[device].append(mailbox)


def _take(device: Any) -> Mailbox:
    try:
        mailbox = _FREE.setdefault(device, []).pop()
    except IndexError:
        mailbox = Mailbox(device)
    mailbox.words[PROGRESS] = 0
    return mailbox


def wait(result: Any, watched: list[Mailbox], watch: Callable[[int], None]) -> None:
    """Wait for a result where Ctrl-C is heard, and tell `watch` how many paths are done."""
    start = time.perf_counter()
    while not result.is_ready():
        watch(sum(mailbox.words[PROGRESS] for mailbox in watched))
        time.sleep(min(_SLEEP_SHARE * (time.perf_counter() - start), _LONGEST_SLEEP))
    result.block_until_ready()  # It raises if the launch failed.
