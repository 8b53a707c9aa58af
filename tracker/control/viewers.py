"""Handling our own viewers, who ask and release over a link and are told of moves."""

from collections import OrderedDict
from functools import partial

from boxfleet_wire import limits, outcomes
from boxfleet_wire.errors import Denial, PeerError
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, REPORTED_FLAGS, SEGMENTED, SLOTLESS, stream_of
from boxfleet_wire.protocol.messages import Answer, Ask, Hello, Release
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.util.labels import is_label
from boxfleet_wire.viewing.sessions import Credentials
from tracker.control.access import AccessControl
from tracker.control.dispatcher import Dispatcher
from tracker.control.records import Allowance, ChunkRecord, Send, Ticket, ViewerRecord
from tracker.core import ORIGIN, Decision, Stream


class ViewerHandler:
    def __init__(self, dispatcher: Dispatcher, access: AccessControl) -> None:
        self._dispatcher, self._core, self._access = dispatcher, dispatcher.core, access
        self._accounts: dict[int, ViewerRecord] = {}
        self._owed: OrderedDict[int, messages.Charged] = OrderedDict()  # to viewers who are away
        self._claims: dict[int, tuple[ViewerRecord, int, bytes]] = {}  # by stream: viewer, ref, lease

    def connect(
        self, send: Send, address: str, trusted: bool, now: float, proxy: bool = False
    ) -> ViewerRecord:
        """A `trusted` viewer has shown the admin token. A `proxy` is believed on its players' addresses."""
        viewer = ViewerRecord(send, address, None if trusted else self._access.allowance(address, now), proxy)
        self._dispatcher.viewers[viewer] = None
        send(self._dispatcher.welcome())
        return viewer

    def hang_up(self, viewer: ViewerRecord, now: float) -> None:
        """Its streams go on, and end when their boxes say so."""
        self._dispatcher.viewers.pop(viewer, None)
        for waiter in list(viewer.waiting.values()):
            self._dispatcher.held.drop(waiter, now)
        if self._accounts.get(viewer.account) is viewer:
            del self._accounts[viewer.account]
        for stream in viewer.claims:
            if stream in self._claims and self._claims[stream][0] is viewer:
                del self._claims[stream]
        for tickets in viewer.viewings.values():
            for ticket in tickets:
                if ticket.viewer is viewer:
                    ticket.viewer = None

    def receive(self, viewer: ViewerRecord, batch: list[messages.FromViewer], now: float) -> None:
        dispatcher = self._dispatcher
        for message in batch:
            if type(message) is Release:
                for ticket in viewer.viewings.pop(message.ref, ()):
                    if ticket.viewer is viewer:
                        dispatcher.release(ticket, now)
                if viewer.waiting and message.ref in viewer.waiting:
                    dispatcher.held.drop(viewer.waiting[message.ref], now)
            elif type(message) is Hello:
                self._greet(viewer, message)
            else:
                try:
                    if type(message) is Ask:
                        self._ask(viewer, message, now)
                        continue
                    if viewer.allowance is not None and not viewer.proxy:
                        self._access.check_rate(viewer.allowance, now)
                    if isinstance(message, messages.Rehome):
                        self._rehome(viewer, message, now)
                    elif isinstance(message, messages.Describe):
                        self._describe(viewer, message, now)
                except Denial as denial:
                    viewer.send(messages.Denied(message.ref, denial.status, str(denial)))
        dispatcher.held.wake(now)

    def _ask(self, viewer: ViewerRecord, ask: Ask, now: float) -> None:
        dispatcher, core, ref = self._dispatcher, self._core, ask.ref
        if ref in viewer.viewings or ref in viewer.waiting:
            raise PeerError(f"viewing {ref} is already open")
        allowance = None if viewer.allowance is None else self._check(viewer, viewer.allowance, ask, now)
        record = dispatcher.titles.at(ask.path, ask.offset, ask.stop)
        if record is None:
            raise Denial(404, f"the catalogue has no video at {ask.path!r}")
        hold_s = ask.hold_s or record.duration
        if allowance is not None:
            hold_s = min(hold_s, record.duration + limits.RESUME_S)
        home = self._home(viewer, ask.home) if ask.home else -1
        ends, movable = now + hold_s, (ask.flags & MOVABLE) != 0
        viewer_class = self._class_of(viewer, ask) if ask.viewer_class or ask.proof or ask.session else ""
        if ask.resume is not None:
            streams = (
                self._readmit(record, now, ends, movable, viewer_class) if ask.resume == record.id else []
            )
            decision = Decision(outcomes.SERVED if streams else outcomes.HOLDERS_FULL, streams, ())
        elif core.stripes == 1:
            continues = ask.continues or record.accompanies
            decision = core.request_part(
                record.parts.start, now, ends, movable, home, continues, viewer_class
            )
        else:
            decision = core.request(record.entry.index, now, ends, movable, home, viewer_class)
        if (waiter := decision.waiter) is None:
            self._answer(viewer, ask, record, hold_s, home, allowance, decision, now, 0.0)
        else:
            viewer.waiting[ref] = waiter
            dispatcher.held.add(
                waiter, allowance, partial(self._answer, viewer, ask, record, hold_s, home, allowance)
            )
            viewer.send(messages.Pending(ref, waiter.deadline - now + limits.ANSWER_S))

    def _class_of(self, viewer: ViewerRecord, ask: Ask) -> str:
        signed = (
            ""
            if viewer.allowance is None
            else self._access.gate.class_of(Credentials(ask.proof, ask.session))
        )
        is_believed = (viewer.allowance is None or viewer.proxy) and is_label(ask.viewer_class)
        return signed or (ask.viewer_class if is_believed else "")

    def _answer(
        self,
        viewer: ViewerRecord,
        ask: Ask,
        record: ChunkRecord,
        hold_s: float,
        home: int,
        allowance: Allowance | None,
        decision: Decision,
        now: float,
        waited_s: float,
    ) -> None:
        dispatcher, ref, flags = self._dispatcher, ask.ref, ask.flags & REPORTED_FLAGS
        outcome = decision.outcome
        if viewer.waiting:
            viewer.waiting.pop(ref, None)
        if ask.resume is None:
            dispatcher.account = viewer.account if ask.counted else 0
            size, continues = record.rate * self._core.stripes * hold_s, ask.continues or record.accompanies
            dispatcher.statistics.count(record.entry, outcome, size, continues)
        # A redirecting gateway hands one lease to its player for every segment of the chunk.
        lease_s = (
            min(hold_s + limits.LEASE_S, limits.SEGMENT_LEASE_S) if flags & SEGMENTED else limits.LEASE_S
        )
        owner, tickets, grants = viewer if flags & OWNED else None, [], []
        for stream in decision.streams:
            # Dispatcher.open_ticket and Dispatcher.grant in one step, since this is the tracker's hot path.
            serial = dispatcher.serial = dispatcher.serial + 1
            part, box = stream.part - record.parts.start, dispatcher.boxes[stream.box]
            ticket = Ticket(
                serial, stream, record, part, flags, serial, now, owner, ref, None, serial, lease_s
            )
            stream.tag = dispatcher.tickets[serial] = ticket
            tickets.append(ticket)
            expires = now + box.clock_offset + lease_s
            lease = box.signer.sign(
                serial, serial, record.id, part, flags, expires, record.rate, dispatcher.term
            )
            grants.append((box.url, lease))
        if tickets:
            if owner is not None:
                viewer.viewings[ref] = tickets
            if allowance is not None:
                tickets[0].allowance = allowance
                allowance.viewings += 1
        if home >= 0 and outcome < outcomes.NO_COPY:
            grants = self._with_home(record, tickets, grants, home, now)
        viewer.send(Answer(ref, outcome, record.id, grants, waited_s))
        if decision.instructions:
            dispatcher.carry_out(decision.instructions, now)

    def _check(self, viewer: ViewerRecord, allowance: Allowance, ask: Ask, now: float) -> Allowance:
        """Gives the allowance that the viewing counts against."""
        access = self._access
        if len(viewer.viewings) >= limits.REMEMBERED_VIEWERS:
            raise PeerError("viewings must be released")
        if ask.address and viewer.proxy:
            allowance = access.allowance(ask.address, now)
        access.check_rate(allowance, now)
        access.check_viewings(allowance)
        if ask.session or access.gate.secret is not None:
            access.admit(
                self._dispatcher.titles.catalogue, ask.path, Credentials(ask.proof, ask.session), now
            )
        return allowance

    def _with_home(
        self, record: ChunkRecord, tickets: list[Ticket], grants: list[messages.Grant], home: int, now: float
    ) -> list[messages.Grant]:
        """A grant for every part: those that took no slot are read in the viewer's own box."""
        dispatcher = self._dispatcher
        leased = {ticket.stripe: grant for ticket, grant in zip(tickets, grants, strict=True)}
        return [
            leased.get(part)
            or dispatcher.grant_without_slot(dispatcher.boxes[home], record, part, SLOTLESS | OWNED, now)
            for part in range(self._core.stripes)
        ]

    def _home(self, viewer: ViewerRecord, name: str) -> int:
        """Reading at home takes no slot, so only a viewer at that box's address may claim to live there."""
        box = self._dispatcher.boxes_by_name.get(name)
        at_home = box is not None and box.up and (viewer.allowance is None or viewer.address == box.address)
        return box.index if box is not None and at_home else -1

    def _readmit(
        self, record: ChunkRecord, now: float, ends: float, movable: bool, viewer_class: str
    ) -> list[Stream]:
        core, streams = self._core, list[Stream]()
        for part in record.parts:
            decision = core.readmit(part, now, ends, movable, -1, viewer_class)
            self._dispatcher.carry_out(decision.instructions, now)
            if not decision.streams:
                break
            streams += decision.streams
        # An admission policy may have given one part the slot of another.
        if len(streams) < core.stripes or any(stream.box == ORIGIN for stream in streams):
            for taken in streams:
                self._dispatcher.carry_out(core.release(taken, now), now)
            return []
        self._dispatcher.statistics.resumes += 1
        return streams

    def _describe(self, viewer: ViewerRecord, describe: messages.Describe, now: float) -> None:
        """Anyone may read the catalogue. Whether the credentials are good is for a gateway to act on."""
        titles, path = self._dispatcher.titles, describe.path
        title, place = titles.catalogue.require(path)
        chunk = titles.chunking(title).chunk_holding(place, describe.offset, describe.stop)
        located = messages.Located(title.path, title.is_package, title.files[place], chunk)
        answer = messages.Described(describe.ref, None if located.tag == describe.known else located)
        try:
            shown = Credentials(describe.proof, describe.session)
            self._access.gate.admit(titles.catalogue, path, shown, now + self._access.unix_offset)
        except Denial as denial:
            answer.refusal = denial.status, str(denial)
        else:
            if located.file.role == "playlist" and not describe.session:
                answer.session = self._access.open_session(
                    located.file.path, now, self._access.gate.class_of(shown)
                )
        viewer.send(answer)

    def _is_current(self, ticket: Ticket, signed: bytes) -> bool:
        """Whether this is a lease for the stream at its present box."""
        lease = self._dispatcher.boxes[ticket.stream.box].signer.verify(signed)
        return lease is not None and lease.stream == ticket.id and lease.serial >= ticket.placed

    def _rehome(self, viewer: ViewerRecord, rehome: messages.Rehome, now: float) -> None:
        tickets = viewer.viewings.get(rehome.ref, ())
        ticket = next(
            (each for each in tickets if each.stripe == rehome.stripe and each.stream.box != ORIGIN), None
        )
        if ticket is None:
            viewer.send(messages.Moved(rehome.ref, rehome.stripe, None))
        elif self._is_current(ticket, rehome.lease):
            self._dispatcher.rehome(ticket, now)
        else:
            viewer.send(messages.Moved(rehome.ref, rehome.stripe, self._dispatcher.grant(ticket, now)))

    def _greet(self, viewer: ViewerRecord, hello: messages.Hello) -> None:
        if viewer.account:
            raise PeerError("a viewer says hello once on a link")
        viewer.account = hello.account or 1
        self._accounts[viewer.account] = viewer
        if viewer.account in self._owed:
            viewer.send(self._owed.pop(viewer.account))
        running = hello.running
        if viewer.allowance is not None:
            running = running[: self._access.most_viewings * self._core.stripes]
        for ref, _, lease in running:
            stream = stream_of(lease)
            self._claims[stream] = (viewer, ref, lease)
            viewer.claims.add(stream)
            viewer.viewings.setdefault(ref, [])
            if stream in self._dispatcher.tickets:
                self.adopted(self._dispatcher.tickets[stream])

    def adopted(self, ticket: Ticket) -> None:
        """Give a stream back to the viewer who has shown its lease, after either of us lost the link."""
        claim = self._claims.pop(ticket.id, None)
        if claim is not None:
            viewer, ref, lease = claim
            if (
                ticket.flags & OWNED
                and not (ticket.timed or ticket.feeds)
                and ref in viewer.viewings
                and self._is_current(ticket, lease)
            ):
                ticket.viewer, ticket.ref = viewer, ref
                viewer.viewings[ref].append(ticket)

    def unused(self, ticket: Ticket, now: float) -> None:
        """Nobody has read on this slot for long. Only a viewer with the admin token may keep it so."""
        viewer = ticket.viewer
        if viewer is not None and viewer.allowance is not None:
            self._dispatcher.pass_on_allowance(ticket)
            self._dispatcher.release(ticket, now)

    def charge(self, charged: messages.Charged) -> None:
        statistics = self._dispatcher.statistics
        statistics.origin_fill_bytes += charged.origin_bytes
        statistics.box_fill_bytes += charged.box_bytes
        if charged.account in self._accounts:
            self._accounts[charged.account].send(charged)
        elif charged.account:
            owed = self._owed.get(charged.account) or remember(
                self._owed,
                charged.account,
                messages.Charged(charged.account, 0, 0),
                limits.REMEMBERED_VIEWERS,
            )
            owed.origin_bytes = min(2**62, owed.origin_bytes + charged.origin_bytes)
            owed.box_bytes = min(2**62, owed.box_bytes + charged.box_bytes)
