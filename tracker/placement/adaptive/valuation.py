"""What a copy is worth: the origin traffic that it averts, in multiples of its own size a title duration.

After each batch of requests the stored parts are valued at once: all of them, or in a large fleet an even
sample, so that no request waits long.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.placement.adaptive.holders import Holders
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
    slowest_copy: Floats  # the worth of the copy on its slowest holder
    fastest_copy: Floats
    next_copy: Floats
    at_home: Floats  # the share of any of these that comes from the box's own viewer


class Valuation:
    def __init__(
        self, fleet: FleetView, model: DemandModel, pressure: SlotPressure, holders: Holders
    ) -> None:
        self._fleet, self._model, self._pressure, self._holders = fleet, model, pressure, holders
        self.p2p = False
        self.payback = 3.0  # title durations within which a copy must repay its cost
        self.stride = 1  # the sample is one part in this many
        self.mean_burden = 0.0
        self.jam_rate = 0.0  # requests in a title duration that should find their holders full
        self._boxes = 1
        self._table = self._table_now()
        self._preheated: dict[int, tuple[int, float]] = {}  # copies to keep, and until when

    def demand(self, part: int, more_viewings: int = 0) -> float:
        """The viewing asked of a part: its size this many times a title duration."""
        return self._model.rate(part, more_viewings) * self._pressure.watched

    def worth_adding(self, part: int, demand: float, box: int | None = None, copies: int = 1) -> float:
        """Of a new copy on that box, or on a usual one. Of several such `copies`, it is the last."""
        parts = self._model.parts
        own = self._holders.usual_lanes(part) if box is None else self._holders.lanes(box, part)
        return self._worth(part, demand, parts.count[part] + copies, parts.lanes[part] + copies * own, own)

    def worth_keeping(self, part: int, box: int) -> float:
        parts, own = self._model.parts, self._holders.lanes(box, part)
        worth = self._worth(part, self.demand(part), parts.count[part], parts.lanes[part], own)
        if own:
            parts.worth[part] = worth / own
        return worth

    def _worth(self, part: int, demand: float, copies: int, lanes: int, own: int) -> float:
        """Of one of that many copies, which has `own` of all their `lanes`."""
        if not own:
            return 0.0
        if part in self._preheated and copies <= self._preheated[part][0]:
            return math.inf
        length = self._fleet.duration(part) / self._model.duration
        if not self.p2p:
            return demand * self._table.averted_one(demand * length, lanes, own)
        price = max(self._pressure.slot_price, _LEAST_HOME_PRICE)
        remote = demand * max(0.0, 1 - (copies - 1) / self._boxes)
        uploads = remote * self._table.averted_one(remote * length, lanes, own)
        return price * demand / self._boxes + self._pressure.slack * uploads

    def slot_cost(self) -> float:
        """Of the slot that a new copy takes while it arrives."""
        return self._pressure.slot_price * self._pressure.watched / self.payback

    def preheat(self, part: int, copies: int) -> None:
        self._preheated[part] = (copies, self._model.forecast.clock + _PREHEAT_DURATIONS)

    def value_sample(self) -> Values:
        model, pressure, columns = self._model, self._pressure, self._model.parts
        now = model.forecast.clock
        self.payback = max(3.0, 0.4 * min(now, model.forecast.memory()))
        self._preheated = {part: kept for part, kept in self._preheated.items() if kept[1] > now}
        self._boxes = boxes = len(self._fleet.boxes()) or 1
        self.stride = stride = self._holders.stored // _SAMPLE + 1
        first = model.batches % stride
        parts = np.flatnonzero(columns.copies[first::stride]) * stride + first
        copies = columns.copies[parts]
        demands = model.rates(parts, stride) * pressure.watched
        lengths = columns.durations[parts] / model.duration

        # Rows for the slowest copy, the fastest and the next one. A box's own viewer needs no upload.
        counts = np.array([copies, copies, copies + 1])
        remote = demands * (np.maximum(1 - (counts - 1) / boxes, 0) if self.p2p else np.ones((3, 1)))
        loads, lanes = remote * lengths, columns.all_lanes[parts]
        speeds = np.array([columns.least_speeds[parts], columns.most_speeds[parts]])
        own = np.where(speeds < math.inf, speeds / columns.rates[parts], lanes / copies).astype(np.int64)
        usual = self._holders.usual_lanes_of(parts)
        self._table = table = self._table_now()
        averted = table.averted(loads, np.array([lanes, lanes, lanes + usual]), np.array([*own, usual]))
        at_home = demands * (max(pressure.slot_price, _LEAST_HOME_PRICE) / boxes if self.p2p else 0.0)
        slowest, fastest, next_copy = at_home + (pressure.slack if self.p2p else 1.0) * remote * averted

        self.jam_rate = float(remote[2] @ table.lost(loads[2], lanes)) * stride / pressure.watched
        burdens = np.minimum(loads[2] / copies, pressure.streams(pressure.stream_rate) / boxes / 2)
        columns.burdens[parts], columns.worths[parts] = burdens, slowest / np.maximum(own[0], 1)
        self.mean_burden = float(burdens @ copies) * stride / boxes
        return Values(parts, slowest, fastest, np.where(copies < boxes, next_copy, 0), at_home)

    def _table_now(self) -> LossTable:
        return loss_table(round(self._pressure.openness * 50) / 50)
