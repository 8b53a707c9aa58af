"""Making sure that a box answers before a player is sent to it."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager
from functools import partial
from typing import Final, Generic, TypeVar

from boxfleet_wire import limits
from boxfleet_wire.http.network import NETWORK_ERRORS
from boxfleet_wire.util.tasks import SharedWork

K = TypeVar("K", bound=Hashable)

_STEPS: Final = 10


@asynccontextmanager
async def _patience(seconds: float) -> AsyncIterator[None]:
    """A time-out that is counted down in steps, so that a box is not blamed for our own delays."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def count_down(steps: int) -> None:
        nonlocal timer
        if steps:
            timer = loop.call_later(seconds / _STEPS, count_down, steps - 1)
        else:
            timeout.reschedule(loop.time())

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(seconds / _STEPS, count_down, _STEPS - 1)
        try:
            yield
        finally:
            timer.cancel()


class Liveness(Generic[K]):
    """All who ask about a box at about the same time share one ping."""

    def __init__(self, ping: Callable[[K], Awaitable[object]]) -> None:
        self._ping = ping
        self._pings = SharedWork[bool]()
        self._verdicts: dict[K, tuple[bool, float]] = {}  # and until when each holds

    async def answers(self, box: K) -> bool:
        alive, until = self._verdicts.get(box, (False, 0.0))
        if time.monotonic() < until:
            return alive
        return await self._pings.do(box, partial(self._judge, box))

    async def _judge(self, box: K) -> bool:
        try:
            async with _patience(limits.PING_S):
                await self._ping(box)
            alive, holds_s = True, limits.HEARD_WITHIN_S
        except NETWORK_ERRORS:
            alive, holds_s = False, limits.PING_S
        self._verdicts[box] = alive, time.monotonic() + holds_s
        return alive
