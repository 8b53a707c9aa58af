"""Pacing: each slot gets its rate, the box never passes slots x rate, and what is idle may be lent."""

from typing import Final

from box_agent.slots import Slot
from boxfleet_wire import limits

_CATCH_UP_S: Final = 0.25  # lost to a busy event loop, and made up afterwards
_TICK_S: Final = 0.1
_MOST_CHUNK: Final = 512 * limits.KIB


class Pace:
    """What one response asks of the uplink."""

    __slots__ = ("ahead", "chunk", "rate")

    def __init__(self, header: str | None, most_rate: float, piece_size: int) -> None:
        self.rate, self.ahead = most_rate, most_rate * limits.LEND_S
        try:
            rate, ahead = map(float, (header or "").split())
        except ValueError:
            pass
        else:
            # A rate near zero would hold a slot for ever without counting as idle.
            self.rate = min(most_rate, max(most_rate / 1000, rate))
            self.ahead = min(self.ahead, max(0.0, ahead))
        self.chunk = min(
            _MOST_CHUNK, max(int(self.rate * _TICK_S), min(piece_size, limits.LEAST_CHUNK_BYTES))
        )


class Uplink:
    def __init__(self, slots: int) -> None:
        self._slots = slots
        self.slot_rate = 1.0
        self._due = 0.0  # when all that was sent so far is paid for

    def take(self, slot: Slot, pace: Pace, length: int, now: float) -> float:
        """Charge a chunk and give 0, or give the time to wait before asking again."""
        early, debt = slot.due - now, self._due - now
        if early <= 0:
            # Every slot may send its chunk at the same instant, so this much debt is in order.
            wait = debt - 2 * pace.chunk / pace.rate
        else:
            wait = min(early, debt) if pace.ahead > 0 else early
        if wait > 0:
            return wait
        self._due = max(self._due, now - _CATCH_UP_S) + length / (self._slots * self.slot_rate)
        if early <= 0:
            slot.due = max(slot.due, now - _CATCH_UP_S) + length / pace.rate
        else:
            pace.ahead -= length
        return 0.0
