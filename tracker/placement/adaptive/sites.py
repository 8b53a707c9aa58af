"""A site for each zone, and one for the boxes in none: which is offered a miss, and whose turn it is."""

import heapq
from collections.abc import Iterable, Iterator
from random import Random

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.site import Site
from tracker.policy import Copy, FleetView

_MOST_REVIEWS = 3  # after one batch, so that a request costs the same with any number of zones
_CHEAPER = 1.5  # where room costs this many times less, it is worth having another zone's tail


class Sites:
    def __init__(self, fleet: FleetView, model: DemandModel, whole: Area, random: Random) -> None:
        self._fleet, self._random = fleet, random
        self.by_zone = {zone: Site(fleet, model, zone, whole, random) for zone in (*fleet.zones(), "")}
        self.pushing: list[Site] = []  # those with box-to-box copies to make
        self._cheapest: list[
            Site
        ] = []  # the one where room cost least at its last review, if any has had one

    def of_box(self, box: int) -> Site:
        return self.by_zone[self._fleet.zone(box)]

    def for_miss(self, part: int, zone: str) -> list[Site]:
        """The viewer's own site, after another if room is much cheaper there."""
        fleet, own, boxes = self._fleet, self.by_zone[zone], self._fleet.boxes()
        may_cross = not zone or fleet.crossing_cost() < 1
        if not own.area.pool.boxes():
            if not (boxes and may_cross):
                return []
            others = [self.of_box(self._random.choice(boxes)), *self._cheapest]
            return sorted(others, key=lambda site: site.markets.going_rate(part))
        for other in self._cheapest if may_cross else ():
            if other.markets.going_rate(part) * _CHEAPER < own.markets.going_rate(part):
                return [other, own]
        return [own]

    def due(self, elapsed: float) -> list[Site]:
        """A batch has taken so long. Gives the sites to review, of which a large one has more turns."""
        for site in self.by_zone.values():
            site.unreviewed += elapsed
        sites = self._with_boxes() or [self.by_zone[""]]
        due = heapq.nlargest(_MOST_REVIEWS, sites, lambda site: site.unreviewed * len(site.area.pool.boxes()))
        for site in due:
            site.begin_review()
        return due

    def review(self, sites: Iterable[Site], expected_evictions: int) -> Iterator[bool]:
        """Takes a step after each request, so that none of them waits for all of it."""
        for site in sites:
            values = site.valuation.value_sample()
            yield True
            site.end_review(values, expected_evictions)
        staffed = self._with_boxes()
        self.pushing = [site for site in staffed if site.pusher.wanted]
        self._cheapest = heapq.nsmallest(1, staffed, lambda site: site.room_price)

    def _with_boxes(self) -> list[Site]:
        return [site for site in self.by_zone.values() if site.area.pool.boxes()]

    def push(self) -> Iterable[Copy]:
        pusher = self.pushing[-1].pusher
        copies = pusher.copy_box_to_box()
        if not pusher.wanted:
            self.pushing.pop()
        return copies
