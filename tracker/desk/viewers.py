"""The desk's dealings with our own viewers, who ask and release over a link and are told of moves."""

from collections import OrderedDict
from collections.abc import Sequence

from boxfleet_wire import limits, messages, outcomes
from boxfleet_wire.errors import PeerError
from boxfleet_wire.lease import MOVABLE, OWNED, SLOTLESS, stream_of
from boxfleet_wire.messages import Answer, Ask, Hello, Release
from tracker.core import ORIGIN, Stream
from tracker.desk.door import Denial, Door, remember
from tracker.desk.fleet import Fleet
from tracker.desk.records import Allowance, Entry, Send, Ticket, Viewer

_FLAGS = MOVABLE | OWNED


class ViewerDesk:
    def __init__(self, fleet: Fleet, door: Door) -> None:
        self._fleet, self._core, self._door = fleet, fleet.core, door
        self._accounts: dict[int, Viewer] = {}
        self._owed: OrderedDict[int, messages.Charged] = OrderedDict()  # to viewers who are away
        self._claims: dict[int, tuple[Viewer, int, bytes]] = {}  # by stream: viewer, ref, lease

    def connect(self, send: Send, address: str, trusted: bool, now: float) -> Viewer:
        viewer = Viewer(send, address, None if trusted else self._door.allowance(address, now))
        self._fleet.viewers[viewer] = None
        send(self._fleet.welcome())
        return viewer

    def hang_up(self, viewer: Viewer) -> None:
        """Its streams go on, and end when their boxes say so."""
        self._fleet.viewers.pop(viewer, None)
        if self._accounts.get(viewer.account) is viewer:
            del self._accounts[viewer.account]
        for stream in viewer.claims:
            if stream in self._claims and self._claims[stream][0] is viewer:
                del self._claims[stream]
        for tickets in viewer.viewings.values():
            for ticket in tickets:
                if ticket.viewer is viewer:
                    ticket.viewer = None

    def receive(self, viewer: Viewer, batch: list[messages.FromViewer], now: float) -> None:
        fleet, out = self._fleet, self._core.out
        for message in batch:
            if type(message) is Release:
                for ticket in viewer.viewings.pop(message.ref, ()):
                    if ticket.viewer is viewer:
                        fleet.release(ticket, now)
            elif isinstance(message, Hello):
                self._greet(viewer, message)
            else:
                try:
                    if viewer.allowance is not None:
                        self._door.check_rate(viewer.allowance, now)
                    if type(message) is Ask:
                        self._ask(viewer, message, now)
                    elif isinstance(message, messages.Rehome):
                        self._rehome(viewer, message, now)
                    elif isinstance(message, messages.Describe):
                        self._describe(viewer, message)
                except Denial as denial:
                    viewer.send(messages.Denied(message.ref, denial.status, str(denial)))
            if out:
                fleet.carry_out(now)

    def _ask(self, viewer: Viewer, ask: Ask, now: float) -> None:
        fleet, core, ref = self._fleet, self._core, ask.ref
        entry = fleet.shelf.by_path.get(ask.path) or self._entry_of(ask.path)
        if ref in viewer.viewings:
            raise PeerError(f"viewing {ref} is already open")
        hold_s = ask.hold_s or entry.duration
        if viewer.allowance is not None:
            hold_s = min(hold_s, entry.duration + limits.RESUME_S)
            self._check(viewer, viewer.allowance, ask, now)
        home = self._home(viewer, ask.home) if ask.home else -1
        if ask.resume is None:
            fleet.account = viewer.account if ask.counted else 0
            streams = core.request(entry.index, now, now + hold_s, True, home)
            outcome = core.outcome
            fleet.statistics.count(entry, outcome, entry.size * hold_s / entry.duration)
        else:
            streams = self._readmit(entry, now, now + hold_s) if ask.resume == entry.id else ()
            outcome = outcomes.SERVED if streams else outcomes.HOLDERS_FULL
        tickets, grants = [], []
        for stream in streams:
            # Fleet.open_ticket and Fleet.grant in one step, since this is the tracker's hot path.
            serial = fleet.serial = fleet.serial + 1
            part, box = stream.part % core.parts, fleet.boxes[stream.box]
            ticket = Ticket(serial, stream, entry, part, _FLAGS, serial, now, viewer, ref, None, serial)
            stream.tag = fleet.tickets[serial] = ticket
            tickets.append(ticket)
            expires = now + box.clock_offset + limits.LEASE_S
            grants.append((box.url, box.signer.sign(serial, serial, entry.id, part, _FLAGS, expires)))
        if tickets:
            viewer.viewings[ref] = tickets
            if viewer.allowance is not None:
                tickets[0].allowance = viewer.allowance
                viewer.allowance.viewings += 1
        if home >= 0 and outcome < outcomes.NO_COPY:
            grants = self._with_home(entry, tickets, grants, home, now)
        viewer.send(Answer(ref, outcome, entry.id, grants))

    def _check(self, viewer: Viewer, allowance: Allowance, ask: Ask, now: float) -> None:
        if len(viewer.viewings) >= limits.REMEMBERED_VIEWERS:
            raise PeerError("viewings must be released")
        self._door.check_viewings(allowance)
        query = dict(zip(("expires", "signature"), ask.proof, strict=True)) if ask.proof else {}
        self._door.check_signature(ask.path, query, now)

    def _with_home(
        self, entry: Entry, tickets: list[Ticket], grants: list[messages.Grant], home: int, now: float
    ) -> list[messages.Grant]:
        """A grant for every part: those that took no slot are read in the viewer's own box."""
        fleet = self._fleet
        leased = {ticket.part: grant for ticket, grant in zip(tickets, grants, strict=True)}
        return [
            leased.get(part)
            or fleet.grant_without_slot(fleet.boxes[home], entry, part, SLOTLESS | OWNED, now)
            for part in range(self._core.parts)
        ]

    def _entry_of(self, path: str) -> Entry:
        found = self._fleet.shelf.catalogue.find(path)
        if found is None:
            raise Denial(404, f"the catalogue has no {path!r}")
        return self._fleet.shelf.by_id[found[0].id]

    def _home(self, viewer: Viewer, name: str) -> int:
        """Reading at home takes no slot, so only a viewer at that box's address may claim to live there."""
        box = self._fleet.boxes_by_name.get(name)
        at_home = box is not None and box.up and (viewer.allowance is None or viewer.address == box.address)
        return box.index if box is not None and at_home else -1

    def _readmit(self, entry: Entry, now: float, ends: float) -> Sequence[Stream]:
        core, streams = self._core, list[Stream]()
        for part in range(entry.index * core.parts, (entry.index + 1) * core.parts):
            stream = core.readmit(part, now, ends, True)
            if stream is None:
                break
            streams.append(stream)
        # An admission policy may have given one part the slot of another.
        if len(streams) < core.parts or any(stream.box == ORIGIN for stream in streams):
            for taken in streams:
                core.release(taken, now)
            return ()
        self._fleet.statistics.resumes += 1
        self._fleet.carry_out(now)
        return streams

    def _describe(self, viewer: Viewer, describe: messages.Describe) -> None:
        catalogue = self._fleet.shelf.catalogue
        title = catalogue.by_path.get(describe.path) or (catalogue.find(describe.path) or (None,))[0]
        if title is None:
            raise Denial(404, f"the catalogue has no {describe.path!r}")
        viewer.send(messages.Described(describe.ref, None if title.id == describe.known else title))

    def _is_current(self, ticket: Ticket, signed: bytes) -> bool:
        """Whether this is a lease for the stream at its present box."""
        lease = self._fleet.boxes[ticket.stream.box].signer.verify(signed)
        return lease is not None and lease.stream == ticket.id and lease.serial >= ticket.placed

    def _rehome(self, viewer: Viewer, rehome: messages.Rehome, now: float) -> None:
        tickets = viewer.viewings.get(rehome.ref, ())
        ticket = next(
            (each for each in tickets if each.part == rehome.part and each.stream.box != ORIGIN), None
        )
        if ticket is None:
            viewer.send(messages.Moved(rehome.ref, rehome.part, None))
        elif self._is_current(ticket, rehome.lease):
            self._fleet.boxes[ticket.stream.box].complaints += 1
            self._core.rehome(ticket.stream, now)
        else:
            viewer.send(messages.Moved(rehome.ref, rehome.part, self._fleet.grant(ticket, now)))

    def _greet(self, viewer: Viewer, hello: messages.Hello) -> None:
        if viewer.account:
            raise PeerError("a viewer says hello once on a link")
        viewer.account = hello.account or 1
        self._accounts[viewer.account] = viewer
        if viewer.account in self._owed:
            viewer.send(self._owed.pop(viewer.account))
        running = hello.running
        if viewer.allowance is not None:
            running = running[: self._door.most_viewings * self._core.parts]
        for ref, _, lease in running:
            stream = stream_of(lease)
            self._claims[stream] = (viewer, ref, lease)
            viewer.claims.add(stream)
            viewer.viewings.setdefault(ref, [])
            if stream in self._fleet.tickets:
                self.adopted(self._fleet.tickets[stream])

    def adopted(self, ticket: Ticket) -> None:
        """Give a stream back to the viewer who has shown its lease, after either of us lost the link."""
        claim = self._claims.pop(ticket.id, None)
        if claim is not None:
            viewer, ref, lease = claim
            if ticket.flags == _FLAGS and ref in viewer.viewings and self._is_current(ticket, lease):
                ticket.viewer, ticket.ref = viewer, ref
                viewer.viewings[ref].append(ticket)

    def unused(self, ticket: Ticket, now: float) -> None:
        """Nobody has read on this slot for long. Only a viewer with the admin token may keep it so."""
        viewer = ticket.viewer
        if viewer is not None and viewer.allowance is not None:
            self._fleet.pass_on_allowance(ticket)
            self._fleet.release(ticket, now)

    def charge(self, charged: messages.Charged) -> None:
        statistics = self._fleet.statistics
        statistics.origin_fill_bytes += charged.origin_bytes
        statistics.box_fill_bytes += charged.box_bytes
        if charged.account in self._accounts:
            self._accounts[charged.account].send(charged)
        elif charged.account:
            owed = self._owed.get(charged.account) or remember(
                self._owed, charged.account, messages.Charged(charged.account, 0, 0)
            )
            owed.origin_bytes = min(2**62, owed.origin_bytes + charged.origin_bytes)
            owed.box_bytes = min(2**62, owed.box_bytes + charged.box_bytes)
