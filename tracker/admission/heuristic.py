from collections.abc import Iterator

from tracker.admission.exact import MoveLimit
from tracker.policy import Admission, Repack, Stream

# Ranking the whole catalogue at once costs about as much as looking at one holder for every so many parts.
_PARTS_PER_HOLDER = 100


class Heuristic(Admission):
    """The paper's repacking: an orphan takes a slot from a busier title, whose stream is the next orphan.

    A title's usage is its streams per copy. The last orphan, if it finds no free slot, is interrupted.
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

    def _busier_stream(self, orphan: int, usage: float, orphans: set[int]) -> Stream | None:
        """A random stream of the busiest title that the orphan's holders upload, if busier than it."""
        fleet = self.fleet
        holders = fleet.holders(orphan)
        for part in self._busiest_first(orphan, usage):
            if part not in orphans:
                fewer, more = sorted((holders, fleet.holders(part)), key=len)
                shared = filter(more.__contains__, fewer)
                streams = [s for box in shared for s in fleet.streams_on(box) if s.part == part and s.movable]
                if streams:
                    return self.random.choice(streams)
        return None

    def _busiest_first(self, orphan: int, usage: float) -> Iterator[int]:
        """Parts with more than that usage: at least those that the orphan's holders upload."""
        fleet = self.fleet
        holders = fleet.holders(orphan)
        if len(holders) * _PARTS_PER_HOLDER > len(fleet.parts()):
            usages = fleet.streams_per_copy()
            while usages[busiest := int(usages.argmax())] > usage:
                yield busiest
                usages[busiest] = 0
        else:
            parts = {stream.part for box in holders for stream in fleet.streams_on(box)}
            ranked = sorted((-fleet.stream_count(part) / len(fleet.holders(part)), part) for part in parts)
            yield from (part for negated, part in ranked if -negated > usage)
