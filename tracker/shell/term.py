"""A tracker's time as the active one."""

import math
import time
from dataclasses import dataclass
from functools import partial

from boxfleet_wire import limits

# Unlike the monotonic clock, Linux's boot time goes on while the host is suspended.
clock = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


@dataclass
class Standing:
    """What a tracker knows of the election."""

    term: int = 0  # the last one, whoever had it
    active_url: str | None = None  # of another tracker
    etcd_trouble: str | None = None

    @property
    def why_not_active(self) -> str:
        if self.etcd_trouble:
            return f"this tracker is a standby, and has no answer from {self.etcd_trouble}"
        return f"this tracker is a standby, and {self.active_url or 'no other'} is active"


class Term:
    """Without etcd there is one, which has number 0 and never ends."""

    def __init__(
        self, number: int = 0, first_serial: int = 0, until: float = math.inf, revision: int = 0
    ) -> None:
        self.number, self.first_serial, self._until = number, first_serial, until
        self.revision = revision  # at which etcd granted it
        self.has_ended = False
        self.outbid = number  # the next must be above this

    def now(self) -> float:
        return clock()

    def is_over(self) -> bool:
        """Ask at every decision: a thawed process may handle a request before any of its timers."""
        if self._until < math.inf and self.now() >= self._until:
            self.end()
        return self.has_ended

    def meet(self, remembered: int) -> None:
        """A box remembers a term. If that is a later one, we are deposed, or else etcd has been rebuilt.

        Either way this term ends, and only a tracker that holds the lease will get another.
        """
        if 0 < self.number < min(remembered, limits.TERMS):
            self.outbid = max(self.outbid, min(remembered, limits.TERMS))
            self.end()

    def extend(self, until: float) -> None:
        if not self.is_over():
            self._until = until

    def end(self) -> None:
        self.has_ended = True
