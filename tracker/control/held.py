"""Requests that the admission has told to wait, each with what is to be done once it is decided."""

from collections.abc import Callable
from typing import NamedTuple

from boxfleet_wire import outcomes
from tracker.control.records import Allowance
from tracker.control.statistics import Statistics
from tracker.core import Core, Decision, Waiter

Decided = Callable[[Decision, float, float], None]  # takes the decision, the time, and the seconds waited


class Hold(NamedTuple):
    decided: Decided
    allowance: Allowance | None  # it counts as a viewing, so one address cannot fill the queue


class HeldRequests:
    def __init__(self, core: Core, statistics: Statistics) -> None:
        self._core, self._statistics = core, statistics

    def add(self, waiter: Waiter, allowance: Allowance | None, decided: Decided) -> None:
        waiter.tag = Hold(decided, allowance)
        if allowance is not None:
            allowance.viewings += 1

    def wake(self, now: float) -> None:
        """Called after anything that may have made room, and at every tick."""
        if self._core.waiters:
            for waiter, decision in self._core.wake(now):
                self._finish(waiter, decision, now)

    def drop(self, waiter: Waiter, now: float, cause: int = outcomes.LEFT) -> None:
        if waiter in self._core.waiters:
            self._finish(waiter, self._core.leave(waiter, now, cause), now)

    def drop_all(self, now: float) -> None:
        """This control plane will decide nothing more."""
        for waiter in list(self._core.waiters):
            self.drop(waiter, now, outcomes.TRACKER_DOWN)

    def _finish(self, waiter: Waiter, decision: Decision, now: float) -> None:
        hold: Hold = waiter.tag
        waiter.tag = None
        if hold.allowance is not None:
            hold.allowance.viewings -= 1
        self._statistics.waits += 1
        self._statistics.waited_s += now - waiter.since
        hold.decided(decision, now, now - waiter.since)
