"""Whether a delay lies on the way up from the box, or only on the way down to it.

A round trip also grows when the household downloads, or when the tracker shares a full line with the origin.
Neither is a reason to upload less. So the tracker notes when a stamped message arrives. The two clocks
differ, but by as much as they did when there was no queue.
"""

from collections import deque
from collections.abc import Callable
from typing import Final

from boxfleet_wire.protocol.messages import Message, Stamp, Stamped

_REMEMBERED: Final = 8  # so few that the clocks do not drift apart meanwhile


class Direction:
    def __init__(self, clock: Callable[[], float], tell: Callable[[Message], None]) -> None:
        self._clock, self._tell = clock, tell
        self._quiet_trips: deque[float] = deque(maxlen=_REMEMBERED)  # each is off by the clocks' difference
        self._quiet_stamp: float | None = None
        self._last_trip: float | None = None

    def learn(self) -> None:
        """There is no queue just now."""
        self._quiet_stamp = self._clock()
        self._tell(Stamp(self._quiet_stamp))

    def forget(self) -> None:
        """The queue has gone."""
        self._last_trip = None

    def may_be_up(self, least_s: float) -> bool:
        """Of a queue that is there just now. It asks anew, and goes by the last answer."""
        self._tell(Stamp(self._clock()))
        if self._last_trip is None or not self._quiet_trips:
            return True
        return self._last_trip - min(self._quiet_trips) > least_s

    def hear(self, stamped: Stamped) -> None:
        trip = stamped.arrived - stamped.sent
        if stamped.sent == self._quiet_stamp:
            self._quiet_trips.append(trip)
        else:
            self._last_trip = trip
