"""Pacing: each stream gets its rate, the box never passes its uplink, and what is idle may be lent."""

from contextlib import suppress
from typing import Final

from box_agent.streams import ActiveStream, ActiveStreams
from boxfleet_wire import limits
from boxfleet_wire.protocol.lease import Lease

_CATCH_UP_S: Final = 0.25  # this much time, if lost to a busy event loop, is made up afterwards
_TICK_S: Final = 0.1
_MOST_WRITE_BYTES: Final = 512 * limits.KIB


class Pace:
    """What one response asks of the uplink."""

    __slots__ = ("ahead", "earns", "rate", "write_bytes")

    def __init__(self, header: str | None, most_rate: float, piece_size: int, varies: bool) -> None:
        """A rate that is a title's mean `varies`: each byte sent on time then lets one be sent early."""
        self.earns = varies and header is None
        self.rate, self.ahead = most_rate, most_rate * limits.LEND_S
        with suppress(ValueError):
            rate, ahead = map(float, (header or "").split())
            # A rate near zero would hold the stream's room for ever without counting as idle.
            self.rate = min(most_rate, max(most_rate / 1000, rate))
            self.ahead = min(self.ahead, max(0.0, ahead))
        least_bytes = min(piece_size, limits.LEAST_WRITE_BYTES)
        self.write_bytes = min(_MOST_WRITE_BYTES, max(int(self.rate * _TICK_S), least_bytes))


class Uplink:
    def __init__(self, streams: ActiveStreams) -> None:
        self._streams = streams
        self.slot_rate = 1.0
        self._due = 0.0  # when all that was sent so far is paid for

    @property
    def rate(self) -> float:
        return self._streams.uplink or (self._streams.slots or 0) * self.slot_rate

    def pace(self, lease: Lease, header: str | None, piece_size: int) -> Pace:
        own_rate = self._streams.uplink is not None and lease.rate > 0
        most_rate = lease.rate if own_rate else self.slot_rate / self._streams.stripes
        return Pace(header, most_rate, piece_size, own_rate)

    def take(self, active: ActiveStream, pace: Pace, length: int, now: float) -> float:
        """Charge a write and give 0, or give the time to wait before asking again."""
        early, debt = active.due - now, self._due - now
        if early <= 0:
            # Every stream may write at the same instant, so the debt of two writes is allowed.
            wait = debt - 2 * pace.write_bytes / pace.rate
        else:
            wait = min(early, debt) if pace.ahead > 0 else early
        if wait > 0:
            return wait
        self._due = max(self._due, now - _CATCH_UP_S) + length / self.rate
        if early <= 0:
            active.due = max(active.due, now - _CATCH_UP_S) + length / pace.rate
            pace.ahead += length * pace.earns
        else:
            pace.ahead -= length
        return 0.0
