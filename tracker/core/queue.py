"""The requests that the admission has told to wait."""

import heapq
import itertools
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from boxfleet_wire import limits
from tracker.core.mistakes import Invalid
from tracker.core.stream_request import StreamRequest
from tracker.policy import Wait


@dataclass(slots=True, eq=False)
class Waiter:
    request: StreamRequest
    since: float
    deadline: float
    priority: float
    tag: Any = None  # the driver's own


class Queue:
    def __init__(self) -> None:
        self.waiters: dict[Waiter, None] = {}  # the oldest first
        self.current: Waiter | None = None  # the one that is being decided
        self.waited = 0.0  # by that one
        self._deadlines: list[tuple[float, int, Waiter]] = []  # a heap, which may still list those that went
        self._order = itertools.count()

    def hold(self, wait: Wait, request: StreamRequest, now: float) -> Waiter | None:
        """None if the queue is full."""
        if self.current is not None:
            self.current.priority = wait.priority
            return self.current
        if len(self.waiters) >= limits.WAITING_REQUESTS:
            return None
        deadline = now + float(min(wait.seconds, limits.WAIT_S))
        waiter = Waiter(request, now, deadline, wait.priority)
        self.waiters[waiter] = None
        if len(self._deadlines) > 2 * limits.WAITING_REQUESTS:
            self._deadlines = sorted(entry for entry in self._deadlines if entry[2] in self.waiters)
        heapq.heappush(self._deadlines, (deadline, next(self._order), waiter))
        return waiter

    def in_order(self) -> list[Waiter]:
        return sorted(self.waiters, key=lambda waiter: -waiter.priority)

    def first_to_expire(self) -> Waiter | None:
        while self._deadlines and self._deadlines[0][2] not in self.waiters:
            heapq.heappop(self._deadlines)
        return self._deadlines[0][2] if self._deadlines else None


def checked(wait: Wait) -> Wait:
    if not (isinstance(wait.seconds, Real) and wait.seconds >= 0):
        raise Invalid(f"returned {wait}, whose seconds must be a number of 0 or more")
    if not isinstance(wait.priority, Real) or math.isnan(wait.priority):
        raise Invalid(f"returned {wait}, whose priority must be a number")
    return wait
