"""A real player's use of one chunk: it seeks, pauses and opens several connections."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from msgspec.structs import replace

from boxfleet_wire import limits, outcomes
from boxfleet_wire.errors import Denial
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import SEGMENTED
from client.reading.reservation import Reservation


class Playback:
    """Shared by all of a player's reads. It gives its slots back whenever nobody has read for `idle_s`."""

    def __init__(self, reservation: Reservation, ask: messages.Ask | None, idle_s: float) -> None:
        """Without an `ask` it reads from the origin."""
        self.reservation, self._ask, self._idle_s = reservation, ask, idle_s
        self.last_redirect: tuple[str, int, str] | None = None  # a path, an offset and a box's URL
        self._asked_at: float | None = None
        self._asked_on = 0  # which of the link's connections
        self._asking = asyncio.Lock()
        self._reading = 0
        self._turns = 0  # counts releases, so that a read which paused knows that its leases are gone
        self._timer: asyncio.TimerHandle | None = None  # while nobody reads
        self._idle_at = 0.0  # a redirect puts the timer off by this, which is cheaper than a new one

    @property
    def is_active(self) -> bool:
        return self._reading > 0 or self.reservation.on_boxes

    def leave(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        self._turns += 1
        self.reservation.release()

    def leave_when_read(self) -> None:
        if self._reading:
            self._idle_s = 0.0
        else:
            self.leave()

    async def enter(self) -> int | None:
        """Ask for slots ahead of a read. Gives the outcome if this was the first request. Raises Denial."""
        ask, asked_at = self._ask, self._asked_at
        if self._timer is not None and ask and asked_at and self._need_not_ask(ask, asked_at):
            self._idle_at = time.monotonic() + self._idle_s
            return None
        is_first = self._asked_at is None and not self._asking.locked()
        self._count(+1)
        try:
            await self._reserve()
        finally:
            self._count(-1)
        return self.reservation.outcome if is_first and self._ask else None

    async def _reserve(self) -> None:
        reservation, ask = self.reservation, self._ask
        async with self._asking:
            if ask is None or (self._asked_at is not None and self._need_not_ask(ask, self._asked_at)):
                return
            resume = None if self._asked_at is None else reservation.chunk.id
            self._turns += 1
            self._asked_on = reservation.link.connections
            try:
                await reservation.ask(replace(ask, resume=resume))
            except Denial as denial:
                if resume is None and not (ask.continues and denial.status == 429):
                    raise
            self._asked_at = time.monotonic()

    def _need_not_ask(self, ask: messages.Ask, asked_at: float) -> bool:
        if self._reading > 1 or self.reservation.outcome in outcomes.REFUSALS:
            return True
        if ask.flags & SEGMENTED and self._asked_on != self.reservation.link.connections:
            return False  # a new tracker knows nothing of a stream that was between two segments
        if self.reservation.on_boxes:
            return True
        return time.monotonic() - asked_at < limits.IDLE_S and not self.reservation.was_released  # refused

    def _count(self, change: int) -> None:
        self._reading += change
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._idle_at = None, 0.0
        if not self._reading:
            self._timer = asyncio.get_running_loop().call_later(self._idle_s, self._leave_if_idle)

    def _leave_if_idle(self) -> None:
        if (left_s := self._idle_at - time.monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left_s, self._leave_if_idle)
        else:
            self.leave()

    async def read(self, extent: int, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Bytes `start` to `stop` of the file of one of the chunk's extents."""
        chunk = self.reservation.chunk
        size = chunk.extents[extent].piece_size
        first = chunk.first_pieces[extent] - chunk.extents[extent].start // size
        self._count(+1)
        try:
            while start < stop:
                await self._reserve()
                turns = self._turns
                async with aclosing(
                    self.reservation.pieces(first + start // size, first + -(-stop // size))
                ) as pieces:
                    async for piece in pieces:
                        data = piece[start % size : start % size + stop - start]
                        start += len(data)
                        self._count(-1)
                        try:
                            yield data
                        finally:
                            self._count(+1)
                        if self._turns != turns:
                            break
        finally:
            self._count(-1)
