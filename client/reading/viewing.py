"""One viewer's way through a title, from chunk to chunk and from rendition to rendition."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.errors import Denial
from boxfleet_wire.http.ranges import Span
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, SEGMENTED
from boxfleet_wire.protocol.messages import Located
from boxfleet_wire.viewing.sessions import REPLACED, Credentials
from client.reading.lookup import TitleLookup
from client.reading.origin_reads import OriginReads
from client.reading.playback import Playback
from client.reading.reservation import Reservation
from client.reading.stripe_reader import Watcher


class Viewing:
    def __init__(
        self,
        lookup: TitleLookup,
        watcher: Watcher | None = None,
        address: str = "",
        file_flags: int = MOVABLE | OWNED,
        shared: OriginReads | None = None,
        viewer_class: str = "",
    ) -> None:
        """`file_flags` are for the lease of a chunk that is not fetched in short segments."""
        self._lookup, self._watcher, self._address, self._file_flags = lookup, watcher, address, file_flags
        self._shared, self._viewer_class = shared, viewer_class
        self.responses = 0  # that a gateway is sending for it
        self._current: dict[bool, Playback] = {}  # of picture and of separate sound
        self._by_rendition: dict[int, Playback] = {}  # the last one of each rendition

    @property
    def is_active(self) -> bool:
        return any(playback.is_active for playback in self._current.values())

    def leave(self) -> None:
        for playback in self._current.values():
            playback.leave()

    def chunk_with(self, path: str, span: Span) -> tuple[Chunk, int] | None:
        """The chunk, of those that it is in, that holds these bytes, and in which extent."""
        for playback in self._by_rendition.values():
            chunk = playback.reservation.chunk
            if (extent := chunk.find(path, *span)) is not None:
                return chunk, extent
        return None

    def playback(self, chunk: Chunk, path: str, offset: int, shown: Credentials) -> Playback:
        """Going on to another chunk gives back the slots of the last."""
        playback = self._by_rendition.get(chunk.rendition)
        if playback is None or playback.reservation.chunk.id != chunk.id:
            ask = messages.Ask(0, path, proof=shown.proof, offset=offset, session=shown.session)
            ask.viewer_class = self._viewer_class
            ask.stop = chunk.size if chunk.is_file else 0
            ask.continues, ask.address, ask.flags = (
                chunk.audio in self._current,
                self._address,
                self._file_flags,
            )
            idle_s = limits.IDLE_S
            if chunk.segment_s:
                ask.flags, idle_s = MOVABLE | OWNED | SEGMENTED, limits.IDLE_SEGMENTS * chunk.segment_s + 1
            playback = self._by_rendition[chunk.rendition] = Playback(self._reservation(chunk), ask, idle_s)
        last, self._current[chunk.audio] = self._current.get(chunk.audio), playback
        if last is not None and last is not playback:
            last.leave_when_read()
        return playback

    def _reservation(self, chunk: Chunk) -> Reservation:
        return Reservation(self._lookup.link, self._lookup.origin, chunk, self._watcher, self._shared)

    async def read(
        self, path: str, located: Located, start: int, stop: int, shown: Credentials
    ) -> AsyncGenerator[bytes, None]:
        """Verified bytes of a file, which may lie in several chunks or in none."""
        file = located.file
        while start < stop:
            chunk = located.chunk
            place = None if chunk is None else chunk.find(file.path, start, start + 1)
            if place is None and file.role == "media" and chunk is not None:
                located = (await self._lookup.find(path, start, shown)).located
                if located.file.id != file.id:
                    raise Denial(410, REPLACED)
                continue
            if chunk is None or place is None:
                chunk, place = Chunk((Extent.of(file, start, stop),)), 0
                playback = Playback(self._reservation(chunk), None, 0.0)
            else:
                playback = self.playback(chunk, path, start, shown)
            end = min(stop, chunk.extents[place].stop)
            async with aclosing(playback.read(place, start, end)) as blocks:
                async for block in blocks:
                    yield block
            start = end
