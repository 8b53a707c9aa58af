"""What a box's line carries, in bytes a second. The evidence and the time are passed in.

Bytes that are held up do not show whose fault that is, so the estimate falls on only two kinds of evidence.

A *jam* is a queue that stands on the box's own line. The line is then full, so what is delivered meanwhile is
what it carries. If the queue turns out to be the household's, the box yields the whole line.

A *test* is a download by the tracker, which is a viewer known to be on a good line. It finds a limit that
makes no queue, such as a proxy's.

The estimate rises by a test too, or when the box *probes*: it sends faster for a while, and the bytes arrive.
"""

import math
from typing import Final

from box_agent.line.full_line import FullLine
from box_agent.line.jam import Jam
from box_agent.line.sample import NEARLY, LineSample
from box_agent.line.testing import LineTest, Timetable
from boxfleet_wire import limits
from boxfleet_wire.protocol.box_health import LineHealth
from boxfleet_wire.protocol.messages import Measured

_FIRST_GUESS: Final = 250_000  # of `--uplink auto`, until its first test
_WORTH_TELLING: Final = 0.04  # a smaller change of the estimate is noise
_CLEAR_S: Final = 3.0  # without a queue, after which the household has finished
_FINISH_S: Final = 2.0  # for which a box that yields hurries to the end of the segments that it has begun...
_YIELDING_SHARE: Final = 0.15  # ...and its share of the line after that

_JAM_LOOK_S: Final = 0.2  # between samples in a jam or a test
_HOLD_LOOK_S: Final = 0.05  # while the box has stopped writing, so that it loses little time
_CLOSE_LOOK_S: Final = 0.5  # while it probes or yields

_PROBE_GAIN: Final = 1.5
_PROBE_REST_S: Final = 20.0  # after the line was full, before the box sends faster again
_TEST_GAIN: Final = 4.0


class LineEstimator:
    def __init__(self, ceiling: float, now: float) -> None:
        self.ceiling = ceiling  # what the box has declared
        self.test: LineTest | None = None  # that is under way
        self._is_auto = ceiling == limits.AUTO_UPLINK
        self._found = self._found_before_jam = _FIRST_GUESS if self._is_auto else math.inf
        self._is_hidden = False  # the limit makes no queue, and what the viewers acknowledge proves nothing
        self._jam: Jam | None = None
        self._full_line, self._timetable = FullLine(), Timetable(now)
        self._last, self._now = LineSample(1.0, 0.0, 0.0, False), now
        self._yields_since = self._yields_until = self._probes_from = -math.inf
        self.told = self._measured()  # what the tracker has been told

    @property
    def stated_rate(self) -> float:
        """What the box has declared, or with `--uplink auto` what it has found."""
        return self.line_rate if self._is_auto else self.ceiling

    @property
    def line_rate(self) -> float:
        return self.ceiling if self._found >= NEARLY * self.ceiling else self._found

    @property
    def rate(self) -> float:
        """What the box can send at present."""
        return 0.0 if self.yields else self.line_rate

    @property
    def pace(self) -> float:
        """How fast it is to write."""
        if self.test is not None:
            return self.test.pace
        if self.yields:
            is_finishing = self._now < self._yields_since + _FINISH_S
            return self.line_rate * (1.0 if is_finishing else _YIELDING_SHARE)
        return min(self.ceiling, self.rate * _PROBE_GAIN) if self._probes else self.rate

    @property
    def yields(self) -> bool:
        return self._now < self._yields_until

    @property
    def is_jammed(self) -> bool:
        """Whether the box is to stop writing, to see whose the queue is."""
        return self._jam is not None and self._jam.stands

    @property
    def _probes(self) -> bool:
        return self.rate < self.ceiling and not self._is_hidden and self._now >= self._probes_from

    def next_sample_s(self, usual_s: float) -> float:
        if self.is_jammed:
            return _HOLD_LOOK_S
        if self._jam is not None or self.test is not None:
            return _JAM_LOOK_S
        return _CLOSE_LOOK_S if self.yields or self._probes else usual_s

    # What the tracker is told

    def _measured(self) -> Measured:
        if self.rate == self.ceiling:
            return Measured()
        health: LineHealth = "ok" if self._is_auto else "slow_path" if self._is_hidden else "slow_line"
        return Measured(round(self.rate), "household" if self.yields else health)

    def news(self) -> Measured | None:
        """What to tell the tracker, if enough has changed since the last time."""
        old, new = self.told, self._measured()
        is_alike = math.isclose(new.uplink or 0, old.uplink or 0, rel_tol=_WORTH_TELLING)
        if is_alike and new.health == old.health:
            return None
        self.told = new
        return new

    # Samples

    def observe(self, sample: LineSample, now: float) -> None:
        last, self._last, self._now = self._last, sample, now
        self._timetable.delivered += sample.delivered
        if self.test is not None:
            if last.is_queued and sample.is_queued:
                self.test.full_rates.append(sample.rate)
        elif self._jam is not None and self._jam.stands:
            self._wait_out(self._jam, sample)
        elif not sample.is_queued:
            self._jam = None
            if self._probes and min(last.seconds, sample.seconds) >= _JAM_LOOK_S:
                self._found = max(self._found, min(last.rate, sample.rate))
        elif self.yields:
            self._yields_until = now + _CLEAR_S
        elif self._jam is None:
            self._jam, self._found_before_jam = Jam(), self._found
        else:
            self._measure(self._jam, sample)

    def _measure(self, jam: Jam, sample: LineSample) -> None:
        jam.add(sample, self.line_rate)
        if sample.is_held_up:
            self._full_line.add(sample.rate, self._now)
        if jam.stands and sample.is_held_up:
            self._probes_from = self._now + _PROBE_REST_S
            rate = self._full_line.corrected(self.line_rate)
            if rate < NEARLY * self.line_rate or not self._is_hidden:
                self._timetable.measured_by_jam(self._now)
                self._find(rate, is_hidden=False)

    def _wait_out(self, jam: Jam, sample: LineSample) -> None:
        owner = jam.owner(sample, self._now)
        if owner is not None:
            self._jam = None
        if owner == "household":
            self._yields_since, self._yields_until = self._now, self._now + _CLEAR_S
            self._found = self._found_before_jam
            self._full_line.forget()

    def _find(self, rate: float, is_hidden: bool) -> None:
        self._found = math.inf if rate >= NEARLY * self.ceiling else max(rate, limits.KIB)
        self._is_hidden = is_hidden

    # Tests

    def begin_test(self, has_doubts: bool) -> LineTest | None:
        """If one is due. A box `has_doubts` when many of its viewers are slow."""
        if self.yields or self._jam is not None or self.test is not None:
            return None
        if self.rate < self.ceiling and self._timetable.may_test_for_rise(self.rate, self._now):
            self.test = LineTest(min(self.ceiling, _TEST_GAIN * self.rate), is_for_doubt=False)
        elif has_doubts and self._timetable.may_test_for_doubt(self._now):
            self.test = LineTest(self.rate, is_for_doubt=True)
        return self.test

    def end_test(self, rate: float | None, now: float) -> None:
        """`rate` is what reached the tracker and the viewers, or None if the test could not be made."""
        test, self.test, self._now = self.test, None, now
        assert test is not None
        if rate is None:
            self._timetable.postpone(now)
            return
        if test.is_for_doubt:
            self._timetable.rest_from_doubts(now)
        if rate >= test.passes_at:
            if not test.is_for_doubt:
                self._find_by_test(max(rate, self._found), is_hidden=False)
        elif test.has_filled_line(rate):
            for full_rate in test.full_rates:
                self._full_line.add(full_rate, now)
            self._find_by_test(self._full_line.corrected(self.line_rate), is_hidden=False)
            self._probes_from = now + _PROBE_REST_S
        else:
            self._find_by_test(rate, is_hidden=True)
            self._timetable.heed_doubts()

    def _find_by_test(self, rate: float, is_hidden: bool) -> None:
        has_changed = not math.isclose(rate, self.rate, rel_tol=1 - NEARLY)
        self._timetable.measured_by_test(has_changed, self._now)
        self._find(rate, is_hidden)
