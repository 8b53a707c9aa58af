"""Answering a box at which a viewer has come with a lapsed lease: where is that stream now?"""

import posixpath

from boxfleet_wire import outcomes
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, REPORTED_FLAGS, SEGMENTED, player_url
from boxfleet_wire.viewing.sessions import session_path
from tracker.control.access import AccessControl
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import BoxRecord, ChunkRecord, Ticket

_GONE = messages.Resumed(b"", None)


class Resumes:
    def __init__(self, dispatcher: Dispatcher, access: AccessControl) -> None:
        self._dispatcher, self._access = dispatcher, access

    def answer(self, box: BoxRecord, resume: messages.Resume, now: float) -> messages.Resumed:
        dispatcher, running = self._dispatcher, resume.running
        if running.chunk in dispatcher.titles.former:
            return self._into_session(dispatcher.titles.former[running.chunk], resume, now)
        record, ticket = dispatcher.titles.by_id.get(running.chunk), dispatcher.tickets.get(running.stream)
        if (
            record is None
            or running.stripe >= len(record.parts)
            or resume.extent >= len(record.chunk.extents)
            or not 0 < running.stream <= dispatcher.serial
            or (ticket is not None and ticket.stripe != running.stripe)
        ):
            return _GONE
        if resume.second_player and ticket is not None and ticket.stream.box == box.index:
            return self._admit_second(ticket, resume, now)
        if ticket is None and not running.flags & OWNED and not record.retired:
            ticket = self._readmit(box, record, resume, now)
        if (
            ticket is None
            or ticket.record.id != record.id
            or box.index not in (ticket.stream.box, *ticket.left)
        ):
            at_origin = record.chunk.extents[resume.extent].origin_url(dispatcher.origin)
            return _GONE if record.retired else messages.Resumed(b"", at_origin)
        if ticket.stream.box == box.index:
            return messages.Resumed(dispatcher.grant(ticket, now)[1], None)
        if resume.here_only or ticket.flags & (OWNED | SEGMENTED) == OWNED:
            return _GONE
        return messages.Resumed(b"", player_url(*dispatcher.grant(ticket, now), resume.extent, resume.name))

    def _admit_second(self, first: Ticket, resume: messages.Resume, now: float) -> messages.Resumed:
        dispatcher, record, ticket = self._dispatcher, first.record, None
        if record.retired or first.flags & OWNED:
            return _GONE
        if self._access.has_room(first.allowance):
            request = dispatcher.admit_player(
                record, first.flags, first.allowance, now, record.chunk.size, False, first.stream.viewer_class
            )
            if request.waiter is not None:  # a box's questions are answered in order, so this cannot wait
                dispatcher.held.drop(request.waiter, now, outcomes.TIMED_OUT)
            ticket = dispatcher.tickets.get(request.stream)
        if ticket is None:
            return messages.Resumed(b"", record.chunk.extents[0].origin_url(dispatcher.origin))
        return messages.Resumed(b"", player_url(*dispatcher.grant(ticket, now), 0, resume.name))

    def _readmit(
        self, box: BoxRecord, record: ChunkRecord, resume: messages.Resume, now: float
    ) -> Ticket | None:
        dispatcher, core, running = self._dispatcher, self._dispatcher.core, resume.running
        ends, movable = now + record.duration / 2, bool(running.flags & MOVABLE)
        decision = core.readmit(record.parts[running.stripe], now, ends, movable, box.index)
        dispatcher.carry_out(decision.instructions, now)
        for stream in decision.streams:
            if resume.here_only and stream.box != box.index:
                dispatcher.carry_out(core.release(stream, now), now)
            else:
                ticket = dispatcher.open_ticket(stream, running.flags & REPORTED_FLAGS, now, running.stream)
                ticket.left = (box.index,)
                dispatcher.statistics.resumes += 1
                return ticket
        return None

    def _into_session(self, folder: str, resume: messages.Resume, now: float) -> messages.Resumed:
        """Version 0.1 leased a whole package at one box. Its player goes on in a session at the tracker."""
        path = posixpath.normpath(posixpath.join(folder, resume.name))
        found = self._dispatcher.titles.catalogue.find(path)
        if found is None or ".." in resume.name.split("/") or resume.name.startswith("/"):
            return _GONE
        token = self._access.session_of_lease(resume.running.stream, found[0].front_path, now)
        return messages.Resumed(b"", session_path(token, path))
