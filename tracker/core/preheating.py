"""Copies that an operator asks for. The origin sends one, and the boxes copy the rest from each other.

Every copy is stored at once, and can serve at once by fetching what is read. It is made whole as soon as
a box with a whole copy has room to send it.
"""

from collections import Counter
from collections.abc import Collection

from boxfleet_wire.zones import crosses
from tracker.core.copies import Copies
from tracker.core.instructions import Instructions
from tracker.core.journal import Journal
from tracker.core.mistakes import Mistakes
from tracker.core.state import Feed, FleetState
from tracker.policy import Copy, Placement


class Preheating:
    def __init__(
        self, fleet: FleetState, journal: Journal, copies: Copies, placement: Placement, mistakes: Mistakes
    ) -> None:
        self._fleet, self._journal, self._copies = fleet, journal, copies
        self._preheated = mistakes.notifier(placement, Placement, "preheated")
        self.unfinished: dict[int, list[int]] = {}  # by part: the boxes whose copies are to be made whole

    def preheat(self, parts: Collection[int], copies: int, now: float) -> Instructions:
        """Bring each up to that many copies, as far as that interrupts nobody."""
        fleet = self._fleet
        wanted = dict.fromkeys(part for part in parts if part not in fleet.table.retired)
        for part in wanted if self._fleet.fills_allowed else ():
            self._store(part, copies, wanted, now)
            partial = [box for box in fleet.holders[part] if not fleet.holdings[box][part]]
            lacking = copies - (len(fleet.holders[part]) - len(partial))
            self.unfinished[part] = partial[: max(0, lacking)]
            self._finish(part, now)
            if self._preheated:
                self._preheated(part, len(fleet.holders[part]), now)
        return self._journal.take()

    def _store(self, part: int, copies: int, spared: Collection[int], now: float) -> None:
        fleet = self._fleet

        def order(victim: int) -> int:
            return 1 if victim in spared else -len(fleet.holders[victim])

        others = [box for box in fleet.boxes() if part not in fleet.holdings[box]]
        others.sort(key=lambda box: (fleet.room[box] < fleet.footprint(box, part), -fleet.free[box]))
        for box in self._zone_by_zone(others, part):
            if len(fleet.holders[part]) >= copies:
                break
            victims = self._copies.idle_victims(box, part, order)
            if victims is not None and not any(victim in spared for victim in victims):
                self._copies.make(Copy(box, part, victims), now, on_demand=bool(fleet.holders[part]))

    def _zone_by_zone(self, boxes: list[int], part: int) -> list[int]:
        """The same boxes in turns, so that every zone has a copy before any has a second."""
        zones = self._fleet.zones
        copies, turns = Counter(zones[box] for box in self._fleet.holders[part]), {}
        for box in boxes:
            turns[box] = copies[zones[box]]
            copies[zones[box]] += 1
        return sorted(boxes, key=turns.__getitem__)

    def go_on(self, now: float, *, just_one: bool = False) -> None:
        """Start the fills that there is room for now."""
        for part in list(self.unfinished) if self._fleet.fills_allowed else ():
            if self._finish(part, now) and just_one:
                break

    def _finish(self, part: int, now: float) -> bool:
        """Gives whether it has started any fill."""
        fleet, has_started = self._fleet, False
        boxes = [box for box in self.unfinished.pop(part) if fleet.holdings[box].get(part) is False]
        if boxes and part not in fleet.table.retired:
            self.unfinished[part] = boxes
        waiting = {fleet.zones[box] for box in boxes if self._is_fed_from_afar(box, part)}
        for box in [box for box in boxes if part not in fleet.arriving[box]]:
            if (zone := fleet.zones[box]) in waiting:
                continue
            able = self._nearest_sources(box, part)
            source = max(
                filter(lambda each: self._can_spare(each, part), able),
                key=fleet.free.__getitem__,
                default=None,
            )
            if source is not None or not able:
                has_started |= self._copies.make(Copy(box, part, source=source), now, hurry=bool(able))
            if (able and source is None) or self._is_fed_from_afar(box, part):
                waiting.add(zone)
        return has_started

    def _is_fed_from_afar(self, box: int, part: int) -> bool:
        """The other boxes of its zone then wait for this copy, so that the part crosses only once."""
        feed = self._fleet.arriving[box].get(part)
        return feed is not None and crosses(self._fleet.zones[feed.box], feed.zone)

    def _nearest_sources(self, box: int, part: int) -> list[int]:
        """The boxes to finish a copy from. If there are none, the origin sends it."""
        fleet, zone = self._fleet, self._fleet.zones[box]
        able = [each for each in fleet.holders[part] if self._could_send(each, part)]
        near = [each for each in able if not crosses(fleet.zones[each], zone)]
        return near or (able if fleet.zone_table.crossing_cost < 1 else [])

    def _could_send(self, box: int, part: int) -> bool:
        return self._fleet.holdings[box][part] and self._fleet.upload[box] >= self._fleet.needs[box][part]

    def _can_spare(self, box: int, part: int) -> bool:
        """Only a box's first fill may take the last of its room, or a busy box would never send one."""
        fleet, needed = self._fleet, self._fleet.needs[box][part]
        if fleet.free[box] >= 2 * needed:
            return True
        return fleet.free[box] >= needed and not any(isinstance(each, Feed) for each in fleet.streams[box])
