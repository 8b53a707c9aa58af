"""The state that the desks share, and the step from the core's instructions to orders on the links."""

from collections.abc import Callable

from boxfleet_wire import limits, messages
from boxfleet_wire.catalogue import Catalogue
from boxfleet_wire.lease import OWNED, leased_url
from tracker.core import ORIGIN, Core, Evict, Fill, Move, Stream
from tracker.desk.records import Box, Entry, Ticket, Viewer
from tracker.desk.shelf import Shelf
from tracker.desk.statistics import MoveRecord, Statistics


class Fleet:
    def __init__(
        self,
        core: Core,
        origin: str,
        first_serial: int,
        *,
        slot_rate: float | None = None,
        play_s: float | None = None,
        log: Callable[..., None] = lambda event, **fields: None,
    ) -> None:
        """`first_serial` must be above every serial that an earlier tracker of these boxes has used."""
        self.core, self.origin, self.log = core, origin, log
        self.shelf = Shelf(core, slot_rate, play_s)
        self.statistics = Statistics()
        self.boxes: list[Box] = []  # by the core's index
        self.boxes_by_name: dict[str, Box] = {}
        self.viewers: dict[Viewer, None] = {}  # not a set, whose order differs from run to run
        self.tickets: dict[int, Ticket] = {}
        self.serial = first_serial
        self.beat_s = limits.BEAT_S
        self.account = 0  # that pays for the fills ordered now: the last request's

    def welcome(self) -> messages.Welcome:
        return messages.Welcome(self.origin, self.shelf.slot_rate, self.core.parts, self.beat_s)

    def announce(self) -> None:
        welcome = self.welcome()
        for box in self.boxes:
            box.send(welcome)
        for viewer in self.viewers:
            viewer.send(welcome)

    def stock(self, catalogue: Catalogue, now: float) -> None:
        slot_rate = self.shelf.slot_rate
        self.shelf.stock(catalogue, now)
        if self.shelf.slot_rate != slot_rate:
            self.announce()
        self.carry_out(now)

    def open_ticket(self, stream: Stream, entry: Entry, flags: int, now: float, known_as: int = 0) -> Ticket:
        self.serial = serial = self.serial + 1
        stream.tag = self.tickets[known_as or serial] = ticket = Ticket(
            known_as or serial, stream, entry, stream.part % self.core.parts, flags, serial, now
        )
        return ticket

    def grant(self, ticket: Ticket, now: float) -> messages.Grant:
        """A fresh lease at the stream's present box."""
        box = self.boxes[ticket.stream.box]
        self.serial = ticket.serial = serial = self.serial + 1
        ticket.leased_at = now
        expires = now + box.clock_offset + limits.LEASE_S
        return box.url, box.signer.sign(
            ticket.id, serial, ticket.entry.id, ticket.part, ticket.flags, expires
        )

    def grant_without_slot(self, box: Box, entry: Entry, part: int, flags: int, now: float) -> messages.Grant:
        expires = now + box.clock_offset + limits.LEASE_S
        return box.url, box.signer.sign(0, 0, entry.id, part, flags, expires)

    def forget(self, ticket: Ticket) -> None:
        if self.tickets.get(ticket.id) is ticket:
            del self.tickets[ticket.id]
        ticket.stream.tag = None
        if ticket.allowance is not None:
            ticket.allowance.viewings -= 1
            ticket.allowance = None

    def release(self, ticket: Ticket, now: float) -> None:
        self.forget(ticket)
        self.core.release(ticket.stream, now)

    def end_fill(self, box: Box, part: int) -> None:
        source = box.filling.pop(part, None)
        if source is not None:
            self.forget(source)

    def carry_out(self, now: float) -> None:
        """Send the orders that follow from what the core has decided."""
        instructions = self.core.out[:]
        self.core.out.clear()
        for instruction in instructions:
            if isinstance(instruction, Move):
                self._move(instruction, now)
            elif isinstance(instruction, Fill):
                self._fill(instruction, now)
            else:
                self._evict(instruction)

    def _entry(self, part: int) -> tuple[Entry, int]:
        title, part = divmod(part, self.core.parts)
        return self.shelf.entries[title], part

    def _fill(self, fill: Fill, now: float) -> None:
        box, (entry, part) = self.boxes[fill.box], self._entry(fill.part)
        source = url = None
        if fill.source is not None:
            if fill.source.box == ORIGIN:
                return  # cancelled by a later instruction of the same decision
            source = self.open_ticket(fill.source, entry, OWNED, now)
            source.feeds_a_fill = True
            url = leased_url(*self.grant(source, now))
        self.end_fill(box, fill.part)
        box.filling[fill.part] = source
        box.send(messages.Fill(entry.title, part, self.account, url))

    def _evict(self, evict: Evict) -> None:
        box, (entry, part) = self.boxes[evict.box], self._entry(evict.part)
        self.end_fill(box, evict.part)
        # A title that was removed and put back has two numbers in the core, and one copy on the box.
        twin = self.shelf.part_of(entry.id, part)
        if twin == evict.part or twin not in self.core.holdings(box.index):
            box.send(messages.Evict(entry.id, part))

    def _move(self, move: Move, now: float) -> None:
        ticket: Ticket | None = move.stream.tag
        if ticket is None:
            return
        source = self.boxes[move.source]
        source.send(messages.Drop(ticket.id, self.serial))
        if move.source not in ticket.left:
            ticket.left += (move.source,)
        # One decision may move a stream twice; its viewer hears only of where it ends up.
        final = move.target == move.stream.box
        ticket.placed = self.serial + 1
        grant = self.grant(ticket, now) if final and move.target != ORIGIN else None
        if final and ticket.viewer is not None:
            ticket.viewer.send(messages.Moved(ticket.ref, ticket.part, grant))
        if move.target == ORIGIN:
            self.pass_on_allowance(ticket)
            self.forget(ticket)
        if not ticket.feeds_a_fill:
            self._count_move(ticket, source, move.target, now)

    @staticmethod
    def pass_on_allowance(ticket: Ticket) -> None:
        """A viewing counts against its address for as long as any of its parts holds a slot."""
        if ticket.allowance is not None and ticket.viewer is not None:
            for other in ticket.viewer.viewings.get(ticket.ref, ()):
                if other is not ticket and other.stream.tag is other:
                    other.allowance, ticket.allowance = ticket.allowance, None
                    return

    def _count_move(self, ticket: Ticket, source: Box, target: int, now: float) -> None:
        statistics, entry = self.statistics, ticket.entry
        if target == ORIGIN:
            statistics.interrupted += 1
            left = max(0.0, ticket.stream.ends - now) / entry.duration
            statistics.origin_stream_bytes += left * entry.size / self.core.parts
        else:
            statistics.moves += 1
        name = None if target == ORIGIN else self.boxes[target].name
        statistics.recent_moves.append(MoveRecord(now, entry.title.path, source.name, name))
