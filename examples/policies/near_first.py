"""An admission that keeps a stream in its viewer's zone, and crosses only while that beats the origin.

boxfleet simulate examples/two-towns.toml --admission examples/policies/near_first.py:NearFirst
"""

from boxfleet import Admission, Reject


class NearFirst(Admission):
    knows_chunks = True

    def admit(self, part: int, now: float) -> int | Reject | None:
        fleet, zone = self.fleet, self.request.zone
        able = [box for box in fleet.holders(part) if fleet.can_send(box, part)]
        near = [box for box in able if not zone or fleet.zone(box) == zone]
        if able and not near and fleet.crossing_cost() >= 1:
            return Reject()
        return max(near or able, key=fleet.free_slots, default=None)
