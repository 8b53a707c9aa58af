"""What a box concludes about its line, from made-up evidence."""

import math

import pytest

from box_agent.line.direction import Direction
from box_agent.line.doubts import Doubts
from box_agent.line.estimator import LineEstimator
from box_agent.line.sample import LineSample
from boxfleet_wire import limits
from boxfleet_wire.protocol.messages import Measured, Stamped

DECLARED = 375_000


class Home:
    """A busy box on a line with a queue. A `proxy` takes all that is written, and passes on only so much."""

    def __init__(self, declared=DECLARED, line=DECLARED):
        self.estimator, self.line, self.now = LineEstimator(declared, 0), line, 0
        self.proxy, self.household, self.has_doubts, self.is_busy = math.inf, False, False, True
        self.backlog, self.tests, self.told = 0, 0, []

    def run(self, seconds):
        estimator, until = self.estimator, self.now + seconds
        while self.now < until:
            self.now += (step_s := estimator.next_sample_s(1))
            self.backlog += step_s * estimator.pace * (self.is_busy and not estimator.is_jammed)
            delivered = min(self.backlog, step_s * self.line / (1 + self.household))
            self.backlog -= delivered
            is_queued = self.household or self.backlog > 0
            estimator.observe(LineSample(step_s, delivered, self.backlog, is_queued), self.now)
            if test := estimator.begin_test(self.has_doubts):
                self.tests += 1
                for _ in range(5):
                    self.now += 0.3
                    sample = LineSample(0.3, 0.3 * min(test.pace, self.line), 0, self.line < test.pace)
                    estimator.observe(sample, self.now)
                estimator.end_test(min(test.pace, self.line, self.proxy), self.now)
            if news := estimator.news():
                self.told.append(news)
        return estimator.told


def test_a_line_that_is_as_declared_is_left_alone():
    home = Home()
    home.run(600)
    assert (home.told, home.tests) == ([], 0)


def test_a_full_line_that_also_carries_what_slow_viewers_drop_is_not_a_slow_one():
    estimator, now = LineEstimator(DECLARED, 0), 0
    for shares in (0.7, 0.6, 0.8, 0.7), (0.8, 0.97, 0.6, 0.7), (0.6, 0.8, 0.7, 0.8):
        for share in (1, *shares, *[None] * 7):
            estimator.observe(
                LineSample(0.25, 0.25 * DECLARED * (share or 0), DECLARED, bool(share)), now := now + 0.25
            )
    assert estimator.rate == DECLARED


@pytest.mark.parametrize("share", [0.02, 0.3, 0.7])
def test_a_fall_is_found_in_seconds_and_a_recovery_within_two_minutes(share):
    home = Home(line=share * DECLARED)
    assert home.run(5 if share < 0.5 else 12) == Measured(pytest.approx(home.line, rel=0.02), "slow_line")
    home.run(300)
    assert len(home.told) == 1
    home.line = DECLARED
    assert home.run(120) == Measured()


def test_the_declared_rate_stays_the_ceiling():
    home = Home(line=DECLARED / 2)
    home.run(10)
    home.line = 10 * DECLARED
    home.run(120)
    assert home.estimator.pace == home.estimator.rate == DECLARED


@pytest.mark.parametrize("line", [40_000, 2_500_000, 120_000_000])
def test_auto_finds_the_line_without_any_viewer(line):
    home = Home(limits.AUTO_UPLINK, line)
    home.is_busy = False
    assert home.run(45) == Measured(pytest.approx(line, rel=0.05), "ok")
    before = home.tests
    home.run(3600)
    assert home.tests - before < 12


def test_a_box_yields_to_its_household_and_then_has_its_line_back():
    home = Home()
    home.run(5)
    home.household = True
    assert home.run(7) == Measured(0, "household") == home.run(100)
    assert home.estimator.pace < 0.2 * DECLARED
    home.household = False
    assert home.run(4) == Measured()


def test_a_box_waits_for_an_upload_that_it_has_crowded_out_to_fill_the_line():
    estimator = LineEstimator(DECLARED, 0)
    crowding = [LineSample(0.25, 0.2 * DECLARED, DECLARED, True)] * 5
    silence = [LineSample(0.25, 0, 0, is_queued) for is_queued in (False, False, False, True, True, True)]
    for step, sample in enumerate(crowding + silence):
        estimator.observe(sample, step / 4)
    assert estimator.news() == Measured(0, "household")


def test_slow_viewers_only_have_the_box_tested_and_ever_less_often():
    home = Home()
    home.has_doubts = True
    home.run(600)
    assert home.told == []
    assert 5 < home.tests < 15


def test_behind_a_proxy_only_a_test_raises_the_estimate():
    home = Home()
    home.proxy, home.has_doubts = 100_000, True
    assert home.run(3) == Measured(100_000, "slow_path")
    home.has_doubts = False
    home.run(300)
    assert len(home.told) == 1
    home.proxy = math.inf
    assert home.run(120) == Measured()


def test_a_test_that_could_not_be_made_changes_nothing():
    estimator = LineEstimator(DECLARED, 0)
    assert estimator.begin_test(has_doubts=True)
    estimator.end_test(None, 1)
    assert (estimator.rate, estimator.begin_test(has_doubts=True)) == (DECLARED, None)


def test_a_queue_says_nothing_of_a_box_that_delivers_all_it_has():
    estimator = LineEstimator(DECLARED, 0)
    for step in range(1, 8):
        estimator.observe(LineSample(0.2, 4000, 1000, is_queued=True), step / 5)
    assert estimator.is_jammed
    estimator.observe(LineSample(0.2, 0, 0, is_queued=False), 2)
    assert estimator.news() is None


def test_doubts_need_a_good_share_of_the_viewers():
    doubts = Doubts()
    for stream in range(7):
        doubts.asked(stream, 4, now=0)
    for stream in range(4):
        doubts.asked(stream, 4, now=4)
    doubts.dropped(4)
    assert not doubts.review([], [], now=6)
    assert doubts.review([], [0], now=7)
    doubts.clear()
    assert not doubts.review([], [], now=20)


def test_a_queue_on_the_way_down_is_not_the_uplinks():
    times, sent = iter(range(100)), []
    direction = Direction(lambda: next(times), sent.append)

    def answer(took_s):
        direction.hear(Stamped(sent[-1].sent, sent[-1].sent + took_s - 5000))

    direction.learn()
    answer(0.020)
    assert direction.may_be_up(0.005)
    answer(0.021)
    assert not direction.may_be_up(0.005)
    answer(0.080)
    assert direction.may_be_up(0.005)
