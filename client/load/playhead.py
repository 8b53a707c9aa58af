"""What a stall is, for every viewer of ours, live or simulated. The time is passed in.

A player holds a buffer for each *lane*: the picture, and any separate sound. Its playhead moves in real time
for as long as every lane has something to play. When one runs dry the playhead stops, and that is a stall.
It moves again, as it does at the start, once a little is buffered.
"""

from collections.abc import Iterable
from typing import Final

SHORTEST_STALL_S: Final = 0.1  # a shorter wait is a frame or two: it adds to the stalled time only
_ENOUGH_S: Final = 2.0  # to start playing with
_ENOUGH_OF_A_TITLE: Final = 0.1  # for titles that last only seconds
_ROUNDING_S: Final = 1e-6


def enough_s(buffer_s: float, title_s: float) -> float:
    """How much must be buffered for the playhead to move off."""
    return min(_ENOUGH_S, buffer_s, _ENOUGH_OF_A_TITLE * title_s)


def lead_s(buffer_s: float, segment_s: float) -> float:
    """How long before its turn a player asks for a segment. A full box takes its play time to send it."""
    return max(buffer_s, segment_s + min(_ENOUGH_S, buffer_s))


class Playhead:
    """A position is in seconds from the viewing's start. A lane is named by whether it is separate sound."""

    def __init__(self, asked_at: float, lanes: Iterable[bool], needs_s: float) -> None:
        self._buffered_to = dict.fromkeys(lanes, 0.0)
        self._needs_s = max(needs_s - _ROUNDING_S, 0.0)
        self._is_moving = False
        self._position, self._since = 0.0, asked_at  # where and when it last stopped or moved off

    def position(self, now: float) -> float:
        if not self._is_moving:
            return self._position
        return min(self._position + now - self._since, *self._buffered_to.values())

    def turn_of(self, position: float) -> float:
        """When it would get there, had it no more waiting to do."""
        return self._since + position - self._position

    def extend(self, lane: bool, position: float, now: float) -> float | None:
        """A lane is now buffered up to here. If that ends a wait, gives how long the wait was."""
        dry = min(self._buffered_to.values())
        if self._is_moving and self.turn_of(dry) < now:
            self._position, self._since, self._is_moving = dry, self.turn_of(dry), False
        self._buffered_to[lane] = max(self._buffered_to[lane], position)
        if self._is_moving or min(self._buffered_to.values()) - self._position <= self._needs_s:
            return None
        waited_s, self._since, self._is_moving = now - self._since, now, True
        return waited_s
