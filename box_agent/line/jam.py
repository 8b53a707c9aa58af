"""A queue on the box's own line, and whose it is. The time is passed in.

Once the queue has stood for a while, the box stops writing. If the queue then goes, it was the box's own. If
it stays when the box has fallen quiet, it is the household's.
"""

import math
from typing import Final, Literal

from box_agent.line.sample import NEARLY, LineSample

_STANDING_S: Final = 1.0  # a shorter queue is only a burst
_QUIET: Final = 0.25  # of its rate in the jam; a box that sends less is not what fills the line
_HOUSEHOLD_S: Final = 1.0  # for which the box must be quiet, with a queue for at least the second half
# An upload that the box has crowded out takes a while to fill the line. So a box that got less than it
# expected stays quiet for this long after its own queue has gone.
_LISTEN_S: Final = 1.2


class Jam:
    def __init__(self) -> None:
        self._seconds = self._delivered = 0.0  # until the box stopped writing
        self._quiet_s = self._quiet_bytes = 0.0  # since then, or since it last delivered much
        self._clear_at = -math.inf  # when there was last no queue
        self._listen_s = 0.0  # that is left

    @property
    def stands(self) -> bool:
        return self._seconds >= _STANDING_S

    @property
    def _rate(self) -> float:
        return self._delivered / self._seconds

    def add(self, sample: LineSample, expected_rate: float) -> None:
        """A sample from before it stands."""
        self._seconds += sample.seconds
        self._delivered += sample.delivered
        self._listen_s = _LISTEN_S if sample.is_held_up and self._rate < NEARLY * expected_rate else 0.0

    def owner(self, sample: LineSample, now: float) -> Literal["box", "household"] | None:
        """Takes a sample from while it stands. None if it is too soon to tell."""
        self._quiet_s += sample.seconds
        self._quiet_bytes += sample.delivered
        if self._clear_at > -math.inf:
            self._listen_s -= sample.seconds
        if not sample.is_queued:
            self._clear_at = now
            if self._listen_s <= 0:
                return "box"
        if self._quiet_bytes > _QUIET * self._rate * _HOUSEHOLD_S:
            self._quiet_s = self._quiet_bytes = 0.0
        is_anothers = self._quiet_s >= _HOUSEHOLD_S and now - self._clear_at >= _HOUSEHOLD_S / 2
        return "household" if is_anothers else None
