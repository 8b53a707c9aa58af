"""The streams of a player that asks for each segment: one for each chunk, for as long as it keeps asking."""

import heapq
import itertools
from dataclasses import dataclass

from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.http.ranges import Span
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, SEGMENTED
from tracker.control.access import AccessControl
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import Allowance, ChunkRecord, PlayerRequest, Ticket
from tracker.core import ORIGIN


@dataclass(slots=True, eq=False)
class RenditionCursor:
    """Where one viewing is in one rendition."""

    chunk: Chunk  # as this rendition has it; the record is shared by all with the same bytes
    record: ChunkRecord
    request: PlayerRequest
    asked: tuple[str, Span] | None = None
    box: int = ORIGIN  # that it was sent to for that
    idle_at: float = 0.0
    watched: bool = False  # whether the timer knows of it


class SegmentStreams:
    def __init__(self, dispatcher: Dispatcher, access: AccessControl) -> None:
        self._dispatcher, self._access = dispatcher, access
        self._timers: list[tuple[float, int, RenditionCursor]] = []
        self._order = itertools.count()

    def enter(
        self,
        tracks: dict[int, RenditionCursor],
        chunk: Chunk,
        record: ChunkRecord,
        asked: tuple[str, Span],
        allowance: Allowance | None,
        viewer_class: str,
        now: float,
    ) -> bool:
        """Get a segment its stream, if there is to be one. Gives whether it begins a chunk."""
        dispatcher = self._dispatcher
        # A file that takes long cannot wait for its end to move, and only its box sees when it ends.
        flags = MOVABLE | SEGMENTED | OWNED if record.segment_s else 0
        track = tracks.get(chunk.rendition)
        if track is not None and track.request.outcome == outcomes.LEFT:
            del tracks[chunk.rendition]
            track = None
        if not tracks and allowance is not None:
            self._access.check_viewings(allowance)
        if track is None or now >= track.idle_at:  # a switch, and not one of several renditions read in turn
            for other in tracks.values():
                if other is not track and other.chunk.audio == chunk.audio:
                    self._release(other, now)
        if track is None or track.record is not record:
            if track is not None:
                self._release(track, now)
            continues = record.accompanies or any(not each.record.accompanies for each in tracks.values())
            request = PlayerRequest()
            if self._access.has_room(allowance):
                request = dispatcher.admit_player(record, flags, allowance, now, 0, continues, viewer_class)
            tracks[chunk.rendition] = RenditionCursor(chunk, record, request)
            return True
        track.chunk, stream = chunk, track.request.stream
        if stream and stream not in dispatcher.tickets and self._access.has_room(allowance):
            dispatcher.readmit_player(record, flags, allowance, now, track.request)
        if track.asked == asked and record.segment_s and now < track.idle_at + limits.RETRY_S:
            self._go_elsewhere(track, now)
        return False

    def ticket_for(self, track: RenditionCursor, asked: tuple[str, Span], now: float) -> Ticket | None:
        """The stream that sends a segment, or None for the origin."""
        dispatcher, record = self._dispatcher, track.record
        ticket = dispatcher.tickets.get(track.request.stream)
        track.asked, track.idle_at = asked, now + limits.IDLE_SEGMENTS * (record.segment_s or 0.0) + 1
        if ticket is not None and record.segment_s:
            ticket.timed = True
            self._watch(track)
        track.box = ORIGIN if ticket is None else ticket.stream.box
        dispatcher.statistics.count_bytes(asked[1][1] - asked[1][0], from_origin=ticket is None)
        return ticket

    def _go_elsewhere(self, track: RenditionCursor, now: float) -> None:
        """The player asks again for what it was just sent to a box for, so that box has failed it."""
        dispatcher = self._dispatcher
        ticket = dispatcher.tickets.get(track.request.stream)
        if ticket is not None and ticket.stream.box == track.box:  # else it has been moved since
            dispatcher.rehome(ticket, now)
            if track.request.stream not in dispatcher.tickets:
                track.request.stream = 0  # or the next segment would be readmitted to that box

    def _watch(self, track: RenditionCursor) -> None:
        if not track.watched:
            track.watched = True
            heapq.heappush(self._timers, (track.idle_at, next(self._order), track))

    def _release(self, track: RenditionCursor, now: float) -> None:
        ticket = self._dispatcher.tickets.get(track.request.stream)
        if ticket is not None and ticket.timed:
            self._dispatcher.release(ticket, now)

    def tick(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            track = heapq.heappop(self._timers)[2]
            track.watched = False
            if track.idle_at <= now:
                self._release(track, now)
            else:
                self._watch(track)
