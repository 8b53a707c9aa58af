"""A box's line in virtual time. It sends by deadline as a live box does, and runs that box's estimator."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from box_agent.line.estimator import LineEstimator
from box_agent.line.sample import LineSample
from box_agent.uplink import FIRST
from boxfleet.simulator.agenda import Agenda
from boxfleet_wire import limits


@dataclass(slots=True, eq=False)
class Download:
    left: float  # bytes
    done: Callable[[], None]
    has_begun: bool = False


class SimulatedLine:
    def __init__(self, agenda: Agenda, declared: float, real: float) -> None:
        self._agenda, self._whole, self._real = agenda, real, real
        self.estimator = LineEstimator(declared, 0.0)
        self._downloads: list[tuple[float, int, Download]] = []  # a heap by deadline
        self._order = itertools.count()
        self._rate = min(declared, real)
        self._version = 0  # a change to the line makes its entry in the agenda void
        self._advanced_at = self._sampled_at = 0.0
        self._delivered = 0.0  # since the last sample
        self._backlog = 0.0  # what a live box would have written beyond what the line has carried

    @property
    def is_as_declared(self) -> bool:
        """While it is, and is believed to be, no sample can change anything."""
        return min(self._real, self.estimator.rate) >= self.estimator.ceiling

    def send(self, download: Download, within_s: float) -> None:
        self._advance()
        heapq.heappush(self._downloads, (self._agenda.now + within_s, next(self._order), download))
        self._plan()

    def withdraw(self, download: Download) -> bool:
        """Gives whether it was still waiting for its first byte."""
        self._advance()
        others = sorted(each for each in self._downloads if each[2] is not download)
        if download.has_begun or len(others) == len(self._downloads):
            return False
        self._downloads = others
        self._plan()
        return True

    def slow(self, share: float) -> None:
        self._advance()
        self._real = share * self._whole
        self._plan()

    def sample(self) -> None:
        """Show the estimator what a live box would have seen. The only queue is the box's own."""
        self._advance()
        estimator, now = self.estimator, self._agenda.now
        is_queued = bool(self._downloads) and estimator.pace > self._real and not estimator.is_jammed
        estimator.observe(LineSample(now - self._sampled_at, self._delivered, self._backlog, is_queued), now)
        self._sampled_at, self._delivered = now, 0.0
        if test := estimator.begin_test(has_doubts=False):
            rate = min(test.pace, self._real)
            filler = Download(rate * limits.LINE_TEST_S, lambda: estimator.end_test(rate, self._agenda.now))
            self.send(filler, FIRST)
        self._plan()

    def _advance(self) -> None:
        seconds, self._advanced_at = self._agenda.now - self._advanced_at, self._agenda.now
        if self._downloads and seconds > 0:
            first = self._downloads[0][2]
            first.left, first.has_begun = first.left - self._rate * seconds, True
            self._delivered += self._rate * seconds
            self._backlog += (self.estimator.pace - self._rate) * seconds

    def _plan(self) -> None:
        self._rate = min(self.estimator.pace, self._real)
        self._version += 1
        if self._downloads:
            ends = self._agenda.now + max(self._downloads[0][2].left, 0.0) / self._rate
            self._agenda.at(ends, partial(self._end_first, self._version))
        else:
            self._backlog = 0.0

    def _end_first(self, version: int) -> None:
        if version == self._version:
            self._advance()
            heapq.heappop(self._downloads)[2].done()
            self._plan()
