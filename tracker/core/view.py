"""The read-only face of the fleet that policies get. `tracker.policy.FleetView` documents it."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from tracker.core.fleet import Fleet
from tracker.core.search import Search
from tracker.policy import Stream


class View:
    def __init__(self, fleet: Fleet, search: Search, popularity: Sequence[float] | None) -> None:
        self._fleet = fleet
        self._popularity = [] if popularity is None else [float(share) for share in popularity]
        self._least = min(self._popularity, default=0.0)

        # Bound directly, since policies call these several times a request.
        self.boxes = fleet.boxes
        self.idle_boxes = fleet.idle_boxes
        self.parts = fleet.parts
        self.footprint = fleet.footprint
        self.idlest_holder = fleet.idlest_holder
        self.shortest_repack = search.shortest_repack
        self.vacate = search.vacate
        self.size = fleet.sizes.__getitem__
        self.duration = fleet.durations.__getitem__
        self.stream_count = fleet.stream_counts.__getitem__
        self.slots = fleet.slots.__getitem__
        self.free_slots = fleet.free.__getitem__
        self.room = fleet.room.__getitem__

    def segments(self) -> int:
        return self._fleet.segments

    def popularity(self, part: int) -> float:
        if not self._popularity:
            raise LookupError("only a placement that sets needs_popularity = True is told the popularity")
        title = part // self._fleet.segments
        return self._popularity[title] if title < len(self._popularity) else self._least

    def holders(self, part: int) -> Collection[int]:
        return self._fleet.holders[part].keys()

    def streams_per_copy(self) -> NDArray[np.float64]:
        streams, copies = np.array(self._fleet.stream_counts), np.array(self._fleet.holder_counts)
        ratios: NDArray[np.float64] = streams / np.maximum(copies, 1)
        return ratios

    def holdings(self, box: int) -> Collection[int]:
        return self._fleet.holdings[box].keys()

    def streams_on(self, box: int) -> Collection[Stream]:
        return self._fleet.streams[box].keys()

    def total_slots(self) -> int:
        return self._fleet.total_slots

    def total_free_slots(self) -> int:
        return self._fleet.total_free
