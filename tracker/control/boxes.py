"""Handling boxes: joining, beats, reports, and noticing that one is gone."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from boxfleet_wire import limits
from boxfleet_wire.errors import PeerError
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.lease import MOVABLE, REPORTED_FLAGS, SEGMENTED, Signer, box_id
from tracker.control.access import AccessControl
from tracker.control.dispatcher import Dispatcher
from tracker.control.inventory import Inventory
from tracker.control.records import BoxRecord, Send, Ticket, nowhere
from tracker.control.resumes import Resumes
from tracker.control.viewers import ViewerHandler
from tracker.core import Capacity


class Caller(NamedTuple):
    """The far end of a box's link."""

    send: Send
    cut: Callable[[], None]
    address: str


class BoxHandler:
    def __init__(
        self,
        dispatcher: Dispatcher,
        access: AccessControl,
        viewers: ViewerHandler,
        now: float,
        expected: int = 0,
    ) -> None:
        """The first `expected` boxes are entered together, in the order of their names, so that a seed
        gives the same placement as in the simulator."""
        self._dispatcher, self._core, self._viewers = dispatcher, dispatcher.core, viewers
        self._resumes = Resumes(dispatcher, access)
        self.by_id: dict[str, BoxRecord] = {}
        self.drained: set[str] = set()  # by the operator
        self.origin_up = True
        self.empties_boxes = False  # whether a box's copies are evicted when it first joins
        self.expected = expected
        self._callers: dict[Caller, BoxRecord] = {}
        self._early: dict[Caller, tuple[messages.Join, float]] = {}
        self._started_at = self._ticked_at = self._swept_at = now
        self._awaited: set[str] = set()
        self._more_to_come = False  # than any snapshot has named
        self._preload_due = False

    def await_boxes(self, ids: Collection[str], now: float) -> None:
        """Until these are back, what they hold would be fetched again."""
        self._started_at = now
        if not self.expected:
            self._awaited = set(ids)
            self._allow_fills(now)

    def rejoining(self, now: float) -> bool:
        patience_s = limits.REJOIN_S * _beat_for(len(self._awaited) + len(self._callers)) / limits.BEAT_S
        return bool(self._awaited or self._more_to_come) and now - self._started_at < patience_s

    def _expect_others(self, join: messages.Join, now: float) -> None:
        """A box with a past may be the first of a fleet that is on its way back."""
        identity = box_id(join.key)
        if identity not in self.by_id and identity not in self._awaited:
            self._more_to_come |= bool(join.rejoins or join.copies or join.former)
        if join.rejoins and not self._callers:  # no box could reach us
            self.await_boxes(self._awaited | self.by_id.keys(), now)

    def _allow_fills(self, now: float) -> None:
        self._core.fills_allowed = self.origin_up and not self.rejoining(now)

    def join(self, caller: Caller, join: messages.Join, now: float) -> None:
        if (join.storage_titles is None) == (join.storage_bytes is None):
            raise PeerError("a box must state its storage in titles or in bytes")
        if (join.slots is None) == (join.uplink is None):
            raise PeerError("a box must state its slots or its uplink")
        if not self.expected:
            self._expect_others(join, now)
            self._enter(caller, join, join.clock - now, now)
        else:
            self._early[caller] = (join, join.clock - now)
            if len(self._early) < self.expected:
                return
            self._dispatcher.beat_s = _beat_for(self.expected)
            for early, (first, offset) in sorted(self._early.items(), key=lambda item: item[1][0].name):
                self._enter(early, first, offset, now)
            self._early.clear()
            self.expected = 0
        if _beat_for(len(self._callers)) > self._dispatcher.beat_s:
            self._dispatcher.beat_s = _beat_for(len(self._callers))
            self._dispatcher.announce()
        self._allow_fills(now)

    def _enter(self, caller: Caller, join: messages.Join, clock_offset: float, now: float) -> None:
        dispatcher, core, identity = self._dispatcher, self._core, box_id(join.key)
        box = self.by_id.get(identity)
        if box is not None and box.up:  # its old link has not been missed yet
            self._lose(box, "it joined again", now)
        caller.send(dispatcher.welcome())
        inventory = Inventory(dispatcher, join, caller.send, discard=self.empties_boxes and box is None)
        slots, storage = join.slots or self._slots_in(join.uplink), (join.storage_titles, join.storage_bytes)
        capacity = (
            Capacity(None, join.uplink, *storage)
            if core.chunked and join.uplink
            else Capacity(slots, None, *storage)
        )
        if box is None:
            index, evictions = core.add_box(capacity, now, inventory.whole, inventory.partial)
            box = self.by_id[identity] = BoxRecord(identity, index, Signer(join.key))
            dispatcher.boxes.append(box)
        else:
            evictions = core.box_up(box.index, capacity, now, inventory.whole, inventory.partial)
            core.undrain(box.index, now)
        box.name, box.url, box.slots, box.uplink = join.name, join.url, slots, join.uplink
        box.storage_titles, box.storage_bytes = storage
        box.send, box.cut, box.address = caller
        box.up, box.leaving, box.clock_offset, box.heard_at = True, False, clock_offset, now
        self._callers[caller] = box
        self._name(box)
        for running in join.running:
            self._adopt(box, running, now)
        dispatcher.carry_out(evictions, now)
        inventory.bring_up_to_date(box)
        if identity in self.drained:
            dispatcher.carry_out(core.drain(box.index, now), now)
        self._awaited.discard(identity)
        dispatcher.statistics.boxes_joined += 1
        self._preload_due = True
        dispatcher.log(
            "box joined", box=box.name, url=box.url, copies=len(inventory.whole), streams=len(join.running)
        )

    def _name(self, box: BoxRecord) -> None:
        """A box does not take a name from one that is up."""
        bearer = self._dispatcher.boxes_by_name.get(box.name)
        if bearer is None or not bearer.up or bearer.name != box.name:
            self._dispatcher.boxes_by_name[box.name] = box

    def _slots_in(self, uplink: int | None) -> int:
        return min(int((uplink or 0) / self._dispatcher.titles.slot_rate + 1e-6), limits.SLOTS_PER_BOX)

    def slot_rate_changed(self, now: float) -> None:
        """Policies that know only slots must be told of a box's new number, for which it joins again."""
        for box in list(self._callers.values()):
            if box.uplink and box.slots != (slots := self._slots_in(box.uplink)):
                box.slots = slots
                if not self._core.chunked:
                    self._lose(box, "its uplink makes another number of slots", now)

    def _adopt(self, box: BoxRecord, running: messages.Running, now: float) -> None:
        """A segment is not adopted: it is sent to its end, and its player asks again for the next."""
        dispatcher, stream = self._dispatcher, None
        part = dispatcher.titles.part_of(running.chunk, running.stripe)
        is_ours = 0 < running.stream <= dispatcher.serial and running.stream not in dispatcher.tickets
        if part is not None and is_ours and not running.flags & SEGMENTED:
            ends = now + dispatcher.titles.by_part[part].duration / 2
            stream = self._core.adopt(part, box.index, now, ends, bool(running.flags & MOVABLE))
        if stream is None:
            box.send(messages.Drop(running.stream, dispatcher.serial))
        else:
            ticket = dispatcher.open_ticket(stream, running.flags & REPORTED_FLAGS, -math.inf, running.stream)
            ticket.placed, ticket.seen_at = 0, now
            self._viewers.adopted(ticket)

    def hang_up(self, caller: Caller, now: float) -> None:
        self._early.pop(caller, None)
        if caller in self._callers:
            self._lose(self._callers[caller], "its link closed", now)

    def _lose(self, box: BoxRecord, cause: str, now: float) -> None:
        del self._callers[Caller(box.send, box.cut, box.address)]
        box.cut()
        box.up, box.send, box.cut = False, nowhere, lambda: None
        for part in list(box.filling):
            self._dispatcher.end_fill(box, part)
        self._dispatcher.carry_out(self._core.box_down(box.index, now), now)
        self._dispatcher.statistics.boxes_lost += 1
        self._dispatcher.log("box gone", box=box.name, cause=cause)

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
        self._dispatcher.held.wake(now)

    def _hear(self, box: BoxRecord, message: messages.FromBox, now: float) -> None:
        dispatcher, core = self._dispatcher, self._core
        match message:
            case messages.Beat():
                box.clock_offset = message.clock - now
                self._name(box)
                self._reconcile(box, message.running, now)
            case messages.Ended():
                ticket = dispatcher.tickets.get(message.stream)
                # With a later lease out, the viewer may be on its way back.
                if (
                    ticket
                    and ticket.stream.box == box.index
                    and ticket.serial <= message.serial
                    and _unowned(ticket)
                ):
                    dispatcher.release(ticket, now)
            case messages.Filled() | messages.Lost() | messages.Failing():
                part = dispatcher.titles.part_of(message.chunk, message.stripe)
                if part is not None and (part in box.filling or part in core.holdings(box.index)):
                    self._hear_of_copy(box, part, message, now)
            case messages.Resized():
                if (message.storage_titles is None) != (box.storage_titles is None) or (
                    message.storage_bytes is None
                ) != (box.storage_bytes is None):
                    raise PeerError("a box must keep to one unit of storage")
                box.storage_titles, box.storage_bytes = message.storage_titles, message.storage_bytes
                dispatcher.carry_out(
                    core.resize_box(box.index, message.storage_titles, message.storage_bytes, now), now
                )
            case messages.Resume():
                box.send(self._resumes.answer(box, message, now))
            case messages.Leaving():
                box.leaving = True
                dispatcher.carry_out(core.drain(box.index, now), now)
                box.send(messages.Drained())

    def _hear_of_copy(self, box: BoxRecord, part: int, message: messages.FromBox, now: float) -> None:
        dispatcher = self._dispatcher
        if isinstance(message, messages.Filled):
            dispatcher.filled(box, part, now)
        elif not isinstance(message, messages.Failing):
            dispatcher.lose_copy(box, part, now)
        elif self.origin_up and not dispatcher.titles.by_part[part].retired:  # else the title is not to blame
            dispatcher.fill_fails(box, part, message.cause, now)

    def _reconcile(self, box: BoxRecord, running: list[messages.Running], now: float) -> None:
        dispatcher = self._dispatcher
        unknown = {each.stream for each in running}
        for stream in list(self._core.streams_on(box.index)):
            ticket: Ticket = stream.tag
            if ticket.id in unknown:
                unknown.remove(ticket.id)
                ticket.seen_at = now
            elif _unowned(ticket):
                if now - ticket.leased_at > limits.LEASE_S:
                    dispatcher.release(ticket, now)
            elif now - max(ticket.leased_at, ticket.seen_at) > limits.UNUSED_S:
                self._viewers.unused(ticket, now)
        for stream_id in sorted(unknown):
            box.send(messages.Drop(stream_id, dispatcher.serial))

    def set_drained(self, box: BoxRecord, drained: bool, now: float) -> None:
        (self.drained.add if drained else self.drained.discard)(box.id)
        if box.up and not box.leaving:
            if drained:
                self._dispatcher.carry_out(self._core.drain(box.index, now), now)
            else:
                self._core.undrain(box.index, now)

    def tick(self, now: float) -> None:
        dispatcher, core = self._dispatcher, self._core
        if now - self._ticked_at > limits.BEAT_S:  # the silence was ours, not the boxes'
            for box in self._callers.values():
                box.heard_at = min(now, box.heard_at + now - self._ticked_at)
        self._ticked_at = now
        if now - self._swept_at >= dispatcher.beat_s / 2:
            self._swept_at = now
            heard_since = now - limits.MISSED_BEATS * dispatcher.beat_s
            for box in [box for box in self._callers.values() if box.heard_at < heard_since]:
                self._lose(box, "it fell silent", now)
        self._allow_fills(now)
        dispatcher.failing.tick(now)
        if self._preload_due and core.fills_allowed:
            self._preload_due = False
            account, dispatcher.account = dispatcher.account, 0
            dispatcher.carry_out(core.preload(now), now)
            dispatcher.account = account
        if core.fills_allowed and self._callers:
            for path, copies, until in dispatcher.preheats.take_inherited():
                if path in dispatcher.titles.catalogue.by_path:
                    dispatcher.preheat(path, copies, now, until)
        dispatcher.carry_out(core.tick(now), now)
        dispatcher.held.wake(now)
        dispatcher.statistics.sample(dispatcher.titles.entries, len(dispatcher.tickets), now)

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
    return ticket.viewer is None and ticket.feeds is None and not ticket.timed


def _beat_for(boxes: int) -> float:
    """It doubles, so that a growing fleet is rarely told of a new one."""
    return limits.BEAT_S * float(
        2 ** math.ceil(math.log2(max(1.0, boxes * limits.BEAT_S / limits.BEATS_PER_S)))
    )
