"""Viewings that a policy has made wait. All that such a viewing does afterwards happens that much later."""

import heapq
import math
from dataclasses import replace

import numpy as np

from boxfleet.simulator.parts import RequestTable

Event = tuple[float, int, bool]  # a time, a request, and whether it arrives or else ends


class ViewingDelays:
    def __init__(self, requests: RequestTable) -> None:
        self._requests = requests
        requests.reads = replace(requests.reads, zeros=requests.reads.zeros.copy())  # to be shifted
        self.of_requests = np.zeros(len(requests))
        self._of_viewings: dict[int, float] = {}
        self._blocked: dict[int, list[int]] = {}  # by viewing that is waiting now: its requests that came due
        self._events: list[tuple[float, bool, int]] = []  # a heap; at equal times slots are freed first

    @property
    def next_time(self) -> float:
        return self._events[0][0] if self._events else math.inf

    @property
    def has_undecided(self) -> bool:
        return bool(self._blocked) or any(arrives for _, arrives, _ in self._events)

    def pop(self) -> Event:
        time, arrives, request = heapq.heappop(self._events)
        return time, request, arrives

    def is_due(self, now: float, request: int, arrives: bool) -> bool:
        """If not, `pop` will give the event again when it is."""
        if not arrives:
            return bool(self._requests.ends[request] + self.of_requests[request] <= now)
        viewing = self._requests.viewing_of(request)
        if viewing in self._blocked:
            self._blocked[viewing].append(request)
            return False
        if delay := self._of_viewings.get(viewing):
            if (due := self._requests.times.item(request) + delay) > now:
                heapq.heappush(self._events, (due, True, request))
                return False
            self._shift(request, delay, now)
        return True

    def begin_wait(self, request: int) -> None:
        self._blocked[self._requests.viewing_of(request)] = []

    def end_wait(self, request: int, now: float) -> None:
        viewing = self._requests.viewing_of(request)
        delay = self._of_viewings[viewing] = now - self._requests.times.item(request)
        self._shift(request, delay, now)
        for blocked in self._blocked.pop(viewing):
            heapq.heappush(self._events, (now, True, blocked))

    def _shift(self, request: int, delay: float, now: float) -> None:
        requests = self._requests
        requests.reads.zeros[requests.reads_of(request)] += delay - self.of_requests[request]
        self.of_requests[request] = delay
        heapq.heappush(self._events, (max(now, requests.ends.item(request) + delay), False, request))
