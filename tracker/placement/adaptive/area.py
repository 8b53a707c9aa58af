"""The whole fleet or one zone, and how many more of its viewers' requests a copy lets its own boxes serve."""

from typing import NamedTuple

import numpy as np

from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.placement.adaptive.losses import LossTable, loss_table
from tracker.placement.adaptive.pressure import SlotPressure
from tracker.placement.adaptive.stock import Stock
from tracker.policy import BoxPool

NEARLY_FULL = 0.015  # with less than this share of the slots idle, a further copy serves nobody more
# In p2p mode a slot spared is always worth a little: it keeps the fleet off the brink.
_LEAST_HOME_PRICE = 0.05


class Serving(NamedTuple):
    """By part, for one copy."""

    served: Floats  # a row for each row of lanes
    at_home: Floats  # the share of any of these that comes from the box's own viewer
    streams: Floats  # that it should expect
    jammed: Floats  # its share of the demand that should find all holders full


class Area:
    def __init__(self, pool: BoxPool, model: DemandModel, stock: Stock) -> None:
        self._model = model
        self.pool, self.stock = pool, stock
        self.pressure = SlotPressure(pool)
        self.boxes = 1
        self._table = self._table_now()
        # Requests in a title duration that should find their holders full, by the zone of those holders.
        self.jam_rates: dict[str, float] = {}

    def count_miss(self, part: int) -> None:
        """None of its boxes could take a request."""
        if self.stock.count[part]:
            self.pressure.crowded_out += 1
            self.pressure.jammed += self.pressure.idle_share() >= NEARLY_FULL

    def read_pressure(self, elapsed: float) -> None:
        """At the end of a batch of requests, for the time since the last reading."""
        model, jam_rate = self._model, sum(self.jam_rates.values())
        self.pressure.read(elapsed, model.stream_rate, model.stream_length, jam_rate * elapsed)

    def refresh(self) -> None:
        self.boxes, self._table = len(self.pool.boxes()) or 1, self._table_now()

    def served(self, part: int, demand: float, length: float, own: int, more_copies: int) -> float:
        """Of the demand, by one copy with `own` lanes, once there are so many more like it."""
        lanes = self.stock.lanes[part] + more_copies * own
        if not self._model.p2p:
            return demand * self._table.averted_one(demand * length, lanes, own)
        price = max(self.pressure.slot_price, _LEAST_HOME_PRICE)
        remote = demand * max(0.0, 1 - (self.stock.count[part] + more_copies - 1) / self.boxes)
        uploads = remote * self._table.averted_one(remote * length, lanes, own)
        return price * demand / self.boxes + self.pressure.slack * uploads

    def serving(self, parts: Ints, demands: Floats, lengths: Floats, own: Ints) -> Serving:
        """As `served`, for many parts. `own` has two rows for present copies, and one for the next."""
        pressure, table, p2p = self.pressure, self._table, self._model.p2p
        copies, lanes = self.stock.read(self.stock.count, parts), self.stock.read(self.stock.lanes, parts)
        counts = np.array([copies, copies, copies + 1])
        # A box's own viewer needs no upload.
        remote = demands * (np.maximum(1 - (counts - 1) / self.boxes, 0) if p2p else np.ones((3, 1)))
        loads = remote * lengths
        averted = table.averted(loads, np.array([lanes, lanes, lanes + own[2]]), own)
        at_home = demands * (max(pressure.slot_price, _LEAST_HOME_PRICE) / self.boxes if p2p else 0.0)
        served = at_home + (pressure.slack if p2p else 1.0) * remote * averted
        return Serving(served, at_home, loads[2] / copies, remote[2] * table.lost(loads[2], lanes) / copies)

    def _table_now(self) -> LossTable:
        return loss_table(round(self.pressure.openness * 50) / 50)
