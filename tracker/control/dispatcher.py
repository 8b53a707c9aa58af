"""The state that the handlers share, and the step from the core's instructions to orders on the links."""

from collections.abc import Callable, Sequence

from boxfleet_wire import limits
from boxfleet_wire.catalogue.titles import Catalogue, Title
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, OWNED, leased_url
from tracker.control.failures import FailingTitles
from tracker.control.held import HeldRequests
from tracker.control.preheats import Preheats
from tracker.control.records import (
    Allowance,
    BoxRecord,
    ChunkRecord,
    PlayerRequest,
    Ticket,
    TitleRecord,
    ViewerRecord,
)
from tracker.control.statistics import MoveRecord, Statistics
from tracker.control.titles import Pacing, TitleIndex
from tracker.core import ORIGIN, Core, Decision, Evict, Fill, Instructions, Move, Stream


class Dispatcher:
    def __init__(
        self,
        core: Core,
        origin: str,
        first_serial: int,
        pacing: Pacing,
        *,
        signed_urls: bool = False,
        log: Callable[..., None] = lambda event, **fields: None,
    ) -> None:
        """`first_serial` must be above every serial that an earlier tracker of these boxes has used."""
        self.core, self.origin, self.log, self._signed_urls = core, origin, log, signed_urls
        self.titles = TitleIndex(core, pacing)
        self.statistics, self.failing = Statistics(), FailingTitles(core)
        self.held = HeldRequests(core, self.statistics)
        self.boxes: list[BoxRecord] = []  # by the core's index
        self.boxes_by_name: dict[str, BoxRecord] = {}
        self.viewers: dict[ViewerRecord, None] = {}  # not a set, whose order differs from run to run
        self.tickets: dict[int, Ticket] = {}
        self.serial, self.term = first_serial, 0
        self.preheats = Preheats()
        self.beat_s = limits.BEAT_S
        self.account = 0  # that pays for the fills ordered now: the last request's
        self.pushed: set[TitleRecord] = set()  # filled before anyone asked; the shell fetches their playlists

    def welcome(self) -> messages.Welcome:
        titles, core = self.titles, self.core
        return messages.Welcome(
            self.origin,
            titles.slot_rate,
            core.stripes,
            self.beat_s,
            core.chunked,
            titles.pacing.chunk_s,
            self._signed_urls,
            titles.least_rate,
            self.term,
        )

    def announce(self) -> None:
        welcome = self.welcome()
        for box in self.boxes:
            box.send(welcome)
        for viewer in self.viewers:
            viewer.send(welcome)

    def stock(self, catalogue: Catalogue, now: float) -> None:
        """Take a whole catalogue in place of the last."""
        known = self.titles.catalogue.by_path
        changed = [title for title in catalogue if known.get(title.path) != title]
        self.update(changed, [path for path in known if path not in catalogue.by_path], now)

    def update(self, titles: Sequence[Title], gone: Sequence[str], now: float) -> None:
        slot_rate = self.titles.slot_rate
        evictions, relocated = self.titles.update(titles, gone, now)
        if self.titles.slot_rate != slot_rate:
            self.announce()
        self.carry_out(evictions, now)
        for record in relocated:
            for part in record.parts:
                for box in self.core.holders(part):
                    self.describe_anew(self.boxes[box], part)

    def describe_anew(self, box: BoxRecord, part: int, carry_from: bytes | None = None) -> None:
        """Tell a box where the origin has one of its copies now, or which former package does."""
        record = self.titles.by_part[part]
        box.send(messages.FillOrder(record.chunk, record.parts.index(part), 0, None, True, carry_from))

    def open_ticket(self, stream: Stream, flags: int, now: float, known_as: int = 0) -> Ticket:
        self.serial = serial = self.serial + 1
        record = self.titles.by_part[stream.part]
        stream.tag = self.tickets[known_as or serial] = ticket = Ticket(
            known_as or serial, stream, record, stream.part - record.parts.start, flags, serial, now
        )
        return ticket

    def admit_player(
        self,
        record: ChunkRecord,
        flags: int,
        allowance: Allowance | None,
        now: float,
        size: int,
        continues: bool,
        viewer_class: str,
    ) -> PlayerRequest:
        """`size` is what the player is taken to watch."""
        request = PlayerRequest(viewer_class)

        def decided(decision: Decision, now: float, waited_s: float) -> None:
            self.account = 0
            self.statistics.count(record.entry, decision.outcome, size, continues)
            ticket = self._give_ticket(decision, flags, allowance, now, 0)
            request.outcome, request.stream = decision.outcome, ticket.id if ticket else 0
            request.waiter, request.waited_s = None, waited_s
            while request.listeners:
                request.listeners.pop(0)(now)

        ends, movable = now + record.duration, bool(flags & MOVABLE)
        decision = self.core.request_part(record.parts[0], now, ends, movable, -1, continues, viewer_class)
        if decision.waiter is None:
            decided(decision, now, 0.0)
        else:
            request.waiter = decision.waiter
            self.held.add(decision.waiter, allowance, decided)
        return request

    def readmit_player(
        self, record: ChunkRecord, flags: int, allowance: Allowance | None, now: float, request: PlayerRequest
    ) -> None:
        """It is back from a pause, which is no new request."""
        ends, movable = now + record.duration / 2, bool(flags & MOVABLE)
        decision = self.core.readmit(record.parts[0], now, ends, movable, -1, request.viewer_class)
        self.statistics.resumes += len(decision.streams)
        if ticket := self._give_ticket(decision, flags, allowance, now, request.stream):
            request.stream = ticket.id

    def _give_ticket(
        self, decision: Decision, flags: int, allowance: Allowance | None, now: float, known_as: int
    ) -> Ticket | None:
        ticket = None
        for stream in decision.streams:
            ticket = self.open_ticket(stream, flags, now, known_as)
            if allowance is not None:
                ticket.allowance = allowance
                allowance.viewings += 1
        self.carry_out(decision.instructions, now)
        return ticket

    def grant(self, ticket: Ticket, now: float, more_flags: int = 0) -> messages.Grant:
        """A fresh lease at the stream's present box."""
        box, record = self.boxes[ticket.stream.box], ticket.record
        self.serial = ticket.serial = serial = self.serial + 1
        ticket.leased_at = now
        expires = now + box.clock_offset + ticket.lease_s
        return box.url, box.signer.sign(
            ticket.id,
            serial,
            record.id,
            ticket.stripe,
            ticket.flags | more_flags,
            expires,
            record.rate,
            self.term,
        )

    def grant_without_slot(
        self, box: BoxRecord, record: ChunkRecord, part: int, flags: int, now: float
    ) -> messages.Grant:
        expires = now + box.clock_offset + limits.LEASE_S
        return box.url, box.signer.sign(0, 0, record.id, part, flags, expires, record.rate, self.term)

    def preheat(self, path: str, copies: int, now: float, until: float | None = None) -> None:
        self.account = 0
        self.preheats.note(
            path, copies, until or now + limits.PREHEAT_PLAYS * self.titles.by_path[path].duration
        )
        self.titles.records_of(self.titles.catalogue.by_path[path])  # which enters them all in the core
        self.carry_out(self.core.preheat_parts(self.titles.parts_of(path), copies, now), now)

    def filled(self, box: BoxRecord, part: int, now: float) -> None:
        self.failing.delivered(self.titles.by_part[part].entry, now)
        self.end_fill(box, part)
        self.carry_out(self.core.filled(box.index, part, now), now)

    def fill_fails(self, box: BoxRecord, part: int, cause: str, now: float) -> None:
        entry = self.titles.by_part[part].entry
        if self.failing.report(entry, cause, now):
            self.log("title fails", title=entry.title.path, cause=cause, box=box.name)
        self.lose_copy(box, part, now)

    def lose_copy(self, box: BoxRecord, part: int, now: float) -> None:
        record = self.titles.by_part[part]
        box.send(messages.EvictOrder(record.id, record.parts.index(part)))  # a new order may be on its way
        self.end_fill(box, part)
        self.carry_out(self.core.copy_lost(box.index, part, now), now)

    def rehome(self, ticket: Ticket, now: float) -> None:
        """Its viewer gets nothing from its box."""
        self.boxes[ticket.stream.box].complaints += 1
        self.carry_out(self.core.rehome(ticket.stream, now), now)

    def forget(self, ticket: Ticket) -> None:
        if self.tickets.get(ticket.id) is ticket:
            del self.tickets[ticket.id]
        ticket.stream.tag = None
        if ticket.allowance is not None:
            ticket.allowance.viewings -= 1
            ticket.allowance = None

    def release(self, ticket: Ticket, now: float) -> None:
        self.forget(ticket)
        if instructions := self.core.release(ticket.stream, now):
            self.carry_out(instructions, now)

    def end_fill(self, box: BoxRecord, part: int) -> None:
        source = box.filling.pop(part, None)
        if source is not None:
            self.forget(source)

    def carry_out(self, instructions: Instructions, now: float) -> None:
        """Send the orders that follow from what the core has decided."""
        for instruction in instructions:
            if isinstance(instruction, Move):
                self._move(instruction, now)
            elif isinstance(instruction, Fill):
                self._fill(instruction, now)
            else:
                self._evict(instruction)

    def _fill(self, fill: Fill, now: float) -> None:
        box, record = self.boxes[fill.box], self.titles.by_part[fill.part]
        source = url = None
        if fill.source is not None and fill.source.box != ORIGIN:
            source = self.open_ticket(fill.source, OWNED, now)
            source.feeds = box
            url = leased_url(*self.grant(source, now))
        elif fill.source is not None and not fill.on_demand:
            return  # cancelled by a later instruction of the same decision
        self.end_fill(box, fill.part)
        if source is not None or not fill.on_demand:
            box.filling[fill.part] = source
        if source is None and not fill.on_demand:
            self.pushed.add(record.entry)
        stripe = record.parts.index(fill.part)
        box.send(
            messages.FillOrder(record.chunk, stripe, self.account, url, fill.on_demand, hurry=fill.hurry)
        )

    def _evict(self, evict: Evict) -> None:
        box, record = self.boxes[evict.box], self.titles.by_part[evict.part]
        self.end_fill(box, evict.part)
        # A chunk that was removed and put back has two numbers in the core, and one copy on the box.
        stripe = record.parts.index(evict.part)
        twin = self.titles.part_of(record.id, stripe)
        if twin == evict.part or twin not in self.core.holdings(box.index):
            box.send(messages.EvictOrder(record.id, stripe))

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
            ticket.viewer.send(messages.Moved(ticket.ref, ticket.stripe, grant))
        if move.target == ORIGIN:
            self.pass_on_allowance(ticket)
            self.forget(ticket)
        if ticket.feeds is None:
            self._count_move(ticket, source, move.target, now)
        elif ticket.feeds.filling.get(move.stream.part) is ticket:
            self.end_fill(ticket.feeds, move.stream.part)

    @staticmethod
    def pass_on_allowance(ticket: Ticket) -> None:
        """A viewing counts against its address for as long as any of its parts holds a slot."""
        if ticket.allowance is not None and ticket.viewer is not None:
            for other in ticket.viewer.viewings.get(ticket.ref, ()):
                if other is not ticket and other.stream.tag is other:
                    other.allowance, ticket.allowance = ticket.allowance, None
                    return

    def _count_move(self, ticket: Ticket, source: BoxRecord, target: int, now: float) -> None:
        statistics, record = self.statistics, ticket.record
        if target == ORIGIN:
            statistics.interrupted += 1
            if not ticket.timed:  # else each segment is counted as it is asked for
                statistics.origin_stream_bytes += max(0.0, ticket.stream.ends - now) * record.rate
        else:
            statistics.moves += 1
        name = None if target == ORIGIN else self.boxes[target].name
        statistics.recent_moves.append(MoveRecord(now, record.entry.title.path, source.name, name))
