import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from tracker.policy import Admission, Repack, Stream


class Counter(Admission):
    """The paper's counter rule: charge a request to L random holders, each of which may carry L x U.

    A title with fewer than M^(3/4) copies is never served. The rule does not say which box uploads, so a
    repack finds one; under a fixed placement there always is one.
    """

    @dataclass(frozen=True)
    class Options:
        counter_boxes: Annotated[int, Meta(ge=1)] | None = None  # L; by default the square root of M

    def setup(self) -> None:
        self._counters: defaultdict[int, int] = defaultdict(int)
        self._charges: dict[Stream, Sequence[int]] = {}
        self._next_charge: Sequence[int] = ()
        self._measured: Sequence[int] = ()
        self._storage = 0.0

    def admit(self, part: int, now: float) -> int | Repack | None:
        fleet = self.fleet
        holders = fleet.holders(part)
        if not holders:
            return None
        storage = self._mean_storage(part)
        spread = self.options.counter_boxes or max(1, round(math.sqrt(storage)))
        if len(holders) < max(spread, storage**0.75 - 1e-9):
            return None
        charged = self.random.sample(list(holders), spread)
        if any(self._counters[box] >= spread * fleet.slots(box) for box in charged):
            return None
        decision = fleet.shortest_repack(part)
        self._next_charge = () if decision is None else charged
        return decision

    def rescue(self, part: int, now: float) -> int | Repack | None:
        return self.fleet.shortest_repack(part)

    def started(self, stream: Stream) -> None:
        # A stream that was adopted or readmitted did not pass the rule, and is charged to its own box.
        self._charges[stream] = self._next_charge or (stream.box,)
        self._next_charge = ()
        for box in self._charges[stream]:
            self._counters[box] += 1

    def ended(self, stream: Stream) -> None:
        for box in self._charges.pop(stream):
            self._counters[box] -= 1

    def _mean_storage(self, part: int) -> float:
        """M, in parts. Where storage is in bytes, unused room is counted in parts like this one."""
        fleet = self.fleet
        boxes = fleet.boxes()
        if boxes is not self._measured:
            self._measured = boxes
            total = sum(
                len(fleet.holdings(b)) + fleet.room(b) // max(fleet.footprint(b, part), 1) for b in boxes
            )
            self._storage = total / len(boxes)
        return self._storage
