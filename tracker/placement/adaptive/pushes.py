"""Copies that no request waits for: box to box for a rising title, and in p2p mode to a viewer's own box.

A box-to-box copy stays within its zone.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.eviction import Evictor
from tracker.placement.adaptive.markets import Markets
from tracker.placement.adaptive.valuation import PULL_MARGIN, Valuation, Values
from tracker.policy import Copy, FleetView

# A relay takes a second slot, so relays run only while this share of the slots is idle, and on no more
# than this share of the boxes of a large fleet.
RELAY_SHARE = 0.05
_COPY_MARGIN = 1.5
_COPY_COST = 0.1  # a box-to-box copy is free to the origin, but not so free as to be made for nothing
_COPY_SHARE = 0.5  # of the idle slots, at most, carry box-to-box copies
_PUSH_PRICE = 0.6  # of a slot: below this, idle slots can spread the titles that viewers should have at home


class Pusher:
    def __init__(
        self,
        fleet: FleetView,
        model: DemandModel,
        area: Area,
        whole: Area,
        valuation: Valuation,
        markets: Markets,
        evictor: Evictor,
    ) -> None:
        self._fleet, self._model, self._valuation = fleet, model, valuation
        self._pool, self._stock, self._pressure, self._whole = area.pool, area.stock, area.pressure, whole
        self._markets, self._evictor = markets, evictor
        self.wanted: list[tuple[float, int]] = []  # a heap of the parts to copy box to box, the best first
        self._budget = 0
        self._wanted_at_home: list[int] = []
        self._home_payback = 0.0

    def plan(self, values: Values, elapsed: float) -> None:
        pressure, forecast = self._pressure, self._model.forecast
        going_rates = self._markets.going_rates(values.parts)
        self._wanted_at_home = []
        if self._model.p2p and pressure.slot_price > _PUSH_PRICE:
            self._home_payback = min(forecast.memory(), 20 + forecast.clock / 2)
            gains = np.where(values.next_copy > 0, values.at_home - going_rates * PULL_MARGIN, 0)
            best = np.argsort(-gains)[:32]
            self._wanted_at_home = values.parts[best[gains[best] * self._home_payback > 1]].tolist()

        idle = pressure.streams(pressure.stream_rate) * pressure.idle_share()
        self._budget = math.ceil(idle * _COPY_SHARE * min(elapsed / pressure.stream_length, 1))
        rising = np.flatnonzero(values.next_copy > going_rates * _COPY_MARGIN + self._cost())
        best = rising[np.argsort(-values.next_copy[rising])]
        self.wanted = list(zip((-values.next_copy[best]).tolist(), values.parts[best].tolist(), strict=True))

    def copy_box_to_box(self) -> Iterable[Copy]:
        """The next copy on the list. One for each request spreads the work evenly."""
        fleet, valuation = self._fleet, self._valuation
        if self._budget <= 0:
            self.wanted.clear()
            return ()
        part = heapq.heappop(self.wanted)[1]
        source = self._pool.idlest_holder(part)
        if source is None:
            return ()
        cost, copies = self._cost(), self._stock.count[part]
        if not fleet.is_whole(source, part):
            has_last_room = fleet.free_slots(source) < 2 * fleet.slots_needed(source, part)
            if fleet.stream_count(part) > 1 and (
                has_last_room or copies > RELAY_SHARE * len(self._pool.boxes())
            ):
                return ()  # a crowd needs that room and those boxes for relays, which serve at once
            cost += (1 - self._whole.pressure.watched) / valuation.payback  # the origin would send the rest
        demand = valuation.demand(part)
        gain = valuation.worth_adding(part, demand) - cost
        if gain <= 0:
            return ()
        self._budget -= 1
        copy = self._evictor.place(part, demand, gain / _COPY_MARGIN, streams=0)
        if copy is None:
            return ()
        heapq.heappush(self.wanted, (-valuation.worth_adding(part, demand, copies=2), part))
        self._whole.pressure.streams_begun += 1
        return (copy._replace(source=source),)

    def copy_home(self, home: int) -> Iterable[Copy]:
        """When slots are scarce, a title that its own viewer will want repays a copy from the origin."""
        valuation, held = self._valuation, self._fleet.holdings(home)
        part = next((part for part in self._wanted_at_home if part not in held), None)
        if part is None:
            return ()
        worth = valuation.worth_adding(part, valuation.demand(part), home)
        copy = self._evictor.on_box(home, part, (worth - 1 / self._home_payback) / PULL_MARGIN)
        return (copy,) if copy else ()

    def _cost(self) -> float:
        return _COPY_COST / self._valuation.payback + self._valuation.slot_cost()
