"""When a miss is pulled and when a crowd is relayed, and the review that follows each batch of requests."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from boxfleet_wire.limits import READ_AHEAD_S
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.eviction import Evictor
from tracker.placement.adaptive.holders import Holders
from tracker.placement.adaptive.markets import Markets
from tracker.placement.adaptive.pressure import SlotPressure
from tracker.placement.adaptive.pushes import RELAY_SHARE, Pusher
from tracker.placement.adaptive.valuation import PULL_MARGIN, Valuation
from tracker.policy import Copy, Placement

_BATCH_DURATIONS = 0.2
_LARGEST_BATCH = 1024  # requests
_NEARLY_FULL = 0.015  # with less than this share of the slots idle, a further copy serves nobody more
_QUIET = 0.95  # with more than this share idle, a copy on trial is in nobody's way
_RARE = 0.03  # while new titles draw less than this share of the viewings, their trials take few slots
_BENEFIT_OF_DOUBT = 2  # times the going rate, paid for a title that may draw a crowd
_ENOUGH_RELAYS = 100  # for a crowd of a few hundred


class Adaptive(Placement):
    knows_chunks = True

    def setup(self) -> None:
        self._model = model = DemandModel(self.fleet)
        self._pressure = pressure = SlotPressure(self.fleet)
        self._holders = holders = Holders(self.fleet, model)
        self._valuation = valuation = Valuation(self.fleet, model, pressure, holders)
        self._markets = markets = Markets(self.fleet, model, holders)
        self._evictor = Evictor(self.fleet, model, valuation, pressure, holders, markets, self.random)
        self._pusher = Pusher(self.fleet, model, valuation, pressure, markets, self._evictor)
        self._stripes = self.fleet.segments()
        self._batch_began: float | None = None
        self._batch_ends = -math.inf
        self._least_batch = 1
        self._reviewing: Iterator[bool] | None = None
        self._relays: list[float] = []  # a heap of the times at which they should end

    def initial(self, box: int) -> Iterable[int]:
        """Boxes start empty. The tables are made now, so that the first request need not wait for them."""
        part = self.fleet.parts()[-1]
        self._model.know(part)
        self._markets.going_rate(part)
        return ()

    def pull(self, part: int, box: int | None, now: float) -> Copy | None:
        """A pull takes a slot, but costs the origin no more than a rejection if it fetches no more."""
        fleet, valuation, pressure, evictor = self.fleet, self._valuation, self._pressure, self._evictor
        self._model.know(part)
        copies = self._model.parts.count[part]
        if copies:
            pressure.crowded_out += 1
            if pressure.idle_share() < _NEARLY_FULL:
                return None
            pressure.jammed += 1
        starts = not fleet.continues()
        demand, going_rate = valuation.demand(part, starts), self._markets.going_rate(part)
        if (demand < going_rate and not starts) or not fleet.total_free_slots():
            return None
        gain = valuation.worth_adding(part, demand, box) - self._unwatched(part) / valuation.payback
        if self._stripes > 1 and any(map(fleet.holders, fleet.parts_of(fleet.title(part)))):
            gain = math.inf  # else the origin sends the other stripes too
        if gain < 0:
            return None
        limit = gain if copies else (gain - valuation.slot_cost()) / PULL_MARGIN
        if starts and (self._has_drawn_a_crowd(part) if copies else self._may_draw_a_crowd(part)):
            limit = max(limit, _BENEFIT_OF_DOUBT * going_rate)
        if box is not None:
            return evictor.on_box(box, part, max(limit, 0))
        return evictor.place(part, demand, limit, streams=1)

    def relay(self, part: int, box: int, now: float) -> Copy | None:
        """A part that is still arriving has drawn a crowd. The new box must have room to relay it in turn."""
        fleet, relays = self.fleet, self._relays
        crowd = 2 if fleet.slots(box) >= 3 * fleet.slots_needed(box, part) else 1
        if fleet.stream_count(part) < crowd or self._pressure.idle_share() < RELAY_SHARE:
            return None
        while relays and relays[0] <= now:
            heapq.heappop(relays)
        if len(relays) >= max(_ENOUGH_RELAYS, RELAY_SHARE * len(fleet.boxes())):
            return None
        copy = self._evictor.place(part, self._valuation.demand(part), math.inf, streams=2)
        if copy is None:
            return None
        self._pressure.streams_begun += 1
        heapq.heappush(relays, now + fleet.duration(part))
        return copy._replace(source=box)

    def after_request(self, part: int, box: int | None, home: int | None, now: float) -> Iterable[Copy]:
        fleet, model, pressure = self.fleet, self._model, self._pressure
        model.requested.append(part)
        if not fleet.continues() and not part % self._stripes:
            title = fleet.title(part)
            model.begun[title] = model.begun.get(title, 0) + 1
            model.viewings += 1
        pressure.free_slots += fleet.total_free_slots()
        if box is not None and box != home:
            pressure.streams_begun += 1
        if self._reviewing:
            if not next(self._reviewing, False):
                self._reviewing = None
        elif len(model.requested) >= (self._least_batch if now >= self._batch_ends else _LARGEST_BATCH):
            self._valuation.p2p = home is not None
            self._close_batch(part, now)
        elif self._pusher.wanted:
            return self._pusher.copy_box_to_box()
        elif home is not None:
            return self._pusher.copy_home(home)
        return ()

    def added(self, box: int, part: int, now: float) -> None:
        self._model.know(part)
        self._holders.added(box, part)
        self._valuation.worth_keeping(part, box)

    def removed(self, box: int, part: int, now: float) -> None:
        self._holders.removed(box, part)

    def preheated(self, part: int, copies: int, now: float) -> None:
        self._valuation.preheat(part, copies)

    def learnt(self, now: float) -> dict[int, Any]:
        return self._model.learnt()

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        self._model.restore(learnt)

    def _unwatched(self, part: int) -> float:
        """The share of a pulled part that the origin sends in vain, because its viewer leaves."""
        unwatched = 1 - self._pressure.watched
        if not (unwatched and self.fleet.chunked()):
            return unwatched
        return 0 if self._model.parts.cell[part] else min(unwatched, READ_AHEAD_S / self.fleet.duration(part))

    def _may_draw_a_crowd(self, part: int) -> bool:
        """A crowd can be fed from its first viewer's copy, so that is made even though nothing is known."""
        model, title = self._model, self.fleet.title(part)
        is_cheap = (model.novelty < _RARE and model.is_new(title)) or self._pressure.idle_share() > _QUIET
        return is_cheap and self.fleet.chunked() and len(self.fleet.boxes()) > 1

    def _has_drawn_a_crowd(self, part: int) -> bool:
        """Its only copy is still arriving, on a box too busy to relay it. No forecast knows that so soon."""
        holders = self.fleet.holders(part)
        return len(holders) == 1 and not self.fleet.is_whole(next(iter(holders)), part)

    def _close_batch(self, part: int, now: float) -> None:
        model, valuation = self._model, self._valuation
        model.know(part)
        requests, elapsed = len(model.requested), 0.0
        if self._batch_began is not None:
            requested, elapsed = model.close_batch(now - self._batch_began)
            rate = float(model.parts.sizes[requested].sum() / model.parts.durations[requested].sum())
            length = float(model.parts.durations[requested].mean()) / model.duration
            self._pressure.read(elapsed, requests, rate, length, valuation.jam_rate * elapsed)
        self._batch_began, self._batch_ends = now, now + _BATCH_DURATIONS * model.duration
        # A review's cost grows with the fleet, so a batch must too.
        self._least_batch = min(
            max(8, (self._holders.stored + len(self.fleet.boxes())) // 32), _LARGEST_BATCH
        )
        self._reviewing = self._review(requests, elapsed)

    def _review(self, requests: int, elapsed: float) -> Iterator[bool]:
        """Takes a step after each request, so that none of them waits for all of it."""
        values = self._valuation.value_sample()
        yield True
        if len(values.parts):
            self._evictor.rank(values, min(4 * requests, _LARGEST_BATCH // 4))
            self._pusher.plan(values, elapsed)
