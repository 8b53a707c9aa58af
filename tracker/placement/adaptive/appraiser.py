"""What a copy is worth: the origin traffic that it averts, in multiples of its own size a title duration.

Requests are taken in batches, and every stored part is appraised at once after each.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tracker.placement.adaptive.forecast import Floats, Forecast, Ints
from tracker.placement.adaptive.gauges import Gauges
from tracker.placement.adaptive.losses import loss_table
from tracker.policy import FleetView

_LEAST_HOME_PRICE = (
    0.05  # in p2p mode a slot spared is always worth a little: it keeps the fleet off the brink
)
_PREHEAT_DURATIONS = 50


class Appraisal(NamedTuple):
    """Of every part that has a copy."""

    parts: Ints
    last_copy: Floats
    next_copy: Floats
    at_home: Floats  # the share of either that comes from the box's own viewer


class Appraiser:
    def __init__(self, fleet: FleetView) -> None:
        self._fleet = fleet
        self.forecast = Forecast()
        self.gauges = Gauges()
        self.batch: dict[int, int] = {}  # requests by part, not yet in the forecast
        self.duration = 0.0  # of the titles that are requested, on average
        self.p2p = False
        self.mean_burden = 0.0
        self._boxes = 1
        self._table = loss_table(1, self.gauges.openness)
        self._expected_jams = 0.0
        self._preheated: dict[int, tuple[int, float]] = {}  # copies to keep, and until when

        # By part. Memoryviews read one number several times faster than the arrays behind them.
        self._copies = np.zeros(0, dtype=np.int64)
        self._sizes, self._durations, self._shares, self._burdens = np.zeros((4, 0))
        self._expose()

    def know(self, part: int) -> None:
        """Make sure that the tables reach this part."""
        known = len(self._copies)
        if part >= known:
            fleet = self._fleet
            new = range(known, max(part, max(fleet.parts(), default=0)) + 1)
            self._sizes = np.append(self._sizes, [max(fleet.size(part), 1) for part in new])
            self._durations = np.append(self._durations, [fleet.duration(part) for part in new])
            self._copies = np.pad(self._copies, (0, len(new)))
            self._shares = np.pad(self._shares, (0, len(new)))
            self._burdens = np.pad(self._burdens, (0, len(new)))
            self.duration = self.duration or fleet.duration(part)
            self.forecast.grow(new.stop)
            self._expose()

    def _expose(self) -> None:
        self.copies: Any = self._copies.data
        self.burdens: Any = self._burdens.data  # the streams that each copy should expect
        self.sizes: Any = self._sizes.data
        self._share_of: Any = self._shares.data  # 0 if not appraised

    def demand(self, part: int, more_requests: int = 0) -> float:
        """The viewing asked of a part: its size this many times a title duration."""
        forecast, gauges = self.forecast, self.gauges
        share = self._share_of[part] or forecast.rough_share(part)
        share += (self.batch.get(part, 0) + more_requests) * forecast.step
        return float(share / (1 + gauges.requests * forecast.step) * forecast.request_rate * gauges.watched)

    def worth(self, part: int, copies: int, demand: float) -> float:
        """Of the last of that many copies."""
        if part in self._preheated and copies <= self._preheated[part][0]:
            return math.inf
        length = self._fleet.duration(part) / self.duration
        if not self.p2p:
            return demand * self._table.averted_one(demand * length, copies)
        price = self.gauges.slot_price
        remote = demand * max(0.0, 1 - (copies - 1) / self._boxes)
        uploads = remote * self._table.averted_one(remote * length, copies)
        return max(price, _LEAST_HOME_PRICE) * demand / self._boxes + self.gauges.slack * uploads

    def worth_keeping(self, part: int) -> float:
        return self.worth(part, self.copies[part], self.demand(part))

    def preheat(self, part: int, copies: int) -> None:
        self._preheated[part] = (copies, self.forecast.clock + _PREHEAT_DURATIONS)

    def close_batch(self, seconds: float) -> float:
        """Returns how long the batch took, in title durations."""
        fleet = self._fleet
        self.know(max(self.batch))
        parts = np.fromiter(self.batch, np.int64)
        requests = np.fromiter(self.batch.values(), np.float64)
        self.batch.clear()
        news = max(0.05, min(1.0, 0.2 / (self.forecast.clock + 1e-9)))
        self.duration += news * (float(self._durations[parts] @ requests / requests.sum()) - self.duration)
        elapsed = max(seconds / self.duration, 1e-6)
        self.forecast.observe(parts, requests, elapsed, max(len(fleet.parts()), 1))
        self.gauges.read(elapsed, fleet.total_slots(), fleet.total_free_slots(), self._expected_jams)
        self._preheated = {
            part: kept for part, kept in self._preheated.items() if kept[1] > self.forecast.clock
        }
        return elapsed

    def appraise(self) -> Appraisal:
        fleet, gauges = self._fleet, self.gauges
        self._boxes = boxes = max(len(fleet.boxes()), 1)
        self._table = loss_table(max(1, round(fleet.total_slots() / boxes)), round(gauges.openness * 50) / 50)
        parts = np.flatnonzero(self._copies)
        copies, shares = self._copies[parts], self.forecast.shares(parts)
        self._shares[:] = 0
        self._shares[parts] = shares
        demands = shares * (self.forecast.request_rate * gauges.watched)
        lengths = self._durations[parts] / self.duration

        slack = gauges.slack if self.p2p else 1.0
        at_home = demands * (max(gauges.slot_price, _LEAST_HOME_PRICE) / boxes if self.p2p else 0.0)

        def away(copies: Ints) -> Floats | float:
            return np.maximum(1 - copies / boxes, 0) if self.p2p else 1.0

        def worth(copies: Ints) -> Floats:
            remote = demands * away(copies - 1)
            return at_home + slack * remote * self._table.averted(remote * lengths, copies)

        loads = demands * lengths * away(copies)
        self._expected_jams = float((shares * away(copies)) @ self._table.lost(loads, copies))
        burdens = np.minimum(loads / copies, fleet.total_slots() / boxes / 2)
        self._burdens[parts] = burdens
        self.mean_burden = float(burdens @ copies) / boxes
        return Appraisal(parts, worth(copies), np.where(copies < boxes, worth(copies + 1), 0), at_home)

    def sizes_of(self, parts: Ints) -> Floats:
        return self._sizes[parts]

    def learnt(self) -> dict[int, Any]:
        segments = self._fleet.segments()
        return {part // segments: row for part, row in self.forecast.export(segments).items()}

    def restore(self, learnt: Mapping[int, Any]) -> None:
        segments, parts = self._fleet.segments(), self._fleet.parts()
        rows = {part: learnt[part // segments] for part in parts if part // segments in learnt}
        if rows:
            self.know(max(rows))
            self.forecast.restore(rows, len(parts))
