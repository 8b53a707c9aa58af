"""What a box's line carries, in bytes a second. The evidence and the time are passed in.

Bytes that are held up do not show whose fault that is, so the estimate falls on only two kinds of evidence.

A *jam* is a queue that stands on the box's own line. The line is then full, so what is delivered meanwhile is
what it carries. The box stops writing until the queue is gone. If the queue stays when the box has fallen
quiet, it is the household's, and the box yields the whole line.

A *test* is a download by the tracker, which is a viewer known to be on a good line. It finds a limit that
makes no queue, such as a proxy's.

The estimate rises by a test too, or when the box sends faster for a while and those bytes arrive.
"""

import math
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from box_agent.line.full_line import FullLine
from boxfleet_wire import limits
from boxfleet_wire.protocol.box_health import LineHealth
from boxfleet_wire.protocol.messages import Measured

_NEARLY: Final = 0.9  # of a rate counts as all of it, since no measurement is exact
_FIRST_GUESS: Final = 250_000  # of `--uplink auto`, until its first test
_WORTH_TELLING: Final = 0.04  # a smaller change of the estimate is noise

_JAM_LOOK_S: Final = 0.2  # between samples in a jam or a test
_HOLD_LOOK_S: Final = 0.05  # while the box has stopped writing, so that it loses little time
_CLOSE_LOOK_S: Final = 0.5  # while it probes or yields
_STANDING_S: Final = 1.0  # a shorter queue is only a burst
_HELD_UP_S: Final = 0.25  # of sending that must have piled up, which is more than a round trip explains
_QUIET: Final = 0.25  # of its rate in a jam; a box that sends less is not what fills the line
_HOUSEHOLD_S: Final = 1.0  # for which the box must be quiet, with a queue for at least the second half
# An upload that the box has crowded out takes a while to fill the line. So a box that got less than it
# expected stays quiet for this long after its own queue has gone.
_LISTEN_S: Final = 1.2
_CLEAR_S: Final = 3.0  # without a queue, after which the household has finished

_PROBE_GAIN: Final = 1.5
_PROBE_REST_S: Final = 20.0  # after a jam, before the box sends faster again

_TEST_GAIN: Final = 4.0
_SOON_S: Final = 4.0  # until the next test, when one has changed the estimate or could not be made
_RETEST_S: Final = 60.0  # else for a busy box. For others this doubles each time...
_RETEST_MOST_S: Final = 600.0  # ...up to here
_BUSY: Final = 0.25  # of the estimate
_DOUBT_REST_S: Final = (10.0, 80.0)  # after a test has cleared the box; it doubles while doubts go on


class LineSample(NamedTuple):
    """What happened since the last sample."""

    seconds: float
    delivered: float  # bytes that viewers acknowledged
    backlog: float  # bytes that are written, and not acknowledged yet
    is_queued: bool  # whether there is a queue on the box's own line at its end

    @property
    def rate(self) -> float:
        return self.delivered / self.seconds


@dataclass(slots=True)
class LineTest:
    pace: float  # at which the filler is sent
    is_for_doubt: bool  # it is to confirm the estimate, and not to raise it
    full_rates: list[float] = field(default_factory=list)  # of its samples in which the line was full

    @property
    def passes_at(self) -> float:
        return min(_NEARLY * self.pace, limits.LINE_TEST_RATE)

    @property
    def enough(self) -> float:
        """At this rate it may end early. A short test is fooled by a limit that lets a burst through."""
        return self.passes_at if self.is_for_doubt else limits.LINE_TEST_RATE

    def has_filled_line(self, rate: float) -> bool:
        """Whether the box's own line is why only this rate arrived, and not something beyond it.

        A full line loses packets, which makes that rate rough, so the samples are better evidence then.
        """
        return bool(self.full_rates) and rate > max(self.full_rates) / 2


@dataclass(slots=True)
class _Jam:
    found_before: float
    seconds: float = 0.0
    delivered: float = 0.0
    # Since the box has stopped writing, or last delivered much.
    quiet_s: float = 0.0
    quiet_bytes: float = 0.0
    clear_at: float = -math.inf  # when there was last no queue
    listen_s: float = 0.0  # that is left

    @property
    def rate(self) -> float:
        return self.delivered / self.seconds


class LineEstimator:
    def __init__(self, ceiling: float, now: float) -> None:
        self.ceiling = ceiling  # what the box has declared
        self.test: LineTest | None = None  # that is under way
        self._is_auto = ceiling == limits.AUTO_UPLINK
        self._found = _FIRST_GUESS if self._is_auto else math.inf
        self._is_hidden = False  # the limit makes no queue, and what the viewers acknowledge proves nothing
        self._jam: _Jam | None = None
        self._full_line, self._last = FullLine(), LineSample(1.0, 0.0, 0.0, False)
        self._now = self._found_at = now
        self._delivered = 0.0  # since then
        self._yields_until = self._probes_from = self._tests_from = self._doubts_from = -math.inf
        self._retest_s, self._doubt_rest_s = 0.0, _DOUBT_REST_S[0]
        self._told = self._measured()

    @property
    def stated_rate(self) -> float:
        """What the box has declared, or with `--uplink auto` what it has found."""
        return self.line_rate if self._is_auto else self.ceiling

    @property
    def line_rate(self) -> float:
        return self.ceiling if self._found >= _NEARLY * self.ceiling else self._found

    @property
    def rate(self) -> float:
        """What the box can send at present."""
        return 0.0 if self.yields else self.line_rate

    @property
    def pace(self) -> float:
        """How fast it is to write."""
        if self.test is not None:
            return self.test.pace
        return min(self.ceiling, self.rate * _PROBE_GAIN) if self._probes else self.rate

    @property
    def yields(self) -> bool:
        return self._now < self._yields_until

    @property
    def is_jammed(self) -> bool:
        """Whether the box is to stop writing, to see whose the queue is."""
        return self._jam is not None and self._jam.seconds >= _STANDING_S

    @property
    def _probes(self) -> bool:
        return self.rate < self.ceiling and not self._is_hidden and self._now >= self._probes_from

    @property
    def minds_queue(self) -> bool:
        """Whether it needs to know of a queue even while the box sends nothing."""
        return self.yields or self._jam is not None or self.test is not None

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

    @property
    def told(self) -> Measured:
        return self._told

    def news(self) -> Measured | None:
        """What to tell the tracker, if enough has changed since the last time."""
        old, new = self._told, self._measured()
        is_alike = math.isclose(new.uplink or 0, old.uplink or 0, rel_tol=_WORTH_TELLING)
        if is_alike and new.health == old.health:
            return None
        self._told = new
        return new

    # Samples

    def observe(self, sample: LineSample, now: float) -> None:
        self._now, self._delivered = now, self._delivered + sample.delivered
        last, self._last = self._last, sample
        if self.test is not None:
            if last.is_queued and sample.is_queued:
                self.test.full_rates.append(sample.rate)
        elif self._jam is not None and self.is_jammed:
            self._wait_out(self._jam, sample)
        elif not sample.is_queued:
            self._jam = None
            if self._probes and min(last.seconds, sample.seconds) >= _JAM_LOOK_S:
                self._found = max(self._found, min(last.rate, sample.rate))
        elif self.yields:
            self._yields_until = now + _CLEAR_S
        elif self._jam is None:
            self._jam = _Jam(self._found)
        else:
            self._measure(self._jam, sample)

    def _measure(self, jam: _Jam, sample: LineSample) -> None:
        jam.seconds += sample.seconds
        jam.delivered += sample.delivered
        # A box that had little to send learns nothing from having delivered little.
        is_held_up = sample.backlog > _HELD_UP_S * sample.rate
        if is_held_up:
            self._full_line.add(sample.rate, self._now)
        if self.is_jammed and is_held_up:
            jam.listen_s = _LISTEN_S if jam.rate < _NEARLY * self.line_rate else 0.0
            self._find_by_queue()

    def _find_by_queue(self) -> None:
        rate = self._full_line.corrected(self.line_rate)
        if rate < _NEARLY * self.line_rate or not self._is_hidden:
            self._find(rate, _RETEST_S, is_hidden=False)
        self._probes_from = self._now + _PROBE_REST_S

    def _wait_out(self, jam: _Jam, sample: LineSample) -> None:
        jam.quiet_s += sample.seconds
        jam.quiet_bytes += sample.delivered
        if jam.clear_at > -math.inf:
            jam.listen_s -= sample.seconds
        if not sample.is_queued:
            jam.clear_at = self._now
        if not sample.is_queued and jam.listen_s <= 0:
            self._jam = None
        elif jam.quiet_bytes > _QUIET * jam.rate * _HOUSEHOLD_S:
            jam.quiet_s = jam.quiet_bytes = 0.0
        elif jam.quiet_s >= _HOUSEHOLD_S and self._now - jam.clear_at >= _HOUSEHOLD_S / 2:
            self._found, self._jam, self._yields_until = jam.found_before, None, self._now + _CLEAR_S
            self._full_line.forget()

    def _find(self, rate: float, retest_s: float, is_hidden: bool) -> None:
        self._found = math.inf if rate >= _NEARLY * self.ceiling else max(rate, limits.KIB)
        self._is_hidden, self._retest_s = is_hidden, retest_s
        self._found_at, self._delivered = self._now, 0.0

    # Tests

    def begin_test(self, has_doubts: bool) -> LineTest | None:
        """If one is due. A box `has_doubts` when many of its viewers are slow."""
        if self.minds_queue or self._now < self._tests_from:
            return None
        if self._is_due_to_rise():
            self.test = LineTest(min(self.ceiling, _TEST_GAIN * self.rate), is_for_doubt=False)
        elif has_doubts and self._now >= self._doubts_from:
            self.test = LineTest(self.rate, is_for_doubt=True)
        return self.test

    def _is_due_to_rise(self) -> bool:
        since_s = self._now - self._found_at
        is_busy = self._delivered > _BUSY * self.rate * since_s
        wait_s = min(self._retest_s, _RETEST_S) if is_busy else self._retest_s
        return self.rate < self.ceiling and since_s >= wait_s

    def end_test(self, rate: float | None, now: float) -> None:
        """`rate` is what reached the tracker and the viewers, or None if the test could not be made."""
        test, self.test, self._now = self.test, None, now
        assert test is not None
        if rate is None:
            self._tests_from = now + _SOON_S
            return
        if test.is_for_doubt:
            self._rest_from_doubts()
        if rate >= test.passes_at:
            if not test.is_for_doubt:
                rate = max(rate, self._found)
                self._find(rate, self._retest_after(rate), is_hidden=False)
        elif test.has_filled_line(rate):
            for full_rate in test.full_rates:
                self._full_line.add(full_rate, now)
            rate = self._full_line.corrected(self.line_rate)
            self._find(rate, self._retest_after(rate), is_hidden=False)
            self._probes_from = now + _PROBE_REST_S
        else:
            self._find(rate, self._retest_after(rate), is_hidden=True)
            self._doubts_from = -math.inf

    def _retest_after(self, rate: float) -> float:
        if not math.isclose(rate, self.rate, rel_tol=1 - _NEARLY):
            return _SOON_S
        return min(max(_RETEST_S, 2 * self._retest_s), _RETEST_MOST_S)

    def _rest_from_doubts(self) -> None:
        least_s, most_s = _DOUBT_REST_S
        goes_on = self._now < self._doubts_from + self._doubt_rest_s
        self._doubt_rest_s = min(2 * self._doubt_rest_s, most_s) if goes_on else least_s
        self._doubts_from = self._now + self._doubt_rest_s
