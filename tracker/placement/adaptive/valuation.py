"""What a copy is worth: the origin traffic that it averts, in multiples of its own size a title duration.

After each batch of requests the stored parts are valued at once: all of them, or in a large fleet an even
sample, so that no request waits long.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.placement.adaptive.losses import LossTable, loss_table
from tracker.placement.adaptive.pressure import SlotPressure
from tracker.policy import FleetView

PULL_MARGIN = 1.3  # forecasts are noisy: a newcomer must beat what it displaces by this much
# In p2p mode a slot spared is always worth a little: it keeps the fleet off the brink.
_LEAST_HOME_PRICE = 0.05
_PREHEAT_DURATIONS = 50
_SAMPLE = 2048  # parts valued at once


class Values(NamedTuple):
    """Of a sample of the parts that have a copy."""

    parts: Ints
    last_copy: Floats
    next_copy: Floats
    at_home: Floats  # the share of either that comes from the box's own viewer


class Valuation:
    def __init__(self, fleet: FleetView, model: DemandModel, pressure: SlotPressure) -> None:
        self._fleet, self._model, self._pressure = fleet, model, pressure
        self.p2p = False
        self.payback = 3.0  # title durations within which a copy must repay its cost
        self.stored = 0  # parts that have a copy
        self.stride = 1  # the sample is one part in this many
        self.mean_burden = 0.0
        self.jam_rate = 0.0  # requests in a title duration that should find their holders full
        self._boxes = 1
        self._tables: defaultdict[int, LossTable] = defaultdict(lambda: self._table_for(pressure.stream_rate))
        self._preheated: dict[int, tuple[int, float]] = {}  # copies to keep, and until when

    def demand(self, part: int, more_viewings: int = 0) -> float:
        """The viewing asked of a part: its size this many times a title duration."""
        return self._model.rate(part, more_viewings) * self._pressure.watched

    def worth(self, part: int, copies: int, demand: float) -> float:
        """Of the last of that many copies."""
        if part in self._preheated and copies <= self._preheated[part][0]:
            return math.inf
        length = self._fleet.duration(part) / self._model.duration
        table = self._tables[self._fleet.rendition(part)]
        if not self.p2p:
            return demand * table.averted_one(demand * length, copies)
        price = max(self._pressure.slot_price, _LEAST_HOME_PRICE)
        remote = demand * max(0.0, 1 - (copies - 1) / self._boxes)
        uploads = remote * table.averted_one(remote * length, copies)
        return price * demand / self._boxes + self._pressure.slack * uploads

    def slot_cost(self) -> float:
        """Of the slot that a new copy takes while it arrives."""
        return self._pressure.slot_price * self._pressure.watched / self.payback

    def worth_keeping(self, part: int) -> float:
        parts = self._model.parts
        worth = self.worth(part, parts.count[part], self.demand(part))
        parts.worth[part] = worth
        return worth

    def preheat(self, part: int, copies: int) -> None:
        self._preheated[part] = (copies, self._model.forecast.clock + _PREHEAT_DURATIONS)

    def value_sample(self) -> Values:
        model, pressure, columns = self._model, self._pressure, self._model.parts
        now = model.forecast.clock
        self.payback = max(3.0, 0.4 * min(now, model.forecast.memory()))
        self._preheated = {part: kept for part, kept in self._preheated.items() if kept[1] > now}
        self._boxes = boxes = len(self._fleet.boxes()) or 1
        self.stride = stride = self.stored // _SAMPLE + 1
        first = model.batches % stride
        parts = np.flatnonzero(columns.copies[first::stride]) * stride + first
        copies, renditions = columns.copies[parts], columns.renditions[parts]
        demands = model.rates(parts, stride) * pressure.watched
        lengths = columns.durations[parts] / model.duration

        # Rows for the last copy and the next one. A box's own viewer needs no upload.
        counts = np.array([copies, copies + 1])
        remote = demands * (np.maximum(1 - (counts - 1) / boxes, 0) if self.p2p else np.ones((2, 1)))
        loads = remote * lengths
        averted, lost = np.empty(counts.shape), np.empty(len(parts))
        self._tables.clear()
        for rendition in np.flatnonzero(np.bincount(renditions)).tolist():
            of = np.flatnonzero(renditions == rendition)
            rate = float(columns.sizes[parts[of]].sum() / columns.durations[parts[of]].sum())
            table = self._tables[rendition] = self._table_for(rate)
            averted[:, of] = table.averted(loads[:, of], counts[:, of])
            lost[of] = table.lost(loads[1, of], copies[of])
        at_home = demands * (max(pressure.slot_price, _LEAST_HOME_PRICE) / boxes if self.p2p else 0.0)
        last_copy, next_copy = at_home + (pressure.slack if self.p2p else 1.0) * remote * averted

        self.jam_rate = float(remote[1] @ lost) * stride / pressure.watched
        burdens = np.minimum(loads[1] / copies, pressure.streams(pressure.stream_rate) / boxes / 2)
        columns.burdens[parts], columns.worths[parts] = burdens, last_copy
        self.mean_burden = float(burdens @ copies) * stride / boxes
        return Values(parts, last_copy, np.where(copies < boxes, next_copy, 0), at_home)

    def _table_for(self, rate: float) -> LossTable:
        slots = max(1, round(self._pressure.streams(rate) / self._boxes))
        return loss_table(slots, round(self._pressure.openness * 50) / 50)
