"""What each box of a zone can do for the copies that it holds.

A box's *lanes* for a part are the streams of it that the box can carry at once. A part's lanes are those
of all its holders. A box's *speed* is the highest rate that it can send.

An uplink may change at any time. A rise is believed at once, and a fall once it has lasted. A copy that is
too fast for its box is *stranded*: it counts for nothing, and its room is spare, unless the box recovers.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.forecast import Floats, Ints
from tracker.policy import FleetView

_PATIENCE = 1.0  # title durations for which less upload is taken for a passing dip
_MOST_LOOKED_AT = 16  # holders of one part, to find its slowest and its fastest
_MOST_SURVEYED = 512  # boxes looked at after one batch


class Holders:
    def __init__(self, fleet: FleetView, model: DemandModel, area: Area) -> None:
        self._fleet, self._pool, self._model, self._stock = fleet, area.pool, model, area.stock
        self._stocks = [model.stock] if area.stock is model.stock else [model.stock, area.stock]
        self.stored = 0  # parts with a copy that counts
        self.stranded: defaultdict[int, dict[int, int]] = defaultdict(dict)  # by box and part, its footprint
        self._dips: dict[int, float] = {}  # by box, since when it has had less upload than is believed
        self._surveyed: Sequence[int] = ()
        self._stranded_room: Counter[int] = Counter()
        self._uploads: dict[int, tuple[float, int]] = {}  # by box, the speed and slots that are believed

        # Of a sample of the boxes, the slowest box first.
        self.speeds = [math.inf]
        self.are_equal = True
        self._slots = [1]
        self._sample: Floats = np.array([self.speeds, self._slots])

    def speed(self, box: int) -> float:
        """Infinite for a box that counts streams."""
        return (self._uploads.get(box) or self._meet(box))[0]

    def lanes(self, box: int, part: int) -> int:
        speed, slots = self._uploads.get(box) or self._meet(box)
        return slots if speed == math.inf else slots // self._fleet.rate(part)

    def lanes_of(self, box: int, parts: Ints) -> Floats:
        speed, slots = self._uploads.get(box) or self._meet(box)
        return (
            np.full(len(parts), float(slots))
            if speed == math.inf
            else slots // self._model.parts.rates[parts]
        )

    def usual_lanes(self, part: int) -> int:
        """On the middle one of the boxes that can send the part."""
        rate, speeds = self._fleet.rate(part), self.speeds
        middle = (bisect_left(speeds, rate) + len(speeds) - 1) // 2
        return self._slots[middle] if speeds[middle] == math.inf else self._slots[middle] // rate

    def usual_lanes_of(self, parts: Ints) -> Ints:
        rates = self._model.parts.rates[parts]
        speeds, slots = self._sample[:, (self._sample[0].searchsorted(rates) + len(self.speeds) - 1) // 2]
        lanes: Ints = np.where(speeds == math.inf, slots, slots / rates).astype(np.int64)
        return lanes

    def spare_room(self, box: int) -> int:
        return self._fleet.room(box) + self._stranded_room.get(box, 0)

    def survey(self, turn: int) -> Sequence[int]:
        """Look for changes of upload in a sample of the boxes, a new one each turn. Gives the sample."""
        boxes = self._pool.boxes()
        stride = len(boxes) // _MOST_SURVEYED + 1
        sample = boxes[turn % stride :: stride]
        if boxes is not self._surveyed or stride > 1 or self._dips:
            self._look_at(sample)
        self._surveyed = boxes
        return sample

    def _look_at(self, boxes: Sequence[int]) -> None:
        fleet, now = self._fleet, self._model.forecast.clock
        for box in boxes:
            slots, believed = fleet.slots(box), (self._uploads.get(box) or self._meet(box))[1]
            if slots < believed and now - self._dips.setdefault(box, now) < _PATIENCE:
                continue
            self._dips.pop(box, None)
            if slots != believed:
                self._recount(box)
        if sample := sorted(map(self._uploads.__getitem__, boxes)):
            self.speeds, self._slots = [speed for speed, _ in sample], [slots for _, slots in sample]
            self._sample, self.are_equal = np.array([self.speeds, self._slots]), sample[0] == sample[-1]

    def added(self, box: int, part: int) -> None:
        stock, lanes, speed = self._stock, self.lanes(box, part), self.speed(box)
        if not lanes:
            self.stranded[box][part] = footprint = self._fleet.footprint(box, part)
            self._stranded_room[box] += footprint
            return
        if not stock.count[part]:
            self.stored += 1
            stock.slowest[part] = stock.fastest[part] = speed
        elif speed < stock.slowest[part]:
            stock.slowest[part] = speed
        elif speed > stock.fastest[part]:
            stock.fastest[part] = speed
        for each in self._stocks:
            each.count[part] += 1
            each.lanes[part] += lanes

    def removed(self, box: int, part: int) -> None:
        stock, lanes = self._stock, self.lanes(box, part)
        if not lanes:
            self._stranded_room[box] -= self.stranded[box].pop(part)
            return
        for each in self._stocks:
            each.count[part] -= 1
            each.lanes[part] -= lanes
        if stock.slowest[part] < stock.fastest[part]:
            others = islice(self._pool.holders(part), _MOST_LOOKED_AT)
            if speeds := [self.speed(other) for other in others if other != box and self.lanes(other, part)]:
                stock.slowest[part], stock.fastest[part] = min(speeds), max(speeds)
        if not stock.count[part]:
            self.stored -= 1
            stock.forget(part)

    def _recount(self, box: int) -> None:
        held = self._fleet.holdings(box)
        for part in held:
            self.removed(box, part)
        self._meet(box)
        for part in held:
            self.added(box, part)

    def _meet(self, box: int) -> tuple[float, int]:
        """Believe what the box offers now."""
        slots = self._fleet.slots(box)
        upload = self._uploads[box] = slots if self._fleet.uplink(box) or not slots else math.inf, slots
        return upload
