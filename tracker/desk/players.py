"""The desk's dealings with stock players, which ask at /watch and follow a redirect."""

from collections.abc import Mapping
from dataclasses import dataclass

from boxfleet_wire import limits, outcomes
from boxfleet_wire.audience import REPLACED, Audience, Visit
from boxfleet_wire.catalogue import Title
from boxfleet_wire.lease import MOVABLE, PROBE, SEGMENTED, leased_url
from tracker.core import Stream
from tracker.desk.door import Denial, Door
from tracker.desk.fleet import Fleet
from tracker.desk.records import Entry


@dataclass(slots=True)
class _Viewing:
    entry: Entry
    stream: int = 0  # its ticket's id, which outlives the ticket


class PlayerDesk:
    def __init__(self, fleet: Fleet, door: Door) -> None:
        self._fleet, self._core, self._door = fleet, fleet.core, door
        self._audience = Audience[_Viewing](
            limits.REMEMBERED_VIEWERS, lambda each: each.stream in fleet.tickets
        )

    def watch(
        self,
        method: str,
        path: str,
        query: Mapping[str, str],
        headers: Mapping[str, str],
        address: str,
        now: float,
    ) -> str:
        """Where to send the player. Raises Denial."""
        fleet, door = self._fleet, self._door
        allowance = door.allowance(address, now)
        door.check_rate(allowance, now)
        found = fleet.shelf.catalogue.find(path)
        if found is None:
            door.check_signature(path, query, now)
            raise Denial(404, fleet.shelf.catalogue.why_not(path))
        title, file = found
        entry, name = fleet.shelf.by_id[title.id], title.files[file].name
        visit = Visit(address, headers, query, title, file)
        viewing = self._audience.find(visit, now)
        if viewing is None or not name:  # a segment's relative URL drops the playlist's signature
            door.check_signature(path, query, now)
        if method == "HEAD":
            return self._probe(entry, title, file, path, now)

        ticket = None if viewing is None else fleet.tickets.get(viewing.stream)
        if ticket is None:
            if viewing is not None and viewing.entry.id != entry.id:
                raise Denial(410, REPLACED)
            door.check_viewings(allowance)
            flags = self._flags(entry, query.get("moves") == "1")
            stream = self._admit(entry, flags, viewing is None, now)
            viewing = viewing or self._audience.begin(visit, _Viewing(entry), now)
            if stream is not None:
                ticket = fleet.open_ticket(stream, entry, flags, now, viewing.stream)
                ticket.allowance, viewing.stream = allowance, ticket.id
                allowance.viewings += 1
            if self._core.out:
                fleet.carry_out(now)
        if ticket is None:
            return title.origin_url(fleet.origin, file)
        url, lease = fleet.grant(ticket, now)
        return leased_url(url, lease, name or path.rpartition("/")[2])

    def _flags(self, entry: Entry, moves: bool) -> int:
        if (
            entry.title.is_package
            and entry.title.largest_file <= limits.MOVABLE_FILE_S * self._fleet.shelf.slot_rate
        ):
            return MOVABLE | SEGMENTED
        return MOVABLE if moves else 0

    def _admit(self, entry: Entry, flags: int, new: bool, now: float) -> Stream | None:
        fleet, core, movable = self._fleet, self._core, bool(flags & MOVABLE)
        if core.parts > 1:
            if new:
                fleet.statistics.count(entry, outcomes.NEEDS_GATEWAY, entry.size)
            return None
        if not new:
            stream = core.readmit(entry.index, now, now + entry.duration / 2, movable)
            fleet.statistics.resumes += stream is not None
            return stream
        fleet.account = 0
        streams = core.request(entry.index, now, now + entry.duration, movable)
        fleet.statistics.count(entry, core.outcome, entry.size)
        return streams[0] if streams else None

    def _probe(self, entry: Entry, title: Title, file: int, path: str, now: float) -> str:
        """HEAD takes no slot and is not a request for the title."""
        holder = next(iter(self._core.holders(entry.index)), None) if self._core.parts == 1 else None
        if holder is None:
            return title.origin_url(self._fleet.origin, file)
        grant = self._fleet.grant_without_slot(self._fleet.boxes[holder], entry, 0, PROBE, now)
        return leased_url(*grant, title.files[file].name or path.rpartition("/")[2])
