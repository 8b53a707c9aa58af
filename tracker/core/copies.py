"""Makes and evicts copies. Each copy that a policy proposes is checked against the limits."""

import operator
from collections.abc import Callable, Iterable, Sequence

from tracker.core.checks import free_holder, known_box, known_part
from tracker.core.instructions import ORIGIN, Evict, Fill, Move
from tracker.core.journal import Journal
from tracker.core.mistakes import Invalid, Mistakes
from tracker.core.mover import Mover
from tracker.core.state import Feed, FleetState
from tracker.policy import Copy, Placement


class Copies:
    def __init__(
        self, fleet: FleetState, journal: Journal, mover: Mover, placement: Placement, mistakes: Mistakes
    ) -> None:
        self._fleet, self._journal, self._mover = fleet, journal, mover
        self._placement, self._mistakes = placement, mistakes
        self._steps = journal.steps
        self.barred: set[int] = set()  # titles that the origin fails to deliver
        self.retiring: dict[tuple[int, int], None] = {}  # (box, part): retired, but still being read

    def make(self, copy: object, now: float, *, on_demand: bool = False, hurry: bool = False) -> bool:
        """False if it had to be skipped. Then, as after an exception, the caller undoes what was begun."""
        if not isinstance(copy, Copy):
            raise Invalid(f"returned {copy!r} where a Copy was expected")
        fleet = self._fleet
        box, part = known_box(fleet, copy.box), known_part(fleet, copy.part)
        if (
            not fleet.in_service[box]
            or not fleet.can_store(box, part)
            or fleet.table.titles[part] in self.barred
        ):
            return False
        finishing = not on_demand and fleet.holdings[box].get(part) is False
        victims = [] if finishing else self._checked_victims(box, part, copy.evict)
        source = None if copy.source is None else free_holder(fleet, copy.source, part)
        if finishing and (
            part in fleet.arriving[box] or not (source is None or fleet.holdings[source][part])
        ):
            return False  # two partial copies could each wait for the other
        self._mover.move(copy.moves, now)
        if victims:
            if any(not stream.movable and stream.part in victims for stream in fleet.streams[box]):
                return False
            if not fleet.arriving[box].keys().isdisjoint(victims):
                return False
            self.evict(box, victims, now, rescue=self._mover.rescues_evicted)
        feed = None
        if source is not None:
            if not fleet.can_send(source, part) or (on_demand and not fleet.can_send(box, part)):
                return False  # the room was taken by a stream that had to move
            feed = Feed(
                part, source, False, now + fleet.table.durations[part], zone=fleet.zones[box], target=box
            )
            fleet.begin_feed(feed)
            if on_demand:
                fleet.relays[box, part] = None
        if finishing:
            fleet.holdings[box][part] = feed is None
        else:
            self._journal.store(box, part, now, usable=on_demand or feed is None, whole=not on_demand)
        self._steps.append(Fill(box, part, feed, on_demand, hurry))
        return True

    def _checked_victims(self, box: int, part: int, evict: Iterable[int]) -> list[int]:
        fleet = self._fleet
        held, room = fleet.holdings[box], fleet.room[box]
        if part in held:
            raise Invalid(f"copied part {part} to box {box}, which has it")
        victims: list[int] = []
        for victim in evict:
            if victim not in held or victim in victims:
                raise Invalid(f"evicted part {victim!r} from box {box}, which does not have it")
            victims.append(operator.index(victim))
            room += fleet.footprint(box, victim)
        if room < fleet.footprint(box, part):
            raise Invalid(f"copied part {part} to box {box} without evicting enough to make room")
        return victims

    def push(self, method: str, copies: Iterable[Copy], now: float) -> None:
        """Make the copies that this method of the placement returned."""
        mark = len(self._steps)
        try:
            for copy in copies:
                if self._fleet.fills_allowed and not self.make(copy, now):
                    self._journal.undo(mark, now)
                mark = len(self._steps)
        except Exception as error:
            self._journal.undo(mark, now)
            self._mistakes.blame(self._placement, method, error)

    def filled(self, box: int, part: int) -> None:
        fleet = self._fleet
        if part in fleet.holdings[box]:
            fleet.holdings[box][part] = True
            feed = fleet.arriving[box].get(part)
            if feed is not None:
                source = feed.box
                fleet.end_feed(feed)
                fleet.offer(box, part)
                self.end_unread_relay(source, part)

    def end_unread_relay(self, box: int, part: int) -> None:
        """If this copy is a relay that nobody reads, give its feed back, and so on up the chain."""
        fleet = self._fleet
        while (box, part) in fleet.relays and not fleet.is_read(box, part):
            feed = fleet.arriving[box][part]
            box = feed.box
            self._steps.append(Move(feed, box, ORIGIN))
            fleet.end_feed(feed)

    def drop(self, box: int, parts: Sequence[int], now: float, *, rescue: bool = True) -> None:
        """Forget copies, and see to the streams that read or feed them."""
        fleet = self._fleet
        for part in parts:
            feed = fleet.arriving[box].get(part)
            if feed is not None:
                self._steps.append(Move(feed, feed.box, ORIGIN))
                fleet.end_feed(feed)
            self._journal.discard(box, part, now)
        held = fleet.holdings[box]
        orphans = [stream for stream in fleet.streams[box] if stream.part not in held]
        if orphans:
            self._mover.rescue(orphans, now, attempt=rescue)

    def evict(self, box: int, parts: Sequence[int], now: float, *, rescue: bool = True) -> None:
        self.drop(box, parts, now, rescue=rescue)
        for part in parts:
            self._steps.append(Evict(box, part))

    def retire(self, part: int, now: float) -> None:
        """Note its copies for `evict_retired`."""
        fleet = self._fleet
        fleet.table.retire(part)
        for box in [box for box, held in enumerate(fleet.holdings) if part in held]:
            if not fleet.is_usable(box, part):
                self.evict(box, [part], now)
            else:
                self.retiring[box, part] = None

    def evict_retired(self, now: float) -> None:
        """Evict the copies of retired parts that nobody reads any more."""
        fleet = self._fleet
        for box, part in list(self.retiring):
            if not fleet.is_read(box, part):
                del self.retiring[box, part]
                if part in fleet.holdings[box]:
                    self.evict(box, [part], now)

    def idle_victims(self, box: int, part: int, order: Callable[[int], float]) -> list[int] | None:
        """Copies that nobody is reading, lowest `order` first, whose eviction makes room for the part."""
        fleet = self._fleet
        busy = {stream.part for stream in fleet.streams[box]}
        idle = [p for p in fleet.holdings[box] if p not in busy and p not in fleet.arriving[box]]
        lacking = fleet.footprint(box, part) - fleet.room[box]
        victims = []
        for victim in sorted(idle, key=order):
            if lacking <= 0:
                break
            victims.append(victim)
            lacking -= fleet.footprint(box, victim)
        return victims if lacking <= 0 else None
