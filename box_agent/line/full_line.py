"""What the samples that were taken while the line was full say of its rate. The time is passed in.

One sample is no proof. A full line also carries packets that a slow viewer's line then drops, so a sample
is often too low, and seldom too high. So the estimate falls only when all the samples are below it.
"""

from collections import deque
from statistics import median
from typing import Final

_FEW: Final = 3  # samples show a rise or a steep fall
_MANY: Final = 9  # are needed for a slight fall
_STEEP: Final = 0.5
_MEMORY_S: Final = 30.0


class FullLine:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_MANY)  # each a time and a rate

    def forget(self) -> None:
        self._samples.clear()

    def add(self, rate: float, now: float) -> None:
        while self._samples and now - self._samples[0][0] > _MEMORY_S:
            self._samples.popleft()
        self._samples.append((now, rate))

    def corrected(self, estimate: float) -> float:
        rates = [rate for _, rate in self._samples]
        latest = rates[-_FEW:]
        if len(latest) < _FEW:
            return estimate
        if max(latest) < _STEEP * estimate:
            return median(latest)
        if len(rates) == _MANY and max(rates) < estimate:
            return max(rates)
        return max(estimate, median(latest))
