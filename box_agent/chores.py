"""A queue of like pieces of work, of which only a few run at once. An empty one has no task."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

from boxfleet_wire.util.tasks import cancel_all

T = TypeVar("T", bound=Hashable)


class Chores(Generic[T]):
    def __init__(self, do: Callable[[T], Awaitable[object]], at_once: int = 1) -> None:
        self._do, self._at_once = do, at_once
        self._waiting: OrderedDict[T, bool] = OrderedDict()
        self._workers: set[asyncio.Task[object] | None] = set()

    @property
    def is_idle(self) -> bool:
        return not self._workers

    def add(self, item: T) -> None:
        """An item that is waiting already keeps its place."""
        self._waiting[item] = True
        if len(self._workers) < self._at_once:
            self._workers.add(asyncio.create_task(self._work()))

    def withdraw(self, item: T) -> bool:
        """Gives whether it was waiting."""
        return self._waiting.pop(item, False)

    async def _work(self) -> None:
        try:
            while self._waiting:
                await self._do(self._waiting.popitem(last=False)[0])
                await asyncio.sleep(0)  # a chore may find nothing to wait for
        finally:
            self._workers.discard(asyncio.current_task())

    async def stop(self) -> None:
        self._waiting.clear()
        self._at_once = 0
        await cancel_all(filter(None, self._workers))
