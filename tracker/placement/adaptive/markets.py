"""The storage that a part can use, and what that costs.

Only a box that is fast enough to send a part is of use to it. So storage on slow boxes may be free while
that on fast ones is dear. A *market* is the boxes of at least some speed. Equal boxes make one market.
Each zone has markets of its own.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.placement.adaptive.holders import Holders
from tracker.placement.adaptive.valuation import Valuation, Values
from tracker.policy import FleetView

_MOST_MARKETS = 64  # where speeds are more varied, a part goes without a few of the boxes that it could use


class Market(NamedTuple):
    small_part: int  # one of the smaller parts that look for room here
    roomy: list[int]  # boxes with spare room for that part
    cheapest: list[tuple[float, int]]  # a heap of the parts with a copy here, by price

    def price(self) -> float:
        return 0.0 if self.roomy or not self.cheapest else self.cheapest[0][0]


class Markets:
    def __init__(
        self, fleet: FleetView, model: DemandModel, area: Area, holders: Holders, valuation: Valuation
    ) -> None:
        self._fleet, self._model, self._valuation = fleet, model, valuation
        self._pool, self._stock, self._holders = area.pool, area.stock, holders
        self.by_count = False  # whether storage is in whole titles, so that a large one costs no more room
        self._surveyed: Sequence[int] = ()
        self._unfilled: list[int] = []  # the surveyed boxes that have any spare room
        self._speeds = [0.0]  # of each market's slowest box, rising
        self._ranked: Sequence[float] = ()  # the boxes' speeds that those were chosen from
        self._values = Values(np.zeros(0, np.int64), *np.zeros((4, 0)))
        self._depth = 0
        self._open: dict[int, Market] = {}  # those that have been asked for since the last survey

    def rank(self, values: Values, depth: int) -> None:
        """Put a sample of the stored parts on offer. A market lists the cheapest `depth` of them."""
        self._values, self._depth = values, depth
        self._survey(int(values.parts[0]))

    def of(self, part: int) -> Market:
        if self._surveyed is not self._pool.boxes():
            self._survey(part)
        place = bisect_left(self._speeds, self._fleet.rate(part), 0, len(self._speeds) - 1)
        return self._open.get(place) or self._open_market(place, part)

    def going_rate(self, part: int) -> float:
        """The worth that a copy must have to displace the cheapest one in its market."""
        price = self.of(part).price()
        return price / float(self._model.parts.title_size[part]) if self.by_count else price

    def going_rates(self, parts: Ints) -> Floats:
        places, by_market = self._places(parts), np.zeros(len(self._speeds))
        for place in np.flatnonzero(np.bincount(places)).tolist():
            by_market[place] = self.of(int(parts[np.argmax(places == place)])).price()
        prices = by_market[places]
        rates: Floats = prices / self._model.parts.title_sizes[parts] if self.by_count else prices
        return rates

    def _places(self, parts: Ints) -> Ints:
        """Of their markets, in `_speeds`. A part that is too fast for every box gets the fastest."""
        places: Ints = np.searchsorted(self._speeds[:-1], self._model.parts.rates[parts])
        return places

    def _open_market(self, place: int, part: int) -> Market:
        fleet, holders, least = self._fleet, self._holders, self._speeds[place] if place else 0.0
        peers = self._values.parts[self._places(self._values.parts) == place]
        if len(peers):
            part = int(
                peers[np.argpartition(self._model.parts.sizes[peers], len(peers) // 4)[len(peers) // 4]]
            )
        roomy = [
            box
            for box in self._unfilled
            if holders.spare_room(box) >= fleet.footprint(box, part) and holders.speed(box) >= least
        ]
        market = self._open[place] = Market(part, roomy, self._cheapest(least))
        return market

    def _cheapest(self, least: float) -> list[tuple[float, int]]:
        """A part offers its slowest copy, or its fastest if the slowest is outside the market."""
        values, stock, parts = self._values, self._stock, self._values.parts
        prices, here = values.slowest_copy, np.arange(len(parts))
        if least:
            prices = np.where(stock.read(stock.slowest, parts) >= least, prices, values.fastest_copy)
            here = np.flatnonzero(stock.read(stock.fastest, parts) >= least)
        if self.by_count:
            prices = prices * self._model.parts.title_sizes[parts]
        order = here[np.argsort(prices[here])[: self._depth]]
        return list(zip(prices[order].tolist(), parts[order].tolist(), strict=True))

    def _survey(self, part: int) -> None:
        """Any part will do."""
        fleet, holders, boxes = self._fleet, self._holders, self._pool.boxes()
        sample = holders.survey(self._valuation.reviews)
        if holders.speeds is not self._ranked:
            self._ranked = speeds = holders.speeds
            ranks = np.geomspace(1, len(speeds), _MOST_MARKETS).round().astype(int)
            self._speeds = sorted({speeds[-rank] for rank in ranks.tolist()})
        self._surveyed = boxes
        self._unfilled = [box for box in sample if fleet.room(box) or holders.stranded.get(box)]
        self.by_count = bool(boxes) and fleet.footprint(boxes[len(boxes) // 2], part) != fleet.size(part)
        self._open.clear()
