"""A viewing that follows a real player, which seeks, pauses and opens several connections."""

import asyncio
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from boxfleet_wire import limits, messages
from client.link import Denied
from client.viewing import Viewing


class Seat:
    """One viewing, shared by all of a player's reads. It gives its slots back whenever nobody is reading."""

    def __init__(self, viewing: Viewing, path: str, query: Mapping[str, str]) -> None:
        self.viewing, self._path = viewing, path
        expires, signature = (query.get(key, "")[: limits.NAME_CHARS] for key in ("expires", "signature"))
        self._proof = (expires, signature) if signature else None
        self._asked_at: float | None = None
        self._asking = asyncio.Lock()
        self._reading = 0
        self._turns = 0  # counts releases, so that a read which paused knows that its leases are gone
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_reading(self) -> bool:
        return self._reading > 0

    def leave(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        self._turns += 1
        self.viewing.release()

    async def enter(self) -> None:
        """Ask for slots ahead of the first read. Raises Denied."""
        self._count(+1)
        try:
            await self._sit()
        finally:
            self._count(-1)

    async def _sit(self) -> None:
        async with self._asking:
            fresh = self._asked_at is not None and time.monotonic() - self._asked_at < limits.IDLE_S
            if self.viewing.on_boxes or fresh or (self._reading > 1 and self._asked_at is not None):
                return
            resume = None if self._asked_at is None else self.viewing.title.id
            self._turns += 1
            try:
                await self.viewing.ask(messages.Ask(0, self._path, proof=self._proof, resume=resume))
            except Denied:
                if resume is None:
                    raise
            self._asked_at = time.monotonic()

    def _count(self, change: int) -> None:
        self._reading += change
        if self._timer is not None:
            self._timer.cancel()
        self._timer = (
            None if self._reading else asyncio.get_running_loop().call_later(limits.IDLE_S, self.leave)
        )

    async def read(self, file: int, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Bytes `start` to `stop` of one of the title's files."""
        title = self.viewing.title
        first, size = title.first_pieces[file], title.piece_size
        self._count(+1)
        try:
            while start < stop:
                await self._sit()
                turns = self._turns
                async with aclosing(
                    self.viewing.pieces(first + start // size, first + -(-stop // size))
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
