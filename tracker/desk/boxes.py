"""The desk's dealings with boxes: joining, beats, reports, and noticing that one is gone."""

import math
from collections.abc import Callable, Collection
from typing import Final, NamedTuple

from boxfleet_wire import limits, messages
from boxfleet_wire.errors import PeerError
from boxfleet_wire.lease import MOVABLE, OWNED, SEGMENTED, Signer, box_id, leased_url
from tracker.desk.fleet import Fleet
from tracker.desk.records import Box, Send, Ticket, nowhere
from tracker.desk.viewers import ViewerDesk

# A box's word sets no other flag, or it could get a lease that needs no slot at another box.
_REPORTED_FLAGS: Final = MOVABLE | SEGMENTED | OWNED


class Caller(NamedTuple):
    """The far end of a box's link."""

    send: Send
    cut: Callable[[], None]
    address: str


class BoxDesk:
    def __init__(self, fleet: Fleet, viewers: ViewerDesk, now: float, expected: int = 0) -> None:
        """The first `expected` boxes are entered together, in the order of their names, so that a seed
        gives the same placement as in the simulator."""
        self._fleet, self._core, self._viewers = fleet, fleet.core, viewers
        self.by_id: dict[str, Box] = {}
        self.drained: set[str] = set()  # by the operator
        self.origin_up = True
        self.expected = expected
        self._callers: dict[Caller, Box] = {}
        self._early: dict[Caller, tuple[messages.Join, float]] = {}
        self._started_at = self._ticked_at = self._swept_at = now
        self._awaited: set[str] = set()
        self._more_to_come = False  # a box that no snapshot named has come with copies, so others may
        self._preload_due = False

    def await_boxes(self, ids: Collection[str]) -> None:
        """These were here before a restart. Until they are back, what they hold would be fetched again."""
        if not self.expected:
            self._awaited = set(ids)
            self._allow_fills(self._started_at)

    def rejoining(self, now: float) -> bool:
        patience_s = limits.REJOIN_S * _beat_for(len(self._awaited) + len(self._callers)) / limits.BEAT_S
        return bool(self._awaited or self._more_to_come) and now - self._started_at < patience_s

    def _allow_fills(self, now: float) -> None:
        self._core.fills_allowed = self.origin_up and not self.rejoining(now)

    def join(self, caller: Caller, join: messages.Join, now: float) -> None:
        if (join.storage_titles is None) == (join.storage_bytes is None):
            raise PeerError("a box must state its storage in titles or in bytes")
        if not self.expected:
            identity = box_id(join.key)
            self._more_to_come |= bool(join.copies) and not (
                identity in self._awaited or identity in self.by_id
            )
            self._enter(caller, join, join.clock - now, now)
        else:
            self._early[caller] = (join, join.clock - now)
            if len(self._early) < self.expected:
                return
            self._fleet.beat_s = _beat_for(self.expected)
            for early, (first, offset) in sorted(self._early.items(), key=lambda item: item[1][0].name):
                self._enter(early, first, offset, now)
            self._early.clear()
            self.expected = 0
        if _beat_for(len(self._callers)) > self._fleet.beat_s:
            self._fleet.beat_s = _beat_for(len(self._callers))
            self._fleet.announce()
        self._allow_fills(now)

    def _enter(self, caller: Caller, join: messages.Join, clock_offset: float, now: float) -> None:
        fleet, core, identity = self._fleet, self._core, box_id(join.key)
        box = self.by_id.get(identity)
        if box is not None and box.up:  # its old link has not been missed yet
            self._lose(box, "it joined again", now)
        caller.send(fleet.welcome())
        holdings = self._holdings(join, caller.send)
        storage = join.storage_titles, join.storage_bytes
        if box is None:
            index = core.add_box(join.slots, *storage, now, holdings)
            box = self.by_id[identity] = Box(identity, index, Signer(join.key))
            fleet.boxes.append(box)
        else:
            core.box_up(box.index, join.slots, *storage, now, holdings)
            core.undrain(box.index, now)
        box.name, box.url, box.slots, (box.storage_titles, box.storage_bytes) = (
            join.name,
            join.url,
            join.slots,
            storage,
        )
        box.send, box.cut, box.address = caller
        box.up, box.leaving, box.clock_offset, box.heard_at = True, False, clock_offset, now
        self._callers[caller] = box
        self._name(box)
        for running in join.running:
            self._adopt(box, running, now)
        if identity in self.drained:
            core.drain(box.index, now)
        self._awaited.discard(identity)
        self._preload_due = True
        fleet.carry_out(now)
        fleet.log("box joined", box=box.name, url=box.url, copies=len(holdings), streams=len(join.running))

    def _name(self, box: Box) -> None:
        """A box does not take a name from one that is up."""
        bearer = self._fleet.boxes_by_name.get(box.name)
        if bearer is None or not bearer.up or bearer.name != box.name:
            self._fleet.boxes_by_name[box.name] = box

    def _holdings(self, join: messages.Join, send: Send) -> list[int]:
        shelf, holdings = self._fleet.shelf, {}
        for title, part, parts in join.copies:
            number = shelf.part_of(title, part)
            if number is None or parts != self._core.parts or shelf.by_id[title].retired:
                send(messages.Evict(title, part))
            else:
                holdings[number] = True
        return list(holdings)

    def _adopt(self, box: Box, running: messages.Running, now: float) -> None:
        fleet, stream = self._fleet, None
        part = fleet.shelf.part_of(running.title, running.part)
        if part is not None and 0 < running.stream <= fleet.serial and running.stream not in fleet.tickets:
            entry = fleet.shelf.by_id[running.title]
            stream = self._core.adopt(
                part, box.index, now, now + entry.duration / 2, bool(running.flags & MOVABLE)
            )
        if stream is None:
            box.send(messages.Drop(running.stream, fleet.serial))
        else:
            ticket = fleet.open_ticket(
                stream, entry, running.flags & _REPORTED_FLAGS, -math.inf, running.stream
            )
            ticket.placed, ticket.seen_at = 0, now
            self._viewers.adopted(ticket)

    def hang_up(self, caller: Caller, now: float) -> None:
        self._early.pop(caller, None)
        if caller in self._callers:
            self._lose(self._callers[caller], "its link closed", now)

    def _lose(self, box: Box, cause: str, now: float) -> None:
        del self._callers[Caller(box.send, box.cut, box.address)]
        box.cut()
        box.up, box.send, box.cut = False, nowhere, lambda: None
        for part in list(box.filling):
            self._fleet.end_fill(box, part)
        self._core.box_down(box.index, now)
        self._fleet.carry_out(now)
        self._fleet.log("box gone", box=box.name, cause=cause)

    def receive(self, caller: Caller, batch: list[messages.FromBox], now: float) -> None:
        box = self._callers.get(caller)
        for message in batch:
            if isinstance(message, messages.Join):
                raise PeerError("a box joins once on a link")
            if isinstance(message, messages.Charged):
                self._viewers.charge(message)
            elif box is not None:
                box.heard_at = now
                self._hear(box, message, now)
                self._fleet.carry_out(now)

    def _hear(self, box: Box, message: messages.FromBox, now: float) -> None:
        fleet, core = self._fleet, self._core
        match message:
            case messages.Beat():
                box.clock_offset = message.clock - now
                self._name(box)
                self._reconcile(box, message.running, now)
            case messages.Ended():
                ticket = fleet.tickets.get(message.stream)
                # With a later lease out, the viewer may be on its way back.
                if (
                    ticket
                    and ticket.stream.box == box.index
                    and ticket.serial <= message.serial
                    and _unowned(ticket)
                ):
                    fleet.release(ticket, now)
            case messages.Filled():
                part = fleet.shelf.part_of(message.title, message.part)
                if part is not None and part in box.filling:
                    fleet.end_fill(box, part)
                    core.filled(box.index, part, now)
            case messages.Lost():
                part = fleet.shelf.part_of(message.title, message.part)
                if part is not None and (part in box.filling or part in core.holdings(box.index)):
                    # The report may have crossed a new order to fill it.
                    box.send(messages.Evict(message.title, message.part))
                    fleet.end_fill(box, part)
                    core.copy_lost(box.index, part, now)
            case messages.Resized():
                if (message.storage_titles is None) != (box.storage_titles is None) or (
                    message.storage_bytes is None
                ) != (box.storage_bytes is None):
                    raise PeerError("a box must keep to one unit of storage")
                box.storage_titles, box.storage_bytes = message.storage_titles, message.storage_bytes
                core.resize_box(box.index, message.storage_titles, message.storage_bytes, now)
            case messages.Resume():
                box.send(self._resume(box, message, now))
            case messages.Leaving():
                box.leaving = True
                core.drain(box.index, now)
                fleet.carry_out(now)
                box.send(messages.Drained())

    def _reconcile(self, box: Box, running: list[messages.Running], now: float) -> None:
        fleet = self._fleet
        unknown = {each.stream for each in running}
        for stream in list(self._core.streams_on(box.index)):
            ticket: Ticket = stream.tag
            if ticket.id in unknown:
                unknown.remove(ticket.id)
                ticket.seen_at = now
            elif _unowned(ticket):
                if now - ticket.leased_at > limits.LEASE_S:
                    fleet.release(ticket, now)
            elif now - max(ticket.leased_at, ticket.seen_at) > limits.UNUSED_S:
                self._viewers.unused(ticket, now)
        for stream_id in sorted(unknown):
            box.send(messages.Drop(stream_id, fleet.serial))

    def _resume(self, box: Box, resume: messages.Resume, now: float) -> messages.Resumed:
        fleet, running = self._fleet, resume.running
        part = fleet.shelf.part_of(running.title, running.part)
        ticket = fleet.tickets.get(running.stream)
        if (
            part is None
            or not 0 < running.stream <= fleet.serial
            or (ticket is not None and ticket.part != running.part)
        ):
            return messages.Resumed(b"", None)
        entry = fleet.shelf.by_id[running.title]
        if ticket is None and not running.flags & OWNED and not entry.retired:
            stream = self._core.readmit(
                part, now, now + entry.duration / 2, bool(running.flags & MOVABLE), box.index
            )
            fleet.carry_out(now)
            if stream is not None and resume.here_only and stream.box != box.index:
                self._core.release(stream, now)
            elif stream is not None:
                ticket = fleet.open_ticket(
                    stream, entry, running.flags & _REPORTED_FLAGS, now, running.stream
                )
                ticket.left = (box.index,)
                fleet.statistics.resumes += 1
        if (
            ticket is None
            or ticket.entry.id != entry.id
            or box.index not in (ticket.stream.box, *ticket.left)
        ):
            file = entry.title.file_index.get(resume.name) if entry.title.is_package else 0
            return messages.Resumed(
                b"", None if file is None or entry.retired else entry.title.origin_url(fleet.origin, file)
            )
        if ticket.stream.box == box.index:
            return messages.Resumed(fleet.grant(ticket, now)[1], None)
        if resume.here_only or ticket.flags & OWNED:
            return messages.Resumed(b"", None)
        return messages.Resumed(b"", leased_url(*fleet.grant(ticket, now), resume.name))

    def set_drained(self, box: Box, drained: bool, now: float) -> None:
        (self.drained.add if drained else self.drained.discard)(box.id)
        if box.up and not box.leaving:
            (self._core.drain if drained else self._core.undrain)(box.index, now)
            self._fleet.carry_out(now)

    def tick(self, now: float) -> None:
        fleet, core = self._fleet, self._core
        if now - self._ticked_at > limits.BEAT_S:  # the silence was ours, not the boxes'
            for box in self._callers.values():
                box.heard_at = min(now, box.heard_at + now - self._ticked_at)
        self._ticked_at = now
        if now - self._swept_at >= fleet.beat_s / 2:
            self._swept_at = now
            heard_since = now - limits.MISSED_BEATS * fleet.beat_s
            for box in [box for box in self._callers.values() if box.heard_at < heard_since]:
                self._lose(box, "it fell silent", now)
        self._allow_fills(now)
        if self._preload_due and core.fills_allowed:
            self._preload_due = False
            account, fleet.account = fleet.account, 0
            core.preload(now)
            fleet.carry_out(now)
            fleet.account = account
        core.tick(now)
        fleet.carry_out(now)
        fleet.statistics.sample(fleet.shelf.entries, len(fleet.tickets), now)

    @property
    def boxes_up(self) -> int:
        return len(self._callers)

    @property
    def settled(self) -> bool:
        """Whether every box is in and no fill from the origin is under way."""
        filling = any(None in box.filling.values() for box in self._callers.values())
        return not (self.expected or self._preload_due or filling)


def _unowned(ticket: Ticket) -> bool:
    """Whether only its box can say that a stream has ended."""
    return ticket.viewer is None and not ticket.feeds_a_fill


def _beat_for(boxes: int) -> float:
    """It doubles, so that a growing fleet is rarely told of a new one."""
    return limits.BEAT_S * float(
        2 ** math.ceil(math.log2(max(1.0, boxes * limits.BEAT_S / limits.BEATS_PER_S)))
    )
