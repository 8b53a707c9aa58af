"""Reading a box's Join and the shelves of its inventory, and letting boxes in without holding up viewers."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Final

from boxfleet_wire import limits
from boxfleet_wire.errors import PeerError
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import ROW
from boxfleet_wire.protocol.link import Link

_QUICK_S: Final = 0.005
_REST_ROUNDS: Final = 32


class Turns:
    """Work that holds the event loop is done one piece at a time, and a long piece is followed by a rest.

    The rest lasts as long as the piece, and for many rounds of the loop however slow those are. A request
    needs many rounds, and uvloop accepts only one waiting connection in each.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._rest_until: float | None = None

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        async with self._lock:
            await self._rest()
            began = time.monotonic()
            yield
            if (took_s := time.monotonic() - began) > _QUICK_S:
                self._rest_until = time.monotonic() + took_s

    async def _rest(self) -> None:
        if self._rest_until is not None:
            for _ in range(_REST_ROUNDS):
                await asyncio.sleep(0)
            await asyncio.sleep(self._rest_until - time.monotonic())
            self._rest_until = None


async def receive_join(link: Link) -> tuple[messages.Join, list[messages.Shelf], list[messages.FromBox]]:
    """Also gives the messages that came after those in the same frame."""
    batch = await _next_frame(link)
    join = batch.pop(0) if batch else None
    if not isinstance(join, messages.Join):
        raise PeerError("a box must join first")
    shelves, copies = list[messages.Shelf](), 0
    while lacking := join.shelves - len(shelves):
        batch = batch or await _next_frame(link)
        for shelf in batch[:lacking]:
            if not isinstance(shelf, messages.Shelf):
                raise PeerError("a box must send all of its shelves right after it joins")
            shelves.append(shelf)
            copies += max(1, len(shelf.rows) // ROW.size)
        if copies > limits.COPIES_PER_BOX:
            raise PeerError(f"it has more than {limits.COPIES_PER_BOX:,} copies; lower its --storage")
        batch = batch[lacking:]
    return join, shelves, batch


async def _next_frame(link: Link) -> list[messages.FromBox]:
    await asyncio.sleep(0)  # frames that are already here would keep everyone else waiting
    async with asyncio.timeout(limits.REQUEST_HEAD_S):
        return await link.receive(messages.read_from_box)
