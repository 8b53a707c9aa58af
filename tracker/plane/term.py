"""A tracker's time as the active one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from boxfleet_wire import limits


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
        self,
        number: int = 0,
        first_serial: int = 0,
        until: float = math.inf,
        revision: int = 0,
        clock: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """`until` is a time on the `clock`."""
        self._clock = clock
        self.number, self.first_serial, self._until = number, first_serial, until
        self.revision = revision  # at which etcd granted it
        self.has_ended = False
        self.outbid = number  # the next must be above this

    def is_over(self) -> bool:
        """Ask at every decision: a thawed process may handle a request before any of its timers."""
        if self._clock() >= self._until:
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
