"""What is to happen when, in a run whose viewers wait for their downloads."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

# A viewer yields the time at which it is to go on, or None if something else will wake it.
Process = Iterator[float | None]


class Agenda:
    def __init__(self) -> None:
        self.now = 0.0
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def next_time(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (time, next(self._order), action))

    def resume(self, process: Process) -> None:
        if (time := next(process, None)) is not None:
            self.at(time, partial(self.resume, process))

    def play(self) -> None:
        """All that is due by now."""
        while self._due and self._due[0][0] <= self.now:
            heapq.heappop(self._due)[2]()
