from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta
from xxhash import xxh3_64_intdigest

from tracker.policy import Admission


class HashRing(Admission):
    """Consistent hashing with bounded loads: the first box with room, clockwise from the part.

    That box pulls the part if it lacks it.
    """

    knows_chunks = True

    @dataclass(frozen=True)
    class Options:
        points: Annotated[int, Meta(ge=1, le=1000)] = 40  # places on the ring for each box

    def setup(self) -> None:
        self._salt = self.random.getrandbits(64)
        self._members: Sequence[int] = ()
        self._known_boxes = 0
        self._points: Sequence[int] = ()
        self._owners: Sequence[int] = ()

    def admit(self, part: int, now: float) -> int | None:
        fleet = self.fleet
        if not any(fleet.can_send(box, part) for box in fleet.idle_boxes()):
            return None
        if fleet.boxes() is not self._members:
            self._members = fleet.boxes()
            if max(self._members) >= self._known_boxes:  # a box that left just has no free slot
                self._build_ring(max(self._members) + 1)
        owners = self._owners
        at = bisect(self._points, xxh3_64_intdigest(part.to_bytes(8), self._salt)) - len(owners)
        while not fleet.can_send(owners[at], part):
            at += 1
        return owners[at]

    def _build_ring(self, boxes: int) -> None:
        """The same seed gives each box the same points, however many boxes follow it."""
        points = np.random.PCG64(self._salt).random_raw(boxes * self.options.points)
        order = np.argsort(points)
        self._points = memoryview(points[order].data)
        self._owners = memoryview((order // self.options.points).data)
        self._known_boxes = boxes
