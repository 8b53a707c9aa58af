"""The boxes' lines in virtual time, and the viewers that wait for them."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

from boxfleet.scenario.lines import PACKET_BYTES, declared_rate, queue_bytes
from boxfleet.simulator.shared_line import SharedLine
from boxfleet.workload.prepare import Prepared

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


class Uplinks:
    """A box that keeps within its line shares it by the bit rates of its streams.

    A line that is slower than its box believes is left to TCP, which gives every download the same.
    """

    def __init__(self, prepared: Prepared, agenda: Agenda) -> None:
        self._agenda, self._mean_rate = agenda, prepared.stream_rate
        slot_rate = float(prepared.ladders.top_rates.max())
        self._declared = [declared_rate(box, slot_rate) for box in prepared.boxes]
        self._real = [line.rate for line in prepared.lines]
        self._lines = [SharedLine[Callable[[], None]](rate) for rate in map(min, self._declared, self._real)]
        self._versions = [0] * len(self._lines)  # a change to a line makes its entry in the agenda void

    def send(self, box: int, size: float, rate: float, done: Callable[[], None]) -> None:
        """`rate` is that of the stream which these bytes are of."""
        line = self._lines[box]
        weight = 1.0 if line.rate < self._declared[box] else rate / self._mean_rate
        line.begin(size, weight, done, self._agenda.now)
        self._changed(box)

    def is_choked(self, box: int) -> bool:
        """Whether one more download would starve: each needs a packet in the queue, or TCP backs off."""
        line = self._lines[box]
        return line.rate < self._declared[box] and len(line) >= queue_bytes(line.rate) / PACKET_BYTES

    def slow(self, box: int, share: float) -> None:
        self._lines[box].change_rate(min(self._declared[box], share * self._real[box]), self._agenda.now)
        self._changed(box)

    def _changed(self, box: int) -> None:
        self._versions[box] += 1
        if (end := self._lines[box].next_end) < math.inf:
            self._agenda.at(end, partial(self._end_next, box, self._versions[box]))

    def _end_next(self, box: int, version: int) -> None:
        if version == self._versions[box]:
            done = self._lines[box].end_next()
            self._changed(box)
            done()
