from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta
from xxhash import xxh3_64_intdigest

from tracker.policy import Admission


class HashRing(Admission):
    """Consistent hashing with bounded loads: the first box with a free slot, clockwise from the title.

    That box pulls the title if it lacks it.
    """

    @dataclass(frozen=True)
    class Options:
        points: Annotated[int, Meta(ge=1, le=1000)] = 1  # places on the ring for each box

    def setup(self) -> None:
        self._salt = self.random.getrandbits(64)
        self._members: Sequence[int] = ()
        self._points: list[int] = []
        self._owners: list[int] = []

    def admit(self, part: int, now: float) -> int | None:
        fleet = self.fleet
        if not fleet.total_free_slots():
            return None
        if fleet.boxes() is not self._members:
            self._build_ring()
        owners, free_slots = self._owners, fleet.free_slots
        start = bisect(self._points, self._hash(f"part {part}"))
        return next(owners[at] for at in range(start - len(owners), start) if free_slots(owners[at]))

    def _build_ring(self) -> None:
        self._members = self.fleet.boxes()
        points = range(self.options.points)
        ring = sorted((self._hash(f"box {box} {n}"), box) for box in self._members for n in points)
        self._points = [point for point, _ in ring]
        self._owners = [box for _, box in ring]

    def _hash(self, name: str) -> int:
        return xxh3_64_intdigest(name.encode(), self._salt)
