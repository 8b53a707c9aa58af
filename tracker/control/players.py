"""Handling stock players, which ask at /watch and follow a redirect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import msgspec

from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.chunks import Extent
from boxfleet_wire.catalogue.titles import File
from boxfleet_wire.http.ranges import ANY_SIZE, asked_span
from boxfleet_wire.protocol.lease import IF_IDLE, MOVABLE, PROBE, player_url
from boxfleet_wire.viewing.audience import Audience, Visit
from boxfleet_wire.viewing.sessions import Credentials, session_path, split_session, split_unread
from boxfleet_wire.viewing.signing import proof_in
from tracker.control.access import AccessControl
from tracker.control.dispatcher import Dispatcher
from tracker.control.held import HeldRequests
from tracker.control.records import Allowance, BoxRecord, ChunkRecord, PlayerRequest
from tracker.control.segments import RenditionCursor, SegmentStreams


class Redirect(msgspec.Struct, gc=False):
    location: str  # a URL, or a path at the tracker
    outcome: int | None = None  # if the core decided on this very request
    box: BoxRecord | None = None  # for a segment: the box that should be seen to answer first
    waited_s: float = 0.0


class Queued:
    """A player whose request has to wait. Set `answer` to what should be called when it is decided."""

    answer: Callable[[Redirect], None]

    def __init__(
        self, held: HeldRequests, request: PlayerRequest, redirect: Callable[[float], Redirect]
    ) -> None:
        self._held, self._request = held, request
        self._listener = lambda now: self.answer(redirect(now))
        request.listeners.append(self._listener)

    def leave(self, now: float) -> None:
        """Its connection has ended. The request keeps its place while another connection waits for it."""
        request = self._request
        if request.waiter is not None:
            request.listeners.remove(self._listener)
            if not request.listeners:
                self._held.drop(request.waiter, now)


@dataclass(slots=True)
class _PlayerViewing:
    request: PlayerRequest = field(default_factory=PlayerRequest)  # of a single file
    tracks: dict[int, RenditionCursor] = field(default_factory=dict)  # by rendition
    began: float = 0.0  # its session's Unix time


class PlayerHandler:
    def __init__(self, dispatcher: Dispatcher, access: AccessControl) -> None:
        self._dispatcher, self._core, self._access = dispatcher, dispatcher.core, access
        self.segments = SegmentStreams(dispatcher, access)
        self._audience = Audience[_PlayerViewing](
            limits.REMEMBERED_VIEWERS, lambda each: each.request.stream in dispatcher.tickets, ends_old=True
        )

    def watch(
        self,
        method: str,
        path: str,
        query: Mapping[str, str],
        headers: Mapping[str, str],
        address: str | None,
        now: float,
        boxes_tried: int = 0,
        viewer_class: str = "",
    ) -> Redirect | Queued | tuple[File, Extent]:
        """Where to send the player, or the document to answer it with. Raises Denial.

        `address` is None for one who has shown the admin token, and has no limits. The shell asks again,
        with `boxes_tried`, if the box of the last answer is silent. A signed class overrides `viewer_class`.
        """
        access, titles = self._access, self._dispatcher.titles
        allowance = None if address is None else access.allowance(address, now)
        if allowance is not None:
            access.check_rate(allowance, now)
        token, path = split_session(path)
        shown = Credentials(proof_in(query), token)
        title, place = access.admit(titles.catalogue, path, shown, now)
        signed_class = access.gate.class_of(shown)
        file = title.files[place]
        if file.role == "playlist" and not token:
            return Redirect(session_path(access.open_session(file.path, now, signed_class), file.path))
        if file.role != "media":
            return (file, Extent.of(file)) if file.is_document else self._to_origin(file)

        chunking, span = titles.chunking(title), asked_span(headers, file.size)
        if "Range" in headers and chunking.is_init(place, *span):
            return file, Extent.of(file, *span)
        chunk = chunking.chunk_for(place, *span)
        extent = None if chunk is None else chunk.find(file.path, *span)
        if chunk is None or extent is None:
            return self._to_origin(file)
        record = titles.record_of(title, chunk)
        name = path.rpartition("/")[2]
        if method == "HEAD":
            return self._probe(record, file, extent, name, now)

        visit = Visit(address or "", headers, query, token, title.path, None if title.is_package else file.id)
        known = self._audience.find(visit, now)
        viewing, track, asked = known or _PlayerViewing(), None, (file.path, span)
        viewer_class = signed_class or viewer_class
        if self._core.stripes > 1:
            is_new = self._turn_to_gateway(viewing, record)
        elif title.is_package:
            if not (token or boxes_tried):  # without a session, a second request may be another player's
                for each in viewing.tracks.values():
                    each.asked = None
            is_new = self.segments.enter(viewing.tracks, chunk, record, asked, allowance, viewer_class, now)
            track = viewing.tracks[chunk.rendition]
        else:
            flags = MOVABLE if query.get("moves") == "1" else 0
            is_new = self._single_file(viewing, record, flags, allowance, viewer_class, now)
        if known is None:
            if token:
                viewing.began = access.gate.session_of(token, now + access.unix_offset).began
            self._audience.begin(visit, viewing, now)
        unsure = IF_IDLE if known is not None and not track and self._audience.may_be_another(visit) else 0
        dispatcher, request = self._dispatcher, (track or viewing).request

        def redirect(now: float) -> Redirect:
            ticket = (
                self.segments.ticket_for(track, asked, now)
                if track
                else dispatcher.tickets.get(request.stream)
            )
            if ticket is None or boxes_tried >= limits.BOXES_TRIED:
                answer = self._to_origin(file)
            else:
                location = player_url(*dispatcher.grant(ticket, now, unsure), extent, name)
                answer = Redirect(location, box=dispatcher.boxes[ticket.stream.box] if track else None)
            if is_new:
                answer.outcome, answer.waited_s = request.outcome, request.waited_s
            return answer

        return redirect(now) if request.waiter is None else Queued(dispatcher.held, request, redirect)

    def within_chunk(self, path: str, address: str | None, now: float) -> Redirect | None:
        """A short cut past `watch`: a whole, new segment of a chunk for which the session holds a stream."""
        token, path = split_unread(path)
        viewing, dispatcher, access = self._audience.of_session(token), self._dispatcher, self._access
        if viewing is None or not access.gate.still_admits(viewing.began, path, now + access.unix_offset):
            return None
        for track in viewing.tracks.values():
            if (place := track.chunk.find(path, 0, ANY_SIZE)) is None:
                continue
            asked = path, (0, track.chunk.extents[place].file_size)
            if track.record.retired or track.asked == asked or track.request.stream not in dispatcher.tickets:
                break
            if address is not None:
                access.check_rate(access.allowance(address, now), now)
            if ticket := self.segments.ticket_for(track, asked, now):
                location = player_url(*dispatcher.grant(ticket, now), place, path.rpartition("/")[2])
                return Redirect(location, box=dispatcher.boxes[ticket.stream.box])
        return None

    def _to_origin(self, file: File) -> Redirect:
        return Redirect(file.origin_url(self._dispatcher.origin))

    def _turn_to_gateway(self, viewing: _PlayerViewing, record: ChunkRecord) -> bool:
        """Only our own viewers can put stripes together. Gives whether this is a new request."""
        if viewing.request.outcome is not None:
            return False
        viewing.request.outcome = outcomes.NEEDS_GATEWAY
        self._dispatcher.statistics.count(record.entry, outcomes.NEEDS_GATEWAY, record.chunk.size)
        return True

    def _single_file(
        self,
        viewing: _PlayerViewing,
        record: ChunkRecord,
        flags: int,
        allowance: Allowance | None,
        viewer_class: str,
        now: float,
    ) -> bool:
        """Gives whether this is a new request."""
        dispatcher, request = self._dispatcher, viewing.request
        if request.stream in dispatcher.tickets or request.waiter or request.outcome in outcomes.REFUSALS:
            return False
        if allowance is not None:
            self._access.check_viewings(allowance)
        if request.outcome not in (None, outcomes.LEFT):
            dispatcher.readmit_player(record, flags, allowance, now, request)
            return False
        size = record.chunk.size
        viewing.request = dispatcher.admit_player(record, flags, allowance, now, size, False, viewer_class)
        return True

    def _probe(self, record: ChunkRecord, file: File, extent: int, name: str, now: float) -> Redirect:
        """HEAD takes no slot and is not a request for the title."""
        dispatcher = self._dispatcher
        holder = next(iter(self._core.holders(record.parts[0])), None) if self._core.stripes == 1 else None
        if holder is None:
            return self._to_origin(file)
        grant = dispatcher.grant_without_slot(dispatcher.boxes[holder], record, 0, PROBE, now)
        return Redirect(player_url(*grant, extent, name))
