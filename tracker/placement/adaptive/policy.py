"""When a copy is worth making: its gain over what it displaces must repay its cost in good time."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from tracker.placement.adaptive.appraiser import Appraisal, Appraiser
from tracker.placement.adaptive.forecast import Ints
from tracker.placement.adaptive.shelves import Shelves
from tracker.policy import Copy, Placement

_BATCH_DURATIONS = 0.2
_PULL_MARGIN = 1.3  # forecasts are noisy: a newcomer must beat what it displaces by this much
_COPY_MARGIN = 1.5
_COPY_COST = 0.1  # a box-to-box copy is free to the origin, but not so free as to be made for nothing
_COPY_SHARE = 0.25  # of the idle slots, at most, carry box-to-box copies
_PUSH_PRICE = 0.6  # of a slot: below this, idle slots can spread the titles that viewers should have at home


class Adaptive(Placement):
    def setup(self) -> None:
        self._appraiser = Appraiser(self.fleet)
        self._gauges = self._appraiser.gauges
        self._batch = self._appraiser.batch
        self._shelves = Shelves(self.fleet, self._appraiser, self.random)
        self._batch_began: float | None = None
        self._batch_ends = -math.inf
        self._least_batch = 1
        self._payback = 3.0  # title durations within which a copy must repay its cost
        self._home_payback = 0.0
        self._wanted_at_home: list[int] = []

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        """A pull takes a slot, but costs the origin no more than a rejection unless the viewer leaves."""
        fleet, appraiser, gauges, shelves = self.fleet, self._appraiser, self._gauges, self._shelves
        appraiser.know(part)
        copies = appraiser.copies[part]
        gauges.crowded_out += copies > 0
        if not fleet.total_free_slots():
            return None
        gauges.jammed += copies > 0
        demand = appraiser.demand(part, 1)
        gain = appraiser.worth(part, copies + 1, demand) - (1 - gauges.watched) / self._payback
        if fleet.segments() > 1 and self._is_partly_stored(part):
            gain = math.inf  # else the origin sends the other parts too
        if gain < 0:
            return None
        limit = gain if copies else (gain - self._slot_cost()) / _PULL_MARGIN
        has_room = shelves.has_room(part)
        if box is not None:
            return shelves.on_box(box, part, max(limit, 0))
        if has_room and (copy := shelves.in_spare_room(part, needs_slot=True)):
            return copy
        return shelves.in_place_of_cheaper(part, demand, limit, needs_slot=True)

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        gauges, batch = self._gauges, self._batch
        batch[part] = batch.get(part, 0) + 1
        gauges.requests += 1
        gauges.free_slots += self.fleet.total_free_slots()
        if box is not None and box != home:
            gauges.streams_begun += 1
        if now >= self._batch_ends and gauges.requests >= self._least_batch:
            self._appraiser.p2p = home is not None
            return self._review(part, now)
        if self._wanted_at_home and home is not None:
            return self._push_home(home)
        return ()

    def added(self, box: int, part: int, now: float) -> None:
        self._appraiser.know(part)
        self._appraiser.copies[part] += 1

    def removed(self, box: int, part: int, now: float) -> None:
        self._appraiser.copies[part] -= 1

    def preheated(self, part: int, copies: int, now: float) -> None:
        self._appraiser.preheat(part, copies)

    def learnt(self, now: float) -> dict[int, Any]:
        return self._appraiser.learnt()

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        self._appraiser.restore(learnt)

    def _slot_cost(self) -> float:
        return self._gauges.slot_price * self._gauges.watched / self._payback

    def _is_partly_stored(self, part: int) -> bool:
        first = part - part % self.fleet.segments()
        return any(self.fleet.holders(other) for other in range(first, first + self.fleet.segments()))

    def _review(self, part: int, now: float) -> Iterable[Copy]:
        """Close the batch of requests, appraise every stored part, and copy those that need it."""
        fleet, appraiser, forecast = self.fleet, self._appraiser, self._appraiser.forecast
        appraiser.know(part)
        requests = self._gauges.requests
        elapsed = 0.0 if self._batch_began is None else appraiser.close_batch(now - self._batch_began)
        self._batch_began, self._batch_ends = now, now + _BATCH_DURATIONS * appraiser.duration
        self._payback = max(3.0, 0.4 * min(forecast.clock, forecast.memory()))
        appraisal = appraiser.appraise()
        # A review's cost grows with the fleet, so a batch must too.
        self._least_batch = 8 + (len(appraisal.parts) + len(fleet.boxes())) // 64 + len(fleet.parts()) // 2048
        if not len(appraisal.parts):
            return ()
        self._shelves.restock(appraisal, 4 * requests)
        going_rate = self._shelves.going_rate(appraiser.sizes_of(appraisal.parts))

        self._wanted_at_home = []
        if appraiser.p2p and self._gauges.slot_price > _PUSH_PRICE:
            self._home_payback = min(forecast.memory(), 20 + forecast.clock / 2)
            gains = np.where(appraisal.next_copy > 0, appraisal.at_home - going_rate * _PULL_MARGIN, 0)
            best = np.argsort(-gains)[:32]
            self._wanted_at_home = appraisal.parts[best[gains[best] * self._home_payback > 1]].tolist()

        cost = _COPY_COST / self._payback + self._slot_cost()
        rising = np.flatnonzero(appraisal.next_copy > going_rate * _COPY_MARGIN + cost)
        return self._copy_box_to_box(appraisal, rising, cost, elapsed) if len(rising) else ()

    def _copy_box_to_box(
        self, appraisal: Appraisal, rising: Ints, cost: float, elapsed: float
    ) -> Iterator[Copy]:
        fleet, appraiser, shelves = self.fleet, self._appraiser, self._shelves
        wanted = sorted(
            zip((-appraisal.next_copy[rising]).tolist(), appraisal.parts[rising].tolist(), strict=True)
        )
        budget = math.ceil(fleet.total_free_slots() * _COPY_SHARE * min(elapsed, 1))
        while wanted and budget:
            negated, part = heapq.heappop(wanted)
            source = fleet.idlest_holder(part)
            if source is None or -negated <= cost:
                continue
            budget -= 1
            demand, copies = appraiser.demand(part), appraiser.copies[part]
            copy = shelves.in_spare_room(part, needs_slot=False) or shelves.in_place_of_cheaper(
                part, demand, (-negated - cost) / _COPY_MARGIN, needs_slot=False
            )
            if copy is not None:
                yield copy._replace(source=source)
                if appraiser.copies[part] > copies:
                    self._gauges.streams_begun += 1
                    heapq.heappush(wanted, (-appraiser.worth(part, copies + 2, demand), part))

    def _push_home(self, home: int) -> Iterable[Copy]:
        """When slots are scarce, a title that its own viewer will want repays a copy from the origin."""
        fleet, appraiser = self.fleet, self._appraiser
        held = fleet.holdings(home)
        part = next((part for part in self._wanted_at_home if part not in held), None)
        if part is None:
            return ()
        gain = (
            appraiser.worth(part, appraiser.copies[part] + 1, appraiser.demand(part)) - 1 / self._home_payback
        )
        copy = self._shelves.on_box(home, part, gain / _PULL_MARGIN)
        return (copy,) if copy else ()
