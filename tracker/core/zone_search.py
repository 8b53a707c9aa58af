"""Finds the holder that serves a viewer at the least cost, where bytes that cross into a zone have a price.

Costs are in bytes from the origin. A stream that is pushed out of its viewer's zone is charged for the
whole of its part, since nobody knows how much of that is still to be watched.
"""

from collections.abc import Iterable
from itertools import islice

from boxfleet_wire.zones import crosses
from tracker.core.bounded_search import MOST_BOXES, find_room
from tracker.core.pool import Pool
from tracker.core.state import FleetState
from tracker.policy import Repack, Stream

# A zone serves others only while it has this much uplink free, times the price, for each byte a second that
# its own viewers take.
_RESERVE = 0.5


class ZoneSearch:
    def __init__(self, fleet: FleetState) -> None:
        self._fleet = fleet
        self._price = fleet.zone_table.crossing_cost

    def cheapest_repack(
        self, part: int, zone: str, max_moves: int | None, most_boxes: int | None
    ) -> int | Repack | None:
        """A holder in the zone; moves that free one; any other holder; moves that free one of those."""
        fleet, size = self._fleet, self._fleet.table.sizes[part]
        if not fleet.holders[part]:
            return None
        if zone and (near := (pool := fleet.pools[zone]).holders[part]):
            if (box := pool.idlest_holder(part)) is not None:
                return box
            if repack := self.make_room(near, part, min(self._price, 1) * size, max_moves, most_boxes):
                return repack
        price = self._price if zone and fleet.fills_allowed else 0.0  # without the origin, any is paid
        if price >= 1:
            return None
        if (box := fleet.idlest_holder(part)) is not None and self._can_spare(box, price):
            return box
        far = [box for box in islice(fleet.holders[part], MOST_BOXES) if self._can_spare(box, price)]
        if able := [box for box in far if fleet.can_send(box, part)]:
            return max(able, key=fleet.free.__getitem__)
        return self.make_room(far, part, (1 - price) * size, max_moves, most_boxes)

    def _can_spare(self, box: int, price: float) -> bool:
        """A zone keeps its last uplink for its own viewers, for whom each byte of it saves more."""
        pool = self._fleet.pools[self._fleet.zones[box]]
        used_nearby = (pool.total_upload - pool.total_free) * pool.near_streams / (pool.streams or 1)
        return pool.total_free >= _RESERVE * price * used_nearby

    def make_room(
        self, boxes: Iterable[int], part: int, gain: float, max_moves: int | None, most_boxes: int | None
    ) -> Repack | None:
        """Moves that let one of these boxes send the part, and that cost nothing or less than `gain`."""
        if max_moves == 0:
            return None
        fleet, sizes = self._fleet, self._fleet.table.sizes

        def pool_for(stream: Stream) -> Pool:
            if not stream.zone:
                return fleet
            own = fleet.pools[stream.zone]
            may_cross = fleet.zones[stream.box] != stream.zone or self._price * sizes[stream.part] < gain
            return fleet if may_cross and own.idlest_holder(stream.part) in (None, stream.box) else own

        repack = find_room(fleet, boxes, part, max_moves, most_boxes or MOST_BOXES, pool_for)
        return repack if repack and ((toll := self._toll(repack)) <= 0 or toll < gain) else None

    def _toll(self, repack: Repack) -> float:
        zones, sizes, crossing = self._fleet.zones, self._fleet.table.sizes, 0
        for stream, target in repack.moves:
            assert target is not None
            if crosses(zones[target], stream.zone) and not crosses(zones[stream.box], stream.zone):
                crossing += sizes[stream.part]
        return self._price * crossing
