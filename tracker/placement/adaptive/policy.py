"""What becomes of a miss, a crossing and a crowd, what each request teaches, and when a batch ends."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.placer import Placer
from tracker.placement.adaptive.placers import Placers
from tracker.placement.adaptive.pushes import RELAY_SHARE
from tracker.policy import Copy, Placement

_BATCH_DURATIONS = 0.2
_LARGEST_BATCH = 1024  # requests
_ENOUGH_RELAYS = 100  # for a crowd of a few hundred


class Adaptive(Placement):
    knows_chunks = True
    relays_crossings = True

    def setup(self) -> None:
        fleet = self.fleet
        self._model = model = DemandModel(fleet)
        self._whole = whole = Area(fleet, model, model.stock)
        self._placers = Placers(fleet, model, whole, self.random)
        self._has_zones = bool(fleet.zones())
        self._stripes = fleet.segments()
        self._batch_began: float | None = None
        self._batch_ends = -math.inf
        self._least_batch = 1
        self._reviewing: Iterator[bool] | None = None
        self._relays: list[float] = []  # a heap of the times at which they should end

    def initial(self, box: int) -> Iterable[int]:
        """Boxes start empty. The tables are made now, so that the first request need not wait for them."""
        part = self.fleet.parts()[-1]
        self._model.know(part)
        self._placers.of_box(box).markets.going_rate(part)
        return ()

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        placers = self._placers
        self._model.know(part)
        self._whole.count_miss(part)
        if not self._has_zones:
            return placers.by_zone[""].pull(part, box, "")
        if zone := self.fleet.viewer_zone():
            placers.by_zone[zone].area.count_miss(part)
        for placer in placers.for_miss(zone) if box is None else [placers.of_box(box)]:
            if copy := placer.pull(part, box, zone):
                return copy
        return None

    def relay(self, part: int, box: int, now: float) -> Copy | None:
        """Bytes that cross anyway can leave a copy in the viewer's zone at no further cost."""
        source, copy = self._placers.of_box(box), None
        placer = self._placers.near(self.fleet.viewer_zone()) or source
        if placer is not source:
            copy = placer.bring_in(part, 0.0, streams=1)
        if copy is None and not self.fleet.is_whole(box, part):
            copy = self._relay_for_crowd(placer, part, box, now)
        if copy is None:
            return None
        self._whole.pressure.streams_begun += 1
        return copy._replace(source=box)

    def _relay_for_crowd(self, placer: Placer, part: int, box: int, now: float) -> Copy | None:
        """A part that is still arriving has drawn a crowd. The new box must have room to relay it in turn."""
        fleet, relays, needed = self.fleet, self._relays, self.fleet.slots_needed(box, part)
        crowd = 2 if fleet.slots(box) >= 3 * needed else 1
        if fleet.free_slots(box) >= 2 * needed or fleet.stream_count(part) < crowd:
            return None
        if placer.area.pressure.idle_share() < RELAY_SHARE:
            return None
        while relays and relays[0] <= now:
            heapq.heappop(relays)
        if len(relays) >= max(_ENOUGH_RELAYS, RELAY_SHARE * len(fleet.boxes())):
            return None
        copy = placer.evictor.place(part, placer.valuation.demand(part), math.inf, streams=2)
        if copy is not None:
            heapq.heappush(relays, now + fleet.duration(part))
        return copy

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        fleet, model, pressure = self.fleet, self._model, self._whole.pressure
        model.requested.append(part)
        if not fleet.continues() and not part % self._stripes:
            title = fleet.title(part)
            model.begun[title] = model.begun.get(title, 0) + 1
            model.viewings += 1
            if model.tastes:
                model.tastes.begun.append((title, fleet.viewer_zone()))
        pressure.requests += 1
        pressure.free_slots += fleet.total_free_slots()
        if box is not None and box != home:
            pressure.streams_begun += 1
        if self._has_zones:
            self._count_in_zones(box, home)
            if not fleet.chunked() and (copy := self._copy_across(part, box)):
                return (copy,)
        if self._reviewing:
            if not next(self._reviewing, False):
                self._reviewing = None
        elif len(model.requested) >= (self._least_batch if now >= self._batch_ends else _LARGEST_BATCH):
            model.p2p = home is not None
            self._close_batch(part, now)
        elif self._placers.pushing:
            return self._placers.push()
        elif home is not None:
            return self._placers.of_box(home).pusher.copy_home(home)
        return ()

    def _count_in_zones(self, box: int | None, home: int | None) -> None:
        if near := self._placers.near(self.fleet.viewer_zone()):
            near.area.pressure.requests += 1
            near.area.pressure.free_slots += near.area.pool.total_free_slots()
        if box is not None and box != home:
            self._placers.of_box(box).area.pressure.streams_begun += 1

    def _copy_across(self, part: int, box: int | None) -> Copy | None:
        """Where there are no relays, a part that has just crossed must cross again to leave a copy."""
        fleet, near = self.fleet, self._placers.near(self.fleet.viewer_zone())
        if box is None or near is None or near is self._placers.of_box(box):
            return None
        source = fleet.idlest_holder(part)
        copy = None if source is None else near.bring_in(part, fleet.crossing_cost(), streams=0)
        return copy and copy._replace(source=source)

    def added(self, box: int, part: int, now: float) -> None:
        placer = self._placers.of_box(box)
        self._model.know(part)
        placer.holders.added(box, part)
        placer.valuation.worth_keeping(part, box)

    def removed(self, box: int, part: int, now: float) -> None:
        self._placers.of_box(box).holders.removed(box, part)

    def preheated(self, part: int, copies: int, now: float) -> None:
        for placer in self._placers.by_zone.values():
            placer.valuation.preheat(part, copies)

    def learnt(self, now: float) -> dict[int, Any]:
        return self._model.learnt()

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        self._model.restore(learnt)

    def _close_batch(self, part: int, now: float) -> None:
        model = self._model
        model.know(part)
        requests, elapsed = len(model.requested), 0.0
        if self._batch_began is not None:
            elapsed = model.close_batch(now - self._batch_began)
            if (
                self._has_zones
            ):  # otherwise the whole fleet is the one placer's area, and its review does this
                self._whole.read_pressure(elapsed)
        self._batch_began, self._batch_ends = now, now + _BATCH_DURATIONS * model.duration
        stored = sum(placer.holders.stored for placer in self._placers.by_zone.values())
        # A review's cost grows with the fleet, so a batch must too.
        self._least_batch = min(max(8, (stored + len(self.fleet.boxes())) // 32), _LARGEST_BATCH)
        self._reviewing = self._placers.review(
            self._placers.due(elapsed), min(4 * requests, _LARGEST_BATCH // 4)
        )
