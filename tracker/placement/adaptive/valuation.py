"""What a copy is worth: the cost that it averts, in multiples of its own size a title duration.

A request costs 1 if the origin serves it, the crossing cost if a box in another zone does, and else nothing.
So a copy earns the crossing cost for each further request of its zone that the zone can serve, and the rest
of 1 for each further request that the fleet can serve.

After each batch of requests the stored parts are valued at once: all of them, or in a large fleet an even
sample, so that no request waits long.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.placement.adaptive.holders import Holders
from tracker.policy import FleetView

PULL_MARGIN = 1.3  # forecasts are noisy: a newcomer must beat what it displaces by this much
_PREHEAT_DURATIONS = 50
SAMPLE = 2048  # parts valued at once


class Values(NamedTuple):
    """Of a sample of the parts that have a copy."""

    parts: Ints
    slowest_copy: Floats  # the worth of the copy on its slowest holder
    fastest_copy: Floats
    next_copy: Floats
    at_home: Floats  # the share of any of these that comes from the box's own viewer


class Valuation:
    """Of the copies in one zone. In a fleet without zones, `near` is `whole`."""

    def __init__(
        self, fleet: FleetView, model: DemandModel, zone: str, near: Area, whole: Area, holders: Holders
    ) -> None:
        self._fleet, self._model, self.zone, self._near, self._whole = fleet, model, zone, near, whole
        self._holders = holders
        self.payback = 3.0  # title durations within which a copy must repay its cost
        self.reviews = 1  # the number of the present one
        self.stride = 1  # the sample is one part in this many
        self.mean_burden = 0.0
        self._preheated: dict[int, tuple[int, float]] = {}  # copies to keep in the fleet, and until when
        self._near_weight = self._whole_weight = 0.0
        self._weigh(share_in_no_zone=0.0)

    def demand(self, part: int, more_viewings: int = 0) -> float:
        """The viewing asked of a part in all zones: its size this many times a title duration."""
        return self._model.rate(part, more_viewings) * self._whole.pressure.watched

    def worth_adding(self, part: int, demand: float, box: int | None = None, copies: int = 1) -> float:
        """Of a new copy on that box, or on a usual one. Of several such `copies`, it is the last."""
        holders = self._holders
        own = holders.usual_lanes(part) if box is None else holders.lanes(box, part)
        return self._worth(part, demand, own, copies)

    def worth_keeping(self, part: int, box: int) -> float:
        own = self._holders.lanes(box, part)
        worth = self._worth(part, self.demand(part), own, 0)
        if own:
            self._near.stock.worth[part] = worth / own
        return worth

    def _worth(self, part: int, demand: float, own: int, more_copies: int) -> float:
        if not own:
            return 0.0
        model = self._model
        if part in self._preheated and model.stock.count[part] + more_copies <= self._preheated[part][0]:
            return math.inf
        length, worth = self._fleet.duration(part) / model.duration, 0.0
        if self._whole_weight:
            worth = self._whole_weight * self._whole.served(part, demand, length, own, more_copies)
        if self._near_weight and model.tastes:
            demand *= model.tastes.share(self.zone, model.parts.title[part])
            worth += self._near_weight * self._near.served(part, demand, length, own, more_copies)
        return worth

    def slot_cost(self) -> float:
        """Of the slot that a new copy takes while it arrives."""
        near, whole = self._near.pressure, self._whole.pressure
        price = self._near_weight * near.slot_price + self._whole_weight * whole.slot_price
        return price * whole.watched / self.payback

    def preheat(self, part: int, copies: int) -> None:
        self._preheated[part] = (copies, self._model.forecast.clock + _PREHEAT_DURATIONS)

    def value_sample(self) -> Values:
        model, near, stock = self._model, self._near, self._near.stock
        self._refresh()
        parts = stock.sample(self.reviews % self.stride, self.stride)
        copies, lanes = stock.read(stock.count, parts), stock.read(stock.lanes, parts)
        demands = model.rates(parts, self.stride) * self._whole.pressure.watched
        lengths = model.parts.durations[parts] / model.duration

        # Rows for the slowest copy, the fastest and the next one.
        speeds = np.array([stock.read(stock.slowest, parts), stock.read(stock.fastest, parts)])
        present = np.where(speeds < math.inf, speeds / model.parts.rates[parts], lanes / copies)
        own = np.array([*present.astype(np.int64), self._holders.usual_lanes_of(parts)])
        worths, at_home, burdens = np.zeros(own.shape), np.zeros(len(parts)), np.zeros(len(parts))
        for area, weight, shares in self._audiences(parts):
            serving = area.serving(parts, demands * shares, lengths, own)
            area.jam_rates[self.zone] = (
                float(serving.jammed @ copies) * self.stride / self._whole.pressure.watched
            )
            worths += weight * serving.served
            at_home += weight * serving.at_home
            burdens = np.maximum(burdens, serving.streams)

        burdens = np.minimum(burdens, near.pressure.streams(near.pressure.stream_rate) / near.boxes / 2)
        stock.write(stock.burden, parts, burdens)
        stock.write(stock.worth, parts, worths[0] / np.maximum(own[0], 1))
        self.mean_burden = float(burdens @ copies) * self.stride / near.boxes
        return Values(parts, worths[0], worths[1], np.where(copies < near.boxes, worths[2], 0), at_home)

    def _refresh(self) -> None:
        model, now = self._model, self._model.forecast.clock
        self.payback = max(3.0, 0.4 * min(now, model.forecast.memory()))
        self._preheated = {part: kept for part, kept in self._preheated.items() if kept[1] > now}
        self.stride = self._holders.stored // SAMPLE + 1
        self._near.refresh()
        self._whole.refresh()
        if model.tastes:
            self._weigh(model.tastes.overall(""))

    def _weigh(self, share_in_no_zone: float) -> None:
        """Where slots are scarce, each stream turns another viewer away, which eats into what it saves. A
        stream that crosses saves less to begin with, so nearness then counts for more than its price.
        """
        saving = max(1 - self._whole.pressure.slot_price, 1e-9)
        price = min(self._fleet.crossing_cost() / saving, 1.0)  # beyond 1, the origin serves instead
        self._near_weight = price if self.zone else 0.0
        self._whole_weight = 1 - price * (1 - share_in_no_zone)

    def _audiences(self, parts: Ints) -> Iterator[tuple[Area, float, Floats | float]]:
        """The areas that these copies serve, each with its weight and its shares of their demand."""
        if self._whole_weight:
            yield self._whole, self._whole_weight, 1.0
        if self._near_weight and (tastes := self._model.tastes):
            yield self._near, self._near_weight, tastes.shares(self.zone, self._model.parts.titles[parts])
