"""Whether so many of a box's viewers are slow that the box might be to blame. The time is passed in.

A viewer may as well have paused or left, so this is only a reason to have the line tested.
"""

from collections.abc import Iterable
from typing import Final

_MEMORY_S: Final = 8.0
_SLOW_SHARE: Final = 1 / 3  # of the streams
_PATIENCE: Final = 1.25  # times a segment's play time, and half a second, for the next one to be asked for


class Doubts:
    def __init__(self) -> None:
        # By stream: when it last sent, when it was last slow, and when its next request is overdue.
        self._seen_at: dict[int, float] = {}
        self._slow_at: dict[int, float] = {}
        self._overdue_at: dict[int, float] = {}

    def asked(self, stream: int, segment_s: float | None, now: float) -> None:
        """A response begins. With a `segment_s`, another should follow within about that time.

        A proxy may take a whole segment at once, and then only the player's lateness shows its limit.
        """
        self._seen_at[stream] = now
        self._overdue_at.pop(stream, None)
        if segment_s:
            self._overdue_at[stream] = now + _PATIENCE * segment_s + 0.5

    def dropped(self, stream: int) -> None:
        self._overdue_at.pop(stream, None)

    def clear(self) -> None:
        """What was slow so far has been explained."""
        self._slow_at.clear()
        self._overdue_at.clear()

    def review(self, running: Iterable[int], held_up: list[int], now: float) -> bool:
        """Gives whether there are doubts."""
        overdue = [stream for stream, at in self._overdue_at.items() if at < now]
        for stream in overdue:
            del self._overdue_at[stream]
        self._slow_at = _recent(self._slow_at, now) | dict.fromkeys(held_up + overdue, now)
        self._seen_at = _recent(self._seen_at, now) | dict.fromkeys(running, now) | self._slow_at
        return len(self._slow_at) >= _SLOW_SHARE * len(self._seen_at) > 0


def _recent(times: dict[int, float], now: float) -> dict[int, float]:
    return {stream: at for stream, at in times.items() if now - at < _MEMORY_S}
