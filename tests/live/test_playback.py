"""The playhead, what a viewing counts, and how an adaptive player chooses. Time is passed in."""

import math

import pytest

from boxfleet.results.quality import measures_of
from client.load.adaptation import Adaptation
from client.load.playback import Playback
from client.load.playhead import Playhead
from client.load.schedule import Scoreboard, Stretch

VIDEO, SOUND = False, True


def segment(number, rendition=0, audio=False, seconds=4):
    return Stretch(rendition, 0, audio, 0, 1, number * seconds, seconds)


def watch(arrivals, opens=0.0, begins=0.0):
    """Arrivals are (time, box, rendition), of 4 s segments with 1,000 bytes for each step of the ladder."""
    board = Scoreboard(0, opens, 100, buffer_s=10)
    playback = Playback(board, begins, [VIDEO], title_s=600)
    for number, (time, box, rendition) in enumerate(arrivals):
        playback.arrived(segment(number, rendition), 1000 * (rendition + 1), box, time)
    playback.end(VIDEO, arrivals[-1][0])
    return board.tally


def test_the_playhead_stops_when_the_buffer_is_empty_and_does_not_make_up_the_time():
    playhead = Playhead(10, [VIDEO], needs_s=2)
    assert (playhead.extend(VIDEO, 1, 10.5), playhead.position(10.9)) == (None, 0)
    assert playhead.extend(VIDEO, 2, 11) == 1
    assert [playhead.position(now) for now in (12, 13, 20)] == [1, 2, 2]
    assert (playhead.extend(VIDEO, 3, 20), playhead.position(20.5)) == (None, 2)
    assert playhead.extend(VIDEO, 4, 21) == 8
    assert (playhead.position(22), playhead.turn_of(4), playhead.extend(VIDEO, 8, 23)) == (3, 23, None)


def test_it_needs_both_picture_and_sound_and_plays_a_short_end():
    playhead = Playhead(0, [VIDEO, SOUND], needs_s=2)
    assert [playhead.extend(VIDEO, math.inf, 1), playhead.extend(SOUND, 4, 3)] == [None, 3]
    assert [playhead.extend(SOUND, 4.5, 9), playhead.extend(SOUND, math.inf, 9)] == [None, 2]


def test_a_stall_counts_against_the_box_that_ended_it():
    tally = watch([(1, "a", 0), (2, "a", 0), (13, "b", 2), (14, "", 2)])
    assert measures_of(tally.quality) == {
        "rebuffering": 4 / 20,
        "stalled_viewings": 1,
        "start_delay_s": 1,
        "mean_bit_s": 8 * 8000 / 16,
        "switches_per_minute": 60 / 16,
    }
    boxes = {box: measures_of(quality) for box, quality in tally.by_box.items()}
    found = {box: (each["rebuffering"], each["stalled_viewings"]) for box, each in boxes.items()}
    assert (found, tally.stalls) == ({"a": (0, 0), "b": (0.5, 1)}, 1)


def test_a_wait_of_a_frame_is_stalled_time_but_no_stall():
    tally = watch([(1, "a", 0), (5.04, "a", 0)])
    assert (tally.quality.stalled_s, tally.quality.stalled_viewings) == (pytest.approx(0.04), 0)


def test_the_warm_up_is_left_out():
    quality = watch([(1, "a", 0), (12, "a", 0)], opens=9).quality
    assert (quality.stalled_s, quality.played_s, quality.viewings, quality.stalled_viewings) == (3, 4, 0, 0)


def test_a_viewer_who_gives_up_has_stalled_until_then_and_one_who_paused_has_not():
    board = Scoreboard(0, 0, 100, buffer_s=10)
    playback = Playback(board, 0, [VIDEO], title_s=600)
    playback.arrived(segment(0), 1, "", 1)
    playback.skip_to(VIDEO, 40, 1)
    playback.arrived(segment(10), 1, "", 35)
    assert playback.stalls == 0
    playback.end(VIDEO, 50)
    assert (board.tally.quality.stalled_s, board.tally.quality.played_s) == (5, 8)


@pytest.mark.parametrize(("buffer_s", "asks_at"), [(2, 35), (10, 31), (30, 11)])
def test_a_player_asks_when_its_buffer_has_room(buffer_s, asks_at):
    playback = Playback(Scoreboard(0, 0, 100, buffer_s), 0, [VIDEO], title_s=600)
    for number in range(10):
        playback.arrived(segment(number), 1, "", 1)
    assert playback.pause_s(segment(10), 1) == asks_at - 1
    assert playback.pause_s(segment(10), asks_at) == 0


def test_the_origins_bytes_are_spread_over_the_steps_in_which_they_were_sent():
    board = Scoreboard(0, 10, 20, 2, steps=5)
    for size, begins, until in [(400, 9, 13), (50, 19, 19), (999, 25, 26), (999, 3, 3)]:
        board.count_origin(size, begins, until)
    assert board.tally.origin_bit_s == {0: 800, 1: 400, 4: 200}


@pytest.mark.parametrize(
    ("current", "throughput", "most", "chosen"),
    [
        (0, 280, 2, 0),
        (0, 290, 2, 1),
        (0, 580, 2, 2),
        (2, 425, 2, 2),
        (2, 415, 2, 1),
        (2, 50, 2, 0),
        (0, 999, 1, 1),
    ],
)
def test_it_goes_up_at_70_percent_stays_at_95_and_keeps_to_its_screen(current, throughput, most, chosen):
    adaptation = Adaptation([100, 200, 400], current)
    assert adaptation.choose(2) == current
    adaptation.downloaded(throughput, 1)
    assert adaptation.choose(most) == chosen


@pytest.mark.parametrize("speedup", [1, 10])
def test_it_falls_with_the_quick_average_and_rises_with_the_slow_one(speedup):
    def after(first, then, seconds):
        adaptation = Adaptation([rate * speedup for rate in range(1000)], 999, speedup)
        adaptation.downloaded(first * 1000, 1000 / speedup)
        adaptation.downloaded(then * seconds, seconds / speedup)
        return adaptation.choose(999)

    assert after(801, 0, 3) == after(0, 801, 9) == 380  # 0.95 of a half
