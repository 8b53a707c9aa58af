"""File operations in threads, so that a slow disk stalls neither a box's streams nor its heartbeat."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Final, TypeVar

T = TypeVar("T")

# There are enough that fills stuck on writes leave some for the streams. Each starts only when needed.
_THREADS: Final = ThreadPoolExecutor(32, "disk")


class DiskTrouble(Exception):
    """A write has failed. This is no OSError, because a fill takes an OSError for a network failure."""


class Disk:
    def __init__(self) -> None:
        self._last: dict[str, Future[Any]] = {}  # the latest operation on each file

    @staticmethod
    def run(work: Callable[..., T], *args: Any) -> asyncio.Future[T]:
        return asyncio.wrap_future(_THREADS.submit(work, *args))

    def in_turn(self, file: str, work: Callable[[], T]) -> asyncio.Future[T]:
        """Opening, renaming and deleting one file happen in the order in which they were asked for."""
        before = self._last.get(file)

        def take_turn() -> T:
            if before is not None:
                wait([before])
            return work()

        def forget(_: object) -> None:
            if self._last.get(file) is mine:
                del self._last[file]

        mine = self._last[file] = _THREADS.submit(take_turn)
        done = asyncio.wrap_future(mine)
        done.add_done_callback(forget)
        return asyncio.shield(done)  # the next in turn must wait for it, even if its caller does not

    def flush(self) -> None:
        """Wait until every operation that was given to `in_turn` has ended."""
        wait(self._last.values())


def write_at(fd: int, data: bytes, at: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(fd, rest, at)
        at, rest = at + written, rest[written:]
