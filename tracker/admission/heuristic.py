from itertools import chain

from tracker.admission.exact import MoveLimit
from tracker.policy import Admission, Repack, Stream


class Heuristic(Admission):
    """The paper's repacking: an orphan takes a slot from a busier title, whose stream is the next orphan.

    A title's business is its streams per copy. The last orphan, if it finds no free slot, is interrupted.
    """

    Options = MoveLimit

    def admit(self, part: int, now: float) -> int | Repack | None:
        fleet = self.fleet
        target = fleet.idlest_holder(part)
        if target is not None or not fleet.holders(part):
            return target
        displaced: list[Stream] = []
        orphans = {part}
        running = fleet.stream_count(part)
        while target is None and len(displaced) != self.options.max_moves:
            stream = self._busier_stream(part, running / len(fleet.holders(part)), orphans)
            if stream is None:
                break
            displaced.append(stream)
            part = stream.part
            orphans.add(part)
            running = fleet.stream_count(part) - 1
            target = fleet.idlest_holder(part)
        if not displaced:
            return None
        targets = [stream.box for stream in displaced[1:]] + [target]
        return Repack(displaced[0].box, list(zip(displaced, targets, strict=True))[::-1])

    rescue = admit

    def _busier_stream(self, orphan: int, business: float, orphans: set[int]) -> Stream | None:
        """A random stream of the busiest title that the orphan's holders upload, if busier than it."""
        fleet = self.fleet
        streams = [s for s in chain.from_iterable(map(fleet.streams_on, fleet.holders(orphan))) if s.movable]
        busiest = None
        for part in {stream.part: None for stream in streams}:
            if part not in orphans:
                per_copy = fleet.stream_count(part) / len(fleet.holders(part))
                if per_copy > business:
                    busiest, business = part, per_copy
        if busiest is None:
            return None
        return self.random.choice([stream for stream in streams if stream.part == busiest])
