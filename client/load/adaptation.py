"""How an adaptive player chooses its rendition. The rule and its numbers are those of hls.js 1.6."""

from collections.abc import Sequence
from typing import Final

_HALF_LIVES_S: Final = (3.0, 9.0)  # of time spent downloading
_GO_UP_AT: Final = 0.7  # of the throughput
_STAY_AT: Final = 0.95
_SHORTEST_DOWNLOAD_S: Final = 0.05  # one that was over sooner says little about the line


class _MovingAverage:
    """Each sample counts for as long as it took."""

    def __init__(self, half_life_s: float) -> None:
        self._half_life_s = half_life_s
        self._sum = self._weight = 0.0

    def add(self, value: float, seconds: float) -> None:
        kept = 0.5 ** (seconds / self._half_life_s)
        self._sum = kept * self._sum + (1 - kept) * value
        self._weight = kept * self._weight + (1 - kept)

    @property
    def value(self) -> float:
        return self._sum / self._weight


class Adaptation:
    """`rates` are the renditions' in bytes a second, lowest first. It begins with number `first`."""

    def __init__(self, rates: Sequence[float], first: int, speedup: float = 1.0) -> None:
        self._rates, self._current, self._speedup = rates, first, speedup
        self._averages = [_MovingAverage(half_life_s) for half_life_s in _HALF_LIVES_S]
        self._throughput: float | None = None

    def downloaded(self, size: int, seconds: float) -> None:
        """A segment took this long, from its first byte to its last."""
        workload_s = max(seconds * self._speedup, _SHORTEST_DOWNLOAD_S)
        for average in self._averages:
            average.add(size / workload_s * self._speedup, workload_s)
        self._throughput = min(average.value for average in self._averages)

    def choose(self, most: int) -> int:
        """The rendition for the next segment, on a screen that has no use for one above `most`."""
        most = min(most, len(self._rates) - 1)
        if self._throughput is None:
            self._current = min(self._current, most)
            return self._current
        fitting = (
            each
            for each in range(most, 0, -1)
            if self._rates[each] <= self._throughput * (_GO_UP_AT if each > self._current else _STAY_AT)
        )
        self._current = next(fitting, 0)
        return self._current
