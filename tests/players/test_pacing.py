"""How a box shares its line among its responses, in virtual time."""

import asyncio
import selectors
from itertools import pairwise

import pytest

from box_agent.pace import Pace
from box_agent.streams import ActiveStream
from box_agent.uplink import FIRST, Uplink, Write
from boxfleet_wire import limits

RATE = 1e6  # of a stream
SLOW_RATE = 2 * limits.LEAST_WRITE_BYTES  # at which a write plays for half a second


class Hurried(selectors.DefaultSelector):
    """Its loop's time jumps to the next timer."""

    now = 1000.0

    def select(self, timeout=None):
        self.now += timeout or 0
        return []


class Line:
    def __init__(self, streams, rate=RATE):
        self._selector = Hurried()
        self.loop = asyncio.SelectorEventLoop(self._selector)
        self.loop.time = lambda: self._selector.now
        self.uplink, self.writes, self._rate = Uplink(streams * rate, self.loop.time), {}, rate

    async def respond(
        self, name, size=1e12, after_s=0, header=None, varies=False, is_segment=False, urgent=False, read_s=0
    ):
        await asyncio.sleep(after_s)
        active, writes = ActiveStream(None, 1, self.loop.time()), self.writes.setdefault(name, [])
        pace = Pace(self.uplink, header, self._rate, 65536, varies)
        if is_segment:
            pace.as_segment(size, urgent)
        while len(writes) * pace.write_bytes < size:
            if await pace.take_turn(active, pace.write_bytes):
                writes.append(self.loop.time() - 1000)
                await asyncio.sleep(read_s)

    def run(self, seconds, *responses):
        """Gives the seconds of play that each has sent."""
        tasks = list(map(self.loop.create_task, responses))
        self.loop.run_until_complete(asyncio.sleep(seconds))
        for task in tasks:
            task.cancel()
        self.loop.run_until_complete(asyncio.wait(tasks))
        self.loop.close()
        return [len(writes) / 10 for writes in self.writes.values()]


def played(streams, seconds, **how):
    line = Line(4)
    return line.run(seconds, *(line.respond(name, **how) for name in range(streams)))


def test_idle_uplink_is_lent_to_a_start_but_the_box_keeps_to_its_total():
    assert played(1, 5) == [pytest.approx(4 * 5, rel=0.02)]
    assert played(1, 100) == [pytest.approx(100 + limits.LEND_S, rel=0.02)]
    assert sum(played(3, 20)) == pytest.approx(4 * 20, rel=0.02)
    assert played(4, 20) == [pytest.approx(20, rel=0.02)] * 4


def test_a_stream_at_its_titles_mean_rate_can_follow_a_long_peak_on_idle_uplink():
    assert played(1, 100, varies=True) == [pytest.approx(2 * 100 + limits.LEND_S, rel=0.02)]
    assert sum(played(3, 100, varies=True)) == pytest.approx(4 * 100, rel=0.02)


def test_segments_leave_one_after_another_at_the_lines_full_rate():
    line = Line(4)
    line.run(9, *(line.respond(at, 4 * RATE, at / 10, is_segment=True) for at in range(3)))
    spans = [(writes[0], writes[-1]) for writes in line.writes.values()]
    assert spans == [pytest.approx((at, at + 1), abs=0.06) for at in range(3)]


def test_a_segment_does_not_begin_while_the_one_before_reads_from_its_disk():
    line = Line(4)
    line.run(9, *(line.respond(at, 4 * RATE, at / 10, is_segment=True, read_s=0.04) for at in range(2)))
    assert line.writes[0][-1] <= line.writes[1][0] < line.writes[0][-1] + 0.05


def test_a_player_that_is_short_of_buffer_goes_next_but_cuts_into_no_segment():
    line = Line(4)
    line.run(9, *(line.respond(at, 4 * RATE, at / 10, is_segment=True, urgent=at == 2) for at in range(3)))
    assert [writes[0] for writes in line.writes.values()] == pytest.approx([0, 2, 1], abs=0.06)


def test_a_segment_goes_before_what_is_lent_and_after_what_is_due():
    line = Line(4)
    line.run(10, line.respond("file"), line.respond("segment", 6 * RATE, 2, is_segment=True))
    began, *_, ended = line.writes["segment"]
    assert (began, ended) == pytest.approx((2, 3.9), abs=0.1)
    assert sum(began < at < ended for at in line.writes["file"]) == pytest.approx(17, abs=3)


@pytest.mark.parametrize("urgent", [False, True])
def test_a_hurried_segment_holds_up_no_reader_that_is_kept_to_its_rate(urgent):
    line = Line(4)
    readers = [line.respond(name, header="inf 0") for name in range(3)]
    line.run(12, *readers, line.respond("segment", 8 * RATE, 1, is_segment=True, urgent=urgent))
    for name in range(3):
        assert max(at - number / 10 for number, at in enumerate(line.writes[name])) < 0.1
    assert line.writes["segment"][-1] == pytest.approx(1 + 8, abs=0.2)


@pytest.mark.parametrize("long_s", [8, 12, 30])
def test_a_long_response_in_a_hurry_makes_no_segment_more_than_three_seconds_late(long_s):
    line, times = Line(2), range(1, 40, 4)
    segments = [line.respond(at, 4 * RATE, at, is_segment=True) for at in times]
    line.run(60, line.respond("long", long_s * RATE, is_segment=True, urgent=True), *segments)
    assert max(line.writes[at][-1] - (at + 4) for at in times) < 3
    assert line.writes["long"][-1] < long_s


def test_no_response_is_silent_for_long_behind_long_segments():
    line = Line(4)
    line.run(30, *(line.respond(at, 20 * RATE, is_segment=True) for at in range(4)))
    for writes in line.writes.values():
        assert writes[0] < limits.FIRST_TURN_S + 0.2
        assert max(after - before for before, after in pairwise(writes)) < limits.TURN_S + 0.2
        assert writes[-1] < 20.1


def test_a_reader_at_its_own_pace_makes_up_for_a_hold():
    line = Line(4)
    line.loop.call_later(2, line.uplink.follow, 4 * RATE, True)
    line.loop.call_later(3.4, line.uplink.follow, 4 * RATE, False)
    assert line.run(10, line.respond("paced", header="inf 0")) == [pytest.approx(10, abs=0.3)]
    assert not any(2.01 < at < 3.39 for at in line.writes["paced"])


def test_slow_streams_on_a_full_line_do_not_wait_for_each_others_writes():
    line = Line(4, SLOW_RATE)
    line.run(9.9, *(line.respond(name, header="inf 0") for name in range(4)))
    assert list(line.writes.values()) == [pytest.approx([at / 2 for at in range(20)], abs=0.01)] * 4


def test_slow_streams_keep_to_the_lines_total():
    line = Line(4, SLOW_RATE)
    line.run(100, *(line.respond(name, header="inf 0") for name in range(8)))
    assert sum(map(len, line.writes.values())) == pytest.approx(4 * 2 * 100, rel=0.02)


def test_a_slow_stream_leaves_the_line_empty_while_it_is_timed():
    line = Line(4, SLOW_RATE)

    async def echo():
        await line.uplink.turn(Write(FIRST, round(0.1 * line.uplink.rate)))

    line.run(1, echo(), line.respond("slow", after_s=0.01, header="inf 0"))
    assert line.writes["slow"][0] == pytest.approx(0.1, abs=0.015)
