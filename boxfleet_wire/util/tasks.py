"""Sharing out work: one piece among all who ask for it, and many pieces among a few workers."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Iterable
from typing import Any, Final, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE: Final = 16


class SharedWork(Generic[T]):
    """It goes on when those who asked have left, since they are likely to ask again."""

    def __init__(self) -> None:
        self._tasks: dict[Hashable, asyncio.Task[T]] = {}

    def __len__(self) -> int:
        return len(self._tasks)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._tasks

    async def do(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        return await asyncio.shield(self.begin(key, work))

    def begin(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> asyncio.Task[T]:
        task = self._tasks.get(key)
        if task is None or task.done():
            task = self._tasks[key] = asyncio.create_task(work())
            task.add_done_callback(lambda ended: self._ended(key, ended))
        return task

    def _ended(self, key: Hashable, task: asyncio.Task[T]) -> None:
        if self._tasks.get(key) is task:
            del self._tasks[key]
        if not task.cancelled():
            task.exception()  # or it would be logged, where nobody waits any more

    async def stop(self) -> None:
        await cancel_all(self._tasks.values())


async def cancel_all(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Returns when they have ended, however that was."""
    for task in (ending := list(tasks)):
        task.cancel()
    await asyncio.gather(*ending, return_exceptions=True)


async def each_of(items: Iterable[T], work: Callable[[T], Awaitable[R]]) -> list[R]:
    """The results in order, of a few at a time. The first failure ends the rest."""
    results: dict[int, R] = {}
    waiting = enumerate(items)

    async def worker() -> None:
        for place, item in waiting:
            results[place] = await work(item)

    workers = [asyncio.create_task(worker()) for _ in range(_AT_ONCE)]
    try:
        await asyncio.gather(*workers)
    finally:
        for task in workers:
            task.cancel()
    return [results[place] for place in range(len(results))]
