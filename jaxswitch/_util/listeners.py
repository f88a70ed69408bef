"""Collecting what is announced, from any thread, while a block of code runs."""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Listeners(Generic[T]):
    """Those who are listening for one kind of announcement."""

    def __init__(self) -> None:
        self._heard: dict[object, dict[T, None]] = {}

    def announce(self, item: T) -> None:
        """Tell every listener."""
        for heard in list(self._heard.values()):
            heard[item] = None

    @contextlib.contextmanager
    def listening(self) -> Iterator[dict[T, None]]:
        """Yield a dict whose keys are the distinct items announced meanwhile, in order."""
        self._heard[listener := object()] = {}
        try:
            yield self._heard[listener]
        finally:
            del self._heard[listener]
