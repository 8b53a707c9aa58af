from tracker.policy import Admission, Repack

_MOST_MOVES = 3
_MOST_BOXES = 48
# With less than this share of the slots free, the one that a move would reach is soon taken anyway.
_NEARLY_FULL = 0.015


class Bounded(Admission):
    """As `exact`, but the search is short, and nobody is moved in a fleet that is nearly full.

    A request then costs the same in any size of fleet.
    """

    knows_chunks = True

    def admit(self, part: int, now: float) -> int | Repack | None:
        fleet = self.fleet
        if fleet.total_free_slots() < _NEARLY_FULL * fleet.total_slots():
            return fleet.nearest_holder(part)
        return fleet.cheapest_repack(part, _MOST_MOVES, _MOST_BOXES)

    def rescue(self, part: int, now: float) -> int | Repack | None:
        return self.fleet.cheapest_repack(part, _MOST_MOVES, _MOST_BOXES)
