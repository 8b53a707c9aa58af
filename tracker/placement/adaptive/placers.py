"""A placer for each zone, and one for the boxes in none: which is offered a miss, and whose turn it is."""

import heapq
from collections.abc import Iterable, Iterator
from random import Random

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.placer import Placer
from tracker.policy import Copy, FleetView

_MOST_REVIEWS = 3  # after one batch, so that a request costs the same with any number of zones
_CHEAPER = 1.5  # where room costs this many times less, it is worth having another zone's tail


class Placers:
    def __init__(self, fleet: FleetView, model: DemandModel, whole: Area, random: Random) -> None:
        self._fleet, self._random = fleet, random
        self.by_zone = {zone: Placer(fleet, model, zone, whole, random) for zone in (*fleet.zones(), "")}
        self.pushing: list[Placer] = []  # those with box-to-box copies to make
        self._cheapest: list[
            Placer
        ] = []  # the one where room cost least at its last review, if any has had one

    def of_box(self, box: int) -> Placer:
        return self.by_zone[self._fleet.zone(box)]

    def for_miss(self, part: int, zone: str) -> list[Placer]:
        """The viewer's own placer, after another if room is much cheaper there."""
        fleet, own, boxes = self._fleet, self.by_zone[zone], self._fleet.boxes()
        may_cross = not zone or fleet.crossing_cost() < 1
        if not own.area.pool.boxes():
            if not (boxes and may_cross):
                return []
            others = [self.of_box(self._random.choice(boxes)), *self._cheapest]
            return sorted(others, key=lambda placer: placer.markets.going_rate(part))
        for other in self._cheapest if may_cross else ():
            if other.markets.going_rate(part) * _CHEAPER < own.markets.going_rate(part):
                return [other, own]
        return [own]

    def due(self, elapsed: float) -> list[Placer]:
        """A batch has taken so long. Gives the placers to review, of which a large one has more turns."""
        for placer in self.by_zone.values():
            placer.unreviewed += elapsed
        placers = self._with_boxes() or [self.by_zone[""]]
        due = heapq.nlargest(
            _MOST_REVIEWS, placers, lambda placer: placer.unreviewed * len(placer.area.pool.boxes())
        )
        for placer in due:
            placer.begin_review()
        return due

    def review(self, placers: Iterable[Placer], expected_evictions: int) -> Iterator[bool]:
        """Takes a step after each request, so that none of them waits for all of it."""
        for placer in placers:
            values = placer.valuation.value_sample()
            yield True
            placer.end_review(values, expected_evictions)
        staffed = self._with_boxes()
        self.pushing = [placer for placer in staffed if placer.pusher.wanted]
        self._cheapest = heapq.nsmallest(1, staffed, lambda placer: placer.room_price)

    def _with_boxes(self) -> list[Placer]:
        return [placer for placer in self.by_zone.values() if placer.area.pool.boxes()]

    def push(self) -> Iterable[Copy]:
        pusher = self.pushing[-1].pusher
        copies = pusher.copy_box_to_box()
        if not pusher.wanted:
            self.pushing.pop()
        return copies
