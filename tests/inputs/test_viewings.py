"""Made-up viewings of ladders follow their settings, and fall into chunks without a byte lost."""

import re

import numpy as np
import pytest

from boxfleet import InputError, Scenario
from boxfleet.ladders import Ladder, Ladders
from boxfleet.workload.prepare import prepare
from boxfleet.workload.reads import ChunkTable, reads_of
from boxfleet.workload.real_titles import RealTitle

LADDER = Scenario(
    boxes=50,
    uplink="16Mbit",
    titles=30,
    duration="10m",
    length=30,
    load=0.7,
    renditions=[{"rate": "4Mbit", "share": 0.75}, {"rate": "0.8Mbit", "share": 0.25}],
    retention=[[0, 1], [0.1, 0.5], [1, 0.2]],
    switching=0.5,
)


def test_load_is_the_bits_watched_over_the_uplink():
    prepared = prepare(LADDER)
    watched = reads_of(prepared).sizes(prepared.ladders).sum()
    assert watched / prepared.workload.span / (50 * 2e6) == pytest.approx(0.7, rel=0.02)
    assert prepared.sizes.tolist() == [600 * 600_000] * 30


def test_viewers_leave_as_the_retention_says():
    holds = prepare(LADDER).workload.holds / 600
    staying = [(holds > position).mean() for position in (0.05, 0.1, 0.55, 0.999)]
    assert staying == pytest.approx([0.75, 0.5, 0.35, 0.2], abs=0.015)


def test_viewers_draw_renditions_by_share_and_switch_between_segments():
    prepared = prepare(LADDER)
    stretches, holds = prepared.workload.stretches, prepared.workload.holds
    seconds = np.bincount(stretches.renditions, stretches.stops - stretches.starts)
    assert seconds / holds.sum() == pytest.approx([0.25, 0.75], abs=0.015)
    # A new draw gives another rendition 2 x 0.25 x 0.75 of the time.
    assert (len(stretches) - len(holds)) / (holds.sum() / 60) == pytest.approx(0.5 * 0.375, rel=0.06)
    assert not (stretches.starts % 3.75).any()


@pytest.mark.parametrize(("chunk", "count", "longest_s"), [(None, 20, 30), ("70s", 9, 70), ("1h", 1, 600)])
def test_chunks_hold_all_that_is_read_and_follow_each_other_exactly(chunk, count, longest_s):
    prepared = prepare(LADDER.replace(length=3, chunk=chunk))
    chunks, whole = ChunkTable(prepared), reads_of(prepared)
    reads, asked = chunks.split(whole, np.inf)
    assert (len(chunks), (chunks.stops - chunks.starts).max()) == (60 * count, pytest.approx(longest_s))
    assert reads.sizes(prepared.ladders).sum() == pytest.approx(whole.sizes(prepared.ladders).sum())
    assert ((chunks.starts[asked] <= reads.starts) & (reads.starts < reads.stops)).all()
    assert (reads.stops <= chunks.stops[asked]).all()
    going_on = np.diff(reads.viewings) == 0
    assert (reads.ends[:-1] == reads.times[1:])[going_on].all()


def test_retention_alone_means_single_files_left_early():
    prepared = prepare(Scenario(retention=[[0, 1], [1, 0]], length=200))
    assert prepared.workload.stretches is None
    assert prepared.workload.holds.mean() == pytest.approx(1, rel=0.02)
    assert prepared.workload.holds.sum() / 400 / 64 == pytest.approx(0.8, rel=0.02)


def test_real_ladders_keep_their_lengths_and_their_audio():
    titles = [
        RealTitle("show", 1, 100, Ladder([1e5, 2e5, 5e5], [1e4, 2e4], 2)),
        RealTitle("film.mp4", 9_000_000, 300),
    ]
    prepared = prepare(LADDER.replace(duration=None, length=5), titles=titles)
    stretches, viewed = prepared.workload.stretches, prepared.workload.titles
    assert (prepared.durations.tolist(), prepared.ladders[1].video) == ([100, 300], (30_000,))
    of_show = viewed[stretches.viewings] == 0
    seconds = np.bincount(stretches.renditions[of_show], (stretches.stops - stretches.starts)[of_show])
    assert seconds / prepared.workload.holds[viewed == 0].sum() == pytest.approx([0.25, 0, 0.75, 1], abs=0.03)
    assert not stretches.renditions[~of_show].any()


def test_like_renditions_of_different_ladders_are_of_one_kind():
    ladders = Ladders.of([Ladder([10, 40], [1], 2), Ladder([10, 20, 40], [], 2), Ladder([19], [], 2)])
    assert ladders.kinds.tolist() == [0, 2, 3, 0, 1, 2, 1]
    assert ladders.top_rates.tolist() == [41, 40, 19]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"uplink": "1Mbit"}, "--uplink 1 Mbit/s is below the lowest bit rate of any title, 3 Mbit/s"),
        (LADDER.to_dict() | {"storage": "1MB"}, "no chunk fits in a box"),
        (LADDER.to_dict() | {"chunk": "1ms", "length": 1e4}, "raise --chunk"),
    ],
)
def test_a_fleet_that_cannot_play_the_titles_is_refused(settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        prepare(Scenario(**settings))
