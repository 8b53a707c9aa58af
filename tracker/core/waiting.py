"""What ends a request's wait: room, its deadline, or its viewer's leaving."""

import math
from collections.abc import Iterator

from msgspec.structs import replace

from boxfleet_wire.outcomes import LEFT, NO_COPY, TIMED_OUT, WAITING
from tracker.core.instructions import Decision
from tracker.core.queue import Queue, Waiter
from tracker.core.requests import Requests
from tracker.core.state import FleetState


class Waiting:
    def __init__(self, fleet: FleetState, queue: Queue, requests: Requests) -> None:
        self._fleet, self._queue, self._requests = fleet, queue, requests

    def next_deadline(self) -> float:
        waiter = self._queue.first_to_expire()
        return math.inf if waiter is None else waiter.deadline

    def wake(self, now: float) -> Iterator[tuple[Waiter, Decision]]:
        """Decide the waiting requests that can be. Carry out each decision before you take the next.

        While any request waits, a driver calls this at `next_deadline` and whenever there may be new room.
        """
        fleet, queue = self._fleet, self._queue
        while (waiter := queue.first_to_expire()) is not None and waiter.deadline <= now:
            yield waiter, self._decide(waiter, now, TIMED_OUT)
        for waiter in queue.in_order() if fleet.total_free else ():
            if waiter in queue.waiters:
                decision = self._decide(waiter, now, None)
                if decision.outcome != WAITING:
                    yield waiter, decision
                    if not fleet.total_free:
                        return

    def leave(self, waiter: Waiter, now: float, cause: int = LEFT) -> Decision:
        return self._decide(waiter, now, cause)

    def _decide(self, waiter: Waiter, now: float, cause: int | None) -> Decision:
        """Reject it for `cause`, or else ask the admission again."""
        queue = self._queue
        if cause is None and waiter.request.part in self._fleet.table.retired:
            cause = NO_COPY
        queue.current, queue.waited = waiter, now - waiter.since
        if cause is None:
            ends = now + (waiter.request.ends - waiter.since)
            decision = self._requests.request(replace(waiter.request, ends=ends), now)
        else:
            decision = self._requests.reject(waiter.request, cause, now)
        queue.current, queue.waited = None, 0.0
        if decision.outcome != WAITING:
            del queue.waiters[waiter]
        return decision
