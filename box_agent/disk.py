"""File operations in threads, so that a slow disk stalls neither a box's streams nor its heartbeat."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Final, TypeVar

T = TypeVar("T")

# Enough that a few fills stuck on writes leave threads for the streams. They start only when needed.
_THREADS: Final = ThreadPoolExecutor(32, "disk")


class DiskTrouble(Exception):
    """Kept apart from OSError, which in a fill otherwise means the network."""


class Disk:
    def __init__(self) -> None:
        self._last: dict[str, Future[Any]] = {}  # by file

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
        return done

    def flush(self) -> None:
        """Wait for all that was asked for in turn."""
        wait(self._last.values())
