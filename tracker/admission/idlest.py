from tracker.policy import Admission


class Idlest(Admission):
    """The holder with the most free slots, and no repacking: an eviction interrupts the copy's streams."""

    knows_chunks = True
    rescues_evicted = False

    def admit(self, part: int, now: float) -> int | None:
        return self.fleet.idlest_holder(part)
