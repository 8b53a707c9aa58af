"""The boxes of one zone, or of a fleet without zones: whether they take a new copy, and their review."""

import math
from random import Random

from boxfleet_wire.limits import READ_AHEAD_S
from boxfleet_wire.zones import crosses
from tracker.placement.adaptive.area import NEARLY_FULL, Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.eviction import Evictor
from tracker.placement.adaptive.holders import Holders
from tracker.placement.adaptive.markets import Markets
from tracker.placement.adaptive.pushes import Pusher
from tracker.placement.adaptive.stock import ZoneStock
from tracker.placement.adaptive.valuation import PULL_MARGIN, Valuation, Values
from tracker.policy import Copy, FleetView

_QUIET = 0.95  # with more than this share idle, a copy on trial is in nobody's way
_RARE = 0.03  # while new titles draw less than this share of the viewings, their trials take few slots
_BENEFIT_OF_DOUBT = 2  # times the going rate, paid for a title that may draw a crowd


class Placer:
    def __init__(self, fleet: FleetView, model: DemandModel, zone: str, whole: Area, random: Random) -> None:
        self._fleet, self._model, self._whole = fleet, model, whole
        self.area = area = Area(fleet.in_zone(zone), model, ZoneStock()) if fleet.zones() else whole
        self.holders = holders = Holders(fleet, model, area)
        self.valuation = valuation = Valuation(fleet, model, zone, area, whole, holders)
        self.markets = markets = Markets(fleet, model, area, holders, valuation)
        self.evictor = evictor = Evictor(fleet, model, area, holders, valuation, markets, random)
        self.pusher = Pusher(fleet, model, area, whole, valuation, markets, evictor)
        self.copy_price = 0.0  # of the room and the slot for a copy, at its last review
        self.unreviewed = 0.0  # title durations since its last review
        self._elapsed = 0.0  # between that one and the one before

    def pull(self, part: int, box: int | None, viewer_zone: str) -> Copy | None:
        """A pull takes a slot, but costs the origin no more than a rejection if it fetches no more."""
        fleet, valuation, copies = self._fleet, self.valuation, self.area.stock.count[part]
        if copies and self.area.pressure.idle_share() < NEARLY_FULL:
            return None
        starts = not fleet.continues()
        demand, going_rate = valuation.demand(part, starts), self.markets.going_rate(part)
        if (demand < going_rate and not starts) or not self.area.pool.total_free_slots():
            return None
        toll = fleet.crossing_cost() if crosses(valuation.zone, viewer_zone) else 0.0
        gain = valuation.worth_adding(part, demand, box) - (self._unwatched(part) + toll) / valuation.payback
        if fleet.segments() > 1 and any(map(self.area.pool.holders, fleet.parts_of(fleet.title(part)))):
            gain = math.inf  # else the origin sends the other stripes too
        if gain < 0:
            return None
        limit = gain if copies else (gain - valuation.slot_cost()) / PULL_MARGIN
        if starts and (self._has_drawn_a_crowd(part) if copies else self._may_draw_a_crowd(part)):
            limit = max(limit, _BENEFIT_OF_DOUBT * going_rate)
        if box is not None:
            return self.evictor.on_box(box, part, max(limit, 0))
        return self.evictor.place(part, demand, limit, streams=1)

    def bring_in(self, part: int, toll: float, streams: int) -> Copy | None:
        """A copy from another zone, still without its source. `toll` is the price of fetching it."""
        valuation = self.valuation
        self.area.count_miss(part)
        if self.area.pressure.idle_share() < NEARLY_FULL:
            return None
        demand = valuation.demand(part, not self._fleet.continues())
        gain = valuation.worth_adding(part, demand) - toll / valuation.payback - valuation.slot_cost()
        return self.evictor.place(part, demand, gain / PULL_MARGIN, streams) if gain > 0 else None

    def begin_review(self) -> None:
        self._elapsed, self.unreviewed = self.unreviewed, 0.0
        if self._elapsed:
            self.valuation.reviews += 1
            self.area.read_pressure(self._elapsed)

    def end_review(self, values: Values, expected_evictions: int) -> None:
        if len(values.parts):
            self.evictor.rank(values, expected_evictions)
            self.pusher.plan(values, self._elapsed)
            self.copy_price = self.markets.going_rate(int(values.parts[0])) + self.valuation.slot_cost()

    def _unwatched(self, part: int) -> float:
        """The share of a pulled part that the origin sends in vain, because its viewer leaves."""
        fleet, unwatched = self._fleet, 1 - self._whole.pressure.watched
        if not (unwatched and fleet.chunked()):
            return unwatched
        return 0 if self._model.parts.cell[part] else min(unwatched, READ_AHEAD_S / fleet.duration(part))

    def _may_draw_a_crowd(self, part: int) -> bool:
        """A crowd can be fed from its first viewer's copy, so that is made even though nothing is known."""
        fleet, model = self._fleet, self._model
        is_rare = model.novelty < _RARE and model.is_new(fleet.title(part))
        is_cheap = is_rare or self.area.pressure.idle_share() > _QUIET
        return is_cheap and fleet.chunked() and len(fleet.boxes()) > 1

    def _has_drawn_a_crowd(self, part: int) -> bool:
        """Its only copy is still arriving, on a box too busy to relay it. No forecast knows that so soon."""
        holders = self.area.pool.holders(part)
        return len(holders) == 1 and not self._fleet.is_whole(next(iter(holders)), part)
