"""Waiting for something to change."""

import asyncio


class Changes:
    """Wakes all who wait, each of whom then looks again at what it is waiting for."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] = []

    def wait(self) -> asyncio.Future[None]:
        self._waiters = [waiter for waiter in self._waiters if not waiter.done()]
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def fire(self) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)
        self._waiters.clear()
