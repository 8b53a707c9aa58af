"""Driving the viewing's machine over the link to the tracker, for a gateway or a program's viewer."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing, closing, suppress
from typing import Final

from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.errors import Denial
from boxfleet_wire.protocol.lease import MOVABLE, OWNED
from boxfleet_wire.protocol.messages import Ask, Located
from boxfleet_wire.viewing.machine import Action, Cursor, IdleTimers, Viewing
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.sessions import REPLACED
from client.reading.lookup import TitleLookup
from client.reading.origin_reads import OriginReads
from client.reading.reservation import Reservation
from client.reading.stripe_reader import Watcher

_TICK_S: Final = 0.2


class LinkedCursor(Cursor):
    def __init__(self, reservation: Reservation) -> None:
        super().__init__(reservation.chunk)
        self.reservation = reservation
        self._place: tuple[str, int] | None = None  # the path and offset by which the tracker knows the chunk
        self._asked_on = 0  # which of the link's connections

    @property
    def box(self) -> str | None:
        # A new tracker knows nothing of a stream that was between two segments.
        is_lost = self.chunk.segment_s and self._asked_on != self.reservation.link.connections
        return None if is_lost or (grant := self.reservation.grant) is None else grant[0]

    async def ask(self, action: Action, request: PlayerRequest, offset: int, flags: int) -> None:
        """Carry out ADMIT or READMIT, for a request from this `offset` of its file."""
        chunk, (proof, session) = self.chunk, request.credentials
        # Chunks of one file overlap by up to a piece, so a later offset might name the next chunk.
        path, offset = self._place = self._place or (request.path, offset)
        ask = Ask(0, path, proof=proof, session=session, offset=offset, flags=flags)
        ask.address, ask.viewer_class, ask.continues = request.address, request.viewer_class, self.continues
        ask.zone_pass = request.zone_pass
        ask.stop = chunk.size if chunk.is_file else 0
        ask.resume = chunk.id if action is Action.READMIT else None
        self._asked_on = self.reservation.link.connections
        try:
            await self.reservation.ask(ask)
        except Denial as denial:
            self.denial = denial
        else:
            self.outcome = self.reservation.outcome if action is Action.ADMIT else self.outcome


class LinkedViewing(Viewing[LinkedCursor]):
    def __init__(self, viewings: "Viewings") -> None:
        super().__init__(viewings.timers, viewings.new_cursor)
        self.responses = 0  # that a gateway is sending for it
        # By rendition. An answer takes time here, and parallel requests must not each ask for a stream.
        self.turns = defaultdict[int, asyncio.Lock](asyncio.Lock)


def release(cursors: Iterable[LinkedCursor]) -> None:
    for cursor in cursors:
        cursor.reservation.release()


class Viewings:
    def __init__(
        self, lookup: TitleLookup, watcher: Watcher | None = None, shared: OriginReads | None = None
    ) -> None:
        self._lookup, self._watcher, self._shared = lookup, watcher, shared
        self.timers = IdleTimers[LinkedCursor]()

    def new_cursor(self, chunk: Chunk) -> LinkedCursor:
        lookup = self._lookup
        return LinkedCursor(Reservation(lookup.link, lookup.origin, chunk, self._watcher, self._shared))

    async def release_idle(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(_TICK_S)
            release(self.timers.due(time.monotonic()))

    async def read(
        self, viewing: LinkedViewing, request: PlayerRequest, located: Located, start: int, stop: int
    ) -> AsyncGenerator[bytes, None]:
        """Verified bytes of a file, which may lie in several chunks or in none. Raises Denial."""
        file = located.file
        while start < stop:
            chunk = located.chunk
            place = None if chunk is None else chunk.find(file.path, start, start + 1)
            if place is None and chunk is not None:
                located = (await self._lookup.find(request, start)).located
                if located.file.id != file.id:
                    raise Denial(410, REPLACED)
                continue
            if chunk is None or place is None:
                cursor, place = self.new_cursor(Chunk((Extent.of(file, start, stop),))), 0
            else:
                cursor, left = viewing.move_to(chunk, time.monotonic())
                release(left)
            extent = Extent.of(file) if cursor.chunk.grows else cursor.chunk.extents[place]
            end = min(stop, extent.stop)
            while start < end:
                if chunk is not None:
                    await self._get_stream(viewing, cursor, request, start)
                async with aclosing(_until_released(cursor, place, extent, start, end)) as blocks:
                    async for block in blocks:
                        start += len(block)
                        yield block

    async def _get_stream(
        self, viewing: LinkedViewing, cursor: LinkedCursor, request: PlayerRequest, offset: int
    ) -> None:
        """We read from the box ourselves, so we can follow any move, and we know when the stream ends."""
        flags = request.lease_flags(cursor.chunk) | MOVABLE | OWNED
        async with viewing.turns[cursor.chunk.rendition]:
            with closing(viewing.get_stream(cursor, time.monotonic())) as steps, suppress(StopIteration):
                action, _ = next(steps)
                await cursor.ask(action, request, offset, flags)
                steps.send(time.monotonic())


async def _until_released(
    cursor: LinkedCursor, place: int, extent: Extent, start: int, stop: int
) -> AsyncGenerator[bytes, None]:
    """Bytes of the file of the chunk's extent at `place`. While the reader pauses, the cursor is idle."""
    reservation, size = cursor.reservation, extent.piece_size
    first, end, releases = start // size, -(-stop // size), reservation.releases
    if cursor.chunk.grows:
        pieces = reservation.pieces_of_file(place, extent, first, end)
    else:
        base = cursor.chunk.first_pieces[place] - extent.start // size
        pieces = reservation.pieces(base + first, base + end)
    async with aclosing(pieces):
        while start < stop and reservation.releases == releases:
            cursor.users += 1
            try:
                piece = await anext(pieces)
            finally:
                cursor.users -= 1
                cursor.touch(time.monotonic())
            data = piece[start % size : start % size + stop - start]
            start += len(data)
            yield data
