"""A placer for each zone, and one for the boxes in none: which is offered a miss, and whose turn it is."""

import heapq
import math
from collections.abc import Iterable, Iterator
from random import Random

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.placer import Placer
from tracker.placement.adaptive.valuation import SAMPLE
from tracker.policy import Copy, FleetView

# A batch is followed by no more reviews than this, and by none after they have valued a whole sample of
# parts. So a request costs about the same with any number of zones.
_MOST_REVIEWS = 3
_CHEAPER = 1.5  # where a copy costs this many times less, it is worth having another zone's tail


class Placers:
    def __init__(self, fleet: FleetView, model: DemandModel, whole: Area, random: Random) -> None:
        self._fleet, self._random = fleet, random
        self.by_zone = {zone: Placer(fleet, model, zone, whole, random) for zone in (*fleet.zones(), "")}
        self.pushing: list[Placer] = []  # those with box-to-box copies to make
        self._cheapest = self.by_zone[""]  # where a copy cost least, at the last reviews

    def of_box(self, box: int) -> Placer:
        return self.by_zone[self._fleet.zone(box)]

    def near(self, zone: str) -> Placer | None:
        """That of a viewer's zone. None if it is in no zone, or its zone has no box."""
        placer = self.by_zone[zone]
        return placer if zone and placer.area.pool.boxes() else None

    def for_miss(self, zone: str) -> Iterator[Placer]:
        """In the order that they are offered it.

        The viewer's own comes first, unless room is much cheaper elsewhere. That of a random box comes last,
        for a zone whose boxes are too few, too slow or too busy.
        """
        own, cheapest, boxes = self.near(zone), self._cheapest, self._fleet.boxes()
        may_cross = bool(boxes) and (not zone or self._fleet.crossing_cost() < 1)
        if may_cross and cheapest.copy_price * _CHEAPER < (own.copy_price if own else math.inf):
            yield cheapest
        if own:
            yield own
        if may_cross and (other := self.of_box(self._random.choice(boxes))) is not own:
            yield other

    def due(self, elapsed: float) -> list[Placer]:
        """A batch has taken so long. Gives the placers whose reviews now begin."""
        for placer in self.by_zone.values():
            placer.unreviewed += elapsed
        due, parts = [], 0
        for placer in heapq.nlargest(_MOST_REVIEWS, self._with_boxes(), _urgency):
            if parts < SAMPLE:
                parts += placer.holders.stored
                due.append(placer)
                placer.begin_review()
        return due

    def review(self, placers: Iterable[Placer], expected_evictions: int) -> Iterator[bool]:
        """Takes a step after each request, so that none of them waits for all of it."""
        for placer in placers:
            values = placer.valuation.value_sample()
            yield True
            placer.end_review(values, expected_evictions)
        placers = self._with_boxes()
        self.pushing = [placer for placer in placers if placer.pusher.wanted]
        self._cheapest = min(placers, key=lambda placer: placer.copy_price)

    def push(self) -> Iterable[Copy]:
        pusher = self.pushing[-1].pusher
        copies = pusher.copy_box_to_box()
        if not pusher.wanted:
            self.pushing.pop()
        return copies

    def _with_boxes(self) -> list[Placer]:
        """Never none, even while every box is down."""
        return [placer for placer in self.by_zone.values() if placer.area.pool.boxes()] or [self.by_zone[""]]


def _urgency(placer: Placer) -> float:
    """A large zone is reviewed more often."""
    return placer.unreviewed * len(placer.area.pool.boxes())
