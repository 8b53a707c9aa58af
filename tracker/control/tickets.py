"""The running streams as the outside knows them, and the leases that are signed for them."""

from boxfleet_wire import limits
from boxfleet_wire.protocol.lease import CROSSING
from boxfleet_wire.protocol.messages import Grant
from boxfleet_wire.zones import crosses
from tracker.control.records import BoxRecord, ChunkRecord, Ticket
from tracker.control.roster import Roster
from tracker.core import Stream


class Tickets:
    def __init__(self, roster: Roster) -> None:
        self._boxes = roster.by_index
        self.by_id: dict[int, Ticket] = {}
        self.serial = 0  # of the last lease. It must stay above all that earlier trackers have used
        self.term = 0

    def open(self, stream: Stream, record: ChunkRecord, flags: int, now: float, known_as: int = 0) -> Ticket:
        """A stream that goes on after a pause or a restart keeps the id that it is `known_as`."""
        self.serial += 1
        stripe = stream.part - record.parts.start
        ticket = Ticket(known_as or self.serial, stream, record, stripe, flags, self.serial, now)
        stream.tag = self.by_id[ticket.id] = ticket
        return ticket

    def close(self, ticket: Ticket) -> None:
        """A viewing counts against its address for as long as any of its stripes has a stream."""
        if self.by_id.get(ticket.id) is ticket:
            del self.by_id[ticket.id]
        ticket.stream.tag = None
        allowance, ticket.allowance = ticket.allowance, None
        if allowance is not None:
            stripes = ticket.viewer.viewings.get(ticket.ref, ()) if ticket.viewer else ()
            if heir := next((each for each in stripes if each.stream.tag is each), None):
                heir.allowance = allowance
            else:
                allowance.viewings -= 1

    def box_of(self, ticket: Ticket) -> BoxRecord:
        return self._boxes[ticket.stream.box]

    def grant(self, ticket: Ticket, now: float, more_flags: int = 0) -> Grant:
        """A fresh lease at the stream's present box."""
        box, record, flags = self._boxes[ticket.stream.box], ticket.record, ticket.flags | more_flags
        self.serial += 1
        ticket.serial, ticket.leased_at = self.serial, now
        expires = now + box.clock_offset + ticket.lease_s
        if (zone := ticket.stream.zone) and crosses(box.capacity.zone, zone):
            flags |= CROSSING
        return box.url, box.signer.sign(
            ticket.id, ticket.serial, record.id, ticket.stripe, flags, expires, record.rate, self.term, zone
        )

    def grant_without_stream(
        self, index: int, record: ChunkRecord, stripe: int, flags: int, now: float
    ) -> Grant:
        box = self._boxes[index]
        expires = now + box.clock_offset + limits.LEASE_S
        return box.url, box.signer.sign(0, 0, record.id, stripe, flags, expires, record.rate, self.term)

    def is_current(self, ticket: Ticket, signed: bytes) -> bool:
        """Whether this is a lease for the stream at its present box."""
        lease = self.box_of(ticket).signer.verify(signed)
        return lease is not None and lease.stream == ticket.id and lease.serial >= ticket.placed
