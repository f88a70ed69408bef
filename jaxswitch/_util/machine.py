"""The cores and the memory that this process may use. In a container, those are not the host's."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def cores() -> int:
    """How many threads can run at once."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _quotas(_ROOT)[0])))


def memory() -> float:
    """In bytes."""
    try:
        host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        host = 2**37  # The platform does not say, so refuse only the absurd.
    return min(host, _quotas(_ROOT)[1])


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse an output of `size` bytes that would take over half of the memory."""
    if size > memory() / 2:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, too large for the "
            f"{memory() / 2**30:,.1f} GiB of memory here (the limit is half of it). {remedy}"
        )


@functools.cache
def _quotas(root: Path) -> tuple[float, float]:
    """The tightest limits on CPUs and on bytes, in either version of Linux's control groups."""
    cpus, sizes = [math.inf], [math.inf]
    for group in _groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(share := [x for name in names for x in _numbers(group / name)]) == 2:
                cpus.append(share[0] / share[1])
        sizes += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(cpus), min(sizes)


def _groups(root: Path) -> Iterator[Path]:
    """This process's groups and their parents. A container sees its own group as the topmost."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        own = Path(path.lstrip("/"))
        for name in {controllers, *controllers.split(",")}:
            yield from (root / "sys/fs/cgroup" / name / part for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """No limit is written as `max` or as −1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
