from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Annotated

from msgspec import Meta

from tracker.placement.room import make_room
from tracker.policy import BoxPool, Copy, Placement
from tracker.values import WholeCopy


class Lru(Placement):
    """Boxes start empty. A miss is pulled through the idlest of a few boxes, which drops its least
    recently used parts that it is not uploading.

    As in a caching proxy, a missed file is fetched to its end, and a ladder only as far as it is watched.
    """

    knows_chunks = True

    @dataclass(frozen=True)
    class Options:
        candidates: Annotated[int, Meta(ge=1)] = 16

    def setup(self) -> None:
        self._by_age: defaultdict[int, dict[int, None]] = defaultdict(dict)

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        fleet, count = self.fleet, self.options.candidates
        is_chunk = fleet.segments() == 1 and fleet.share(part) < 1
        if box is None:
            pool = self._nearest_boxes()
            if not pool.total_free_slots():
                return None
            boxes = self.random.choices(pool.boxes(), k=count)
            if is_chunk:  # on a busy box it would soon need a second copy, so the idlest are looked at too
                boxes += islice(pool.idle_boxes(), count)
            box = max(boxes, key=fleet.free_slots)
        if not fleet.can_send(box, part) or part in fleet.holdings(box):
            return None
        busy = {stream.part for stream in fleet.streams_on(box)}
        victims = make_room(fleet, box, part, (old for old in self._by_age[box] if old not in busy))
        if victims is None:
            return None
        return (Copy if is_chunk else WholeCopy)(box, part, victims)

    def _nearest_boxes(self) -> BoxPool:
        """Those of the viewer's zone, if it has any."""
        zone = self.fleet.viewer_zone()
        return near if zone and (near := self.fleet.in_zone(zone)).boxes() else self.fleet

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        if box is not None and part in self._by_age[box]:
            self._by_age[box][part] = self._by_age[box].pop(part)
        return ()

    def added(self, box: int, part: int, now: float) -> None:
        self._by_age[box][part] = None

    def removed(self, box: int, part: int, now: float) -> None:
        del self._by_age[box][part]
