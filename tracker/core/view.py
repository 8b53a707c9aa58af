"""The read-only face of the fleet that policies get. `tracker.policy.FleetView` documents it."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from boxfleet_wire import limits
from boxfleet_wire.util.labels import LABEL_RULE, is_label
from tracker.core.pool import Pool
from tracker.core.queue import Queue
from tracker.core.search import Search
from tracker.core.state import FleetState
from tracker.core.stream_request import NO_HOME, StreamRequest
from tracker.policy import Repack, Request, Stream


class PoolView:
    __slots__ = ("_pool", "boxes", "idle_boxes", "idlest_holder")  # as for `Pool`

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.boxes = pool.boxes
        self.idle_boxes = pool.idle_boxes
        self.idlest_holder = pool.idlest_holder

    def holders(self, part: int) -> Collection[int]:
        return self._pool.holders[part].keys()

    def total_slots(self) -> int:
        return self._pool.total_upload

    def total_uplink(self) -> int:
        return self._pool.total_uplink

    def total_free_slots(self) -> int:
        return self._pool.total_free


class View(PoolView):
    def __init__(
        self, fleet: FleetState, search: Search, queue: Queue, popularity: Sequence[float] | None
    ) -> None:
        super().__init__(fleet)
        self._fleet, self._queue, self._search = fleet, queue, search
        self._zones = {zone: PoolView(pool) for zone, pool in fleet.pools.items()} or {"": self}
        self._table = table = fleet.table
        self._popularity = [] if popularity is None else [float(share) for share in popularity]
        self._least = min(self._popularity, default=0.0)
        self.asked: StreamRequest | None = None  # the core's last request
        self.counters: dict[str, float] = {}

        # Bound directly, since policies call these several times a request.
        self.footprint = fleet.footprint
        self.can_send = fleet.can_send
        self.shortest_repack = search.shortest_repack
        self.nearest_holder = self._nearest_holder if fleet.pools else fleet.idlest_holder
        self.cheapest_repack = self._cheapest_repack if fleet.pools else search.shortest_repack
        self.vacate = search.vacate
        self.parts = table.current
        self.title = table.titles.__getitem__
        self.rendition = table.renditions.__getitem__
        self.position = table.positions.__getitem__
        self.size = table.sizes.__getitem__
        self.rate = table.rates.__getitem__
        self.duration = table.durations.__getitem__
        self.title_duration = table.title_durations.__getitem__
        self.stream_count = fleet.stream_counts.__getitem__
        self.slots = fleet.upload.__getitem__
        self.free_slots = fleet.free.__getitem__
        self.uplink = fleet.uplinks.__getitem__
        self.room = fleet.room.__getitem__
        self.zone = fleet.zones.__getitem__

    def request(self) -> Request:
        if self.asked is None:
            raise LookupError("there is no request yet; read self.request in admit, pull or after_request")
        asked, part, table = self.asked, self.asked.part, self._table
        return Request(
            part,
            table.titles[part],
            table.renditions[part],
            table.rates[part],
            table.positions[part],
            None if asked.home == NO_HOME else asked.home,
            asked.continues,
            asked.viewer_class,
            self._queue.waited,
            asked.zone,
        )

    def zones(self) -> Sequence[str]:
        return self._fleet.zone_table.names

    def in_zone(self, zone: str) -> PoolView:
        return self._zones[zone]

    def viewer_zone(self) -> str:
        return "" if self.asked is None else self.asked.zone

    def _nearest_holder(self, part: int) -> int | None:
        found = self._cheapest_repack(part, 0)
        return found if isinstance(found, int) else None

    def _cheapest_repack(
        self, part: int, max_moves: int | None = None, most_boxes: int | None = None
    ) -> int | Repack | None:
        return self._search.by_zone.cheapest_repack(part, self.viewer_zone(), max_moves, most_boxes)

    def crossing_cost(self) -> float:
        return self._fleet.zone_table.crossing_cost

    def continues(self) -> bool:
        return self.asked is not None and self.asked.continues

    def queue_length(self) -> int:
        return len(self._queue.waiters) - (self._queue.current is not None)

    def increment(self, counter: str, amount: float = 1) -> None:
        if counter not in self.counters:
            if not is_label(counter):
                raise ValueError(f"a counter's name must be {LABEL_RULE}, not {counter!r}")
            if len(self.counters) >= limits.POLICY_COUNTERS:
                raise ValueError(
                    f"there can be {limits.POLICY_COUNTERS} counters; do not name them by box or title"
                )
        if not 0 <= amount < math.inf:
            raise ValueError(f"a counter only rises, by a finite amount, and not by {amount!r}")
        self.counters[counter] = self.counters.get(counter, 0) + (
            amount if type(amount) is int else float(amount)
        )

    def segments(self) -> int:
        return self._table.stripes

    def chunked(self) -> bool:
        return self._fleet.model.cuts_ladders

    def title_count(self) -> int:
        return len(self._table.parts_of)

    def parts_of(self, title: int) -> Sequence[int]:
        return [part for part in self._table.parts_of[title] if part not in self._table.retired]

    def share(self, part: int) -> float:
        return self._table.units[part] / self._table.units_per_title

    def popularity(self, part: int) -> float:
        if not self._popularity:
            raise LookupError("only a placement that sets needs_popularity = True is told the popularity")
        title = self._table.titles[part]
        return self._popularity[title] if title < len(self._popularity) else self._least

    def streams_per_copy(self) -> NDArray[np.float64]:
        streams, copies = np.array(self._fleet.stream_counts), np.array(self._fleet.holder_counts)
        ratios: NDArray[np.float64] = streams / np.maximum(copies, 1)
        return ratios

    def holdings(self, box: int) -> Collection[int]:
        return self._fleet.holdings[box].keys()

    def is_whole(self, box: int, part: int) -> bool:
        return self._fleet.holdings[box].get(part, False)

    def streams_on(self, box: int) -> Collection[Stream]:
        return self._fleet.streams[box].keys()

    def slots_needed(self, box: int, part: int) -> int:
        return self._fleet.needs[box][part]
