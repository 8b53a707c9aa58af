"""A line that several downloads share. The time is passed in."""

import heapq
import itertools
import math
from typing import Generic, TypeVar

T = TypeVar("T")


class SharedLine(Generic[T]):
    """Each download gets a part of the rate in proportion to its weight, and none is left idle."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._weight = 0.0  # of all the downloads
        # The bytes that a download of weight 1 would have got by the time `_at`, had it always been running.
        # A download ends at a value of this that is known from its start, whatever comes and goes meanwhile.
        self._served = self._at = 0.0
        self._downloads: list[tuple[float, int, float, T]] = []  # a heap by that value; with weight and owner
        self._order = itertools.count()

    def __len__(self) -> int:
        return len(self._downloads)

    @property
    def next_end(self) -> float:
        """When a download will next end, if nothing changes before then."""
        if not self._downloads:
            return math.inf
        return self._at + max(self._downloads[0][0] - self._served, 0.0) * self._weight / self.rate

    def begin(self, size: float, weight: float, owner: T, now: float) -> None:
        self._advance(now)
        self._weight += weight
        heapq.heappush(self._downloads, (self._served + size / weight, next(self._order), weight, owner))

    def end_next(self) -> T:
        """Move on to `next_end`, and give the owner of the download that ends."""
        self._advance(self.next_end)
        _, _, weight, owner = heapq.heappop(self._downloads)
        self._weight = self._weight - weight if self._downloads else 0.0
        return owner

    def change_rate(self, rate: float, now: float) -> None:
        self._advance(now)
        self.rate = rate

    def _advance(self, now: float) -> None:
        if self._downloads:
            self._served += (now - self._at) * self.rate / self._weight
        self._at = now
