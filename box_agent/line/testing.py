"""A test of the line, and when the next is due. The time is passed in."""

import math
from dataclasses import dataclass, field
from typing import Final

from box_agent.line.sample import NEARLY
from boxfleet_wire import limits

_SOON_S: Final = 4.0  # until the next test, when one has changed the estimate or could not be made
_RETEST_S: Final = 60.0  # else for a busy box. For others this doubles each time...
_RETEST_MOST_S: Final = 600.0  # ...up to here
_BUSY: Final = 0.25  # of the estimate
_DOUBT_REST_S: Final = (10.0, 80.0)  # after a test has cleared the box; it doubles while doubts go on


@dataclass(slots=True)
class LineTest:
    pace: float  # at which the filler is sent
    is_for_doubt: bool  # it is to confirm the estimate, and not to raise it
    full_rates: list[float] = field(default_factory=list)  # of its samples in which the line was full

    @property
    def passes_at(self) -> float:
        return min(NEARLY * self.pace, limits.LINE_TEST_RATE)

    @property
    def enough(self) -> float:
        """At this rate it may end early. A short test is fooled by a limit that lets a burst through."""
        return self.passes_at if self.is_for_doubt else limits.LINE_TEST_RATE

    def has_filled_line(self, rate: float) -> bool:
        """Whether the box's own line is why only this rate arrived, and not something beyond it.

        A full line loses packets, which makes that rate rough, so the samples are better evidence then.
        """
        return bool(self.full_rates) and rate > max(self.full_rates) / 2


class Timetable:
    """Tests cost the box's uplink and the tracker's time, so those that tell nothing new grow rarer."""

    def __init__(self, now: float) -> None:
        self.delivered = 0.0  # bytes since the line was last measured
        self._measured_at, self._retest_s = now, 0.0
        self._any_from = self._doubts_from = -math.inf
        self._doubt_rest_s = _DOUBT_REST_S[0]

    def may_test_for_rise(self, rate: float, now: float) -> bool:
        since_s = now - self._measured_at
        is_busy = self.delivered > _BUSY * rate * since_s
        wait_s = min(self._retest_s, _RETEST_S) if is_busy else self._retest_s
        return now >= self._any_from and since_s >= wait_s

    def may_test_for_doubt(self, now: float) -> bool:
        return now >= max(self._any_from, self._doubts_from)

    def measured_by_jam(self, now: float) -> None:
        self._measured_at, self.delivered, self._retest_s = now, 0.0, _RETEST_S

    def measured_by_test(self, has_changed: bool, now: float) -> None:
        self._measured_at, self.delivered = now, 0.0
        self._retest_s = _SOON_S if has_changed else min(max(_RETEST_S, 2 * self._retest_s), _RETEST_MOST_S)

    def postpone(self, now: float) -> None:
        self._any_from = now + _SOON_S

    def rest_from_doubts(self, now: float) -> None:
        least_s, most_s = _DOUBT_REST_S
        goes_on = now < self._doubts_from + self._doubt_rest_s
        self._doubt_rest_s = min(2 * self._doubt_rest_s, most_s) if goes_on else least_s
        self._doubts_from = now + self._doubt_rest_s

    def heed_doubts(self) -> None:
        self._doubts_from = -math.inf
