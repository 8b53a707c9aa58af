"""The simulator on chunks: what it asks of the core, and what it counts."""

import dataclasses

import numpy as np
import pytest

from boxfleet import InputError, Result, Scenario, plan, simulate
from boxfleet.ladders import Stretches
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import FaultEvent, prepare
from boxfleet.workload.requests import Workload
from tests.core.fleets import core_with
from tracker.policy import Copy, Placement

# Titles of five chunks, each of five segments of 4 s, at 1,000 and 4,000 bytes a second.
TINY = Scenario(
    boxes=2,
    uplink="8kB/s",
    titles=2,
    duration=100,
    chunk=20,
    length=50,
    renditions=[{"rate": "1kB/s", "share": 0.5}, {"rate": "4kB/s", "share": 0.5}],
)
FLEET = TINY.replace(
    boxes=12,
    uplink="16kB/s",
    titles=60,
    storage="400kB",
    length=12,
    retention=[[0, 1], [1, 0.2]],
    switching=0.5,
)


class PullToFirstBox(Placement):
    knows_chunks = True

    def pull(self, part, box, now):
        return (
            Copy(0, part) if part not in self.fleet.holdings(0) and self.fleet.free_slots(0) >= 4000 else None
        )


def play(viewings, faults=(), scenario=TINY, placement=PullToFirstBox):
    """Each viewing is of the first title: its time, and then stretches of (rendition, from, to)."""
    rows, holds = [], []
    for number, (_, *stretches) in enumerate(viewings):
        delay = 0
        for rendition, start, stop in stretches:
            rows.append((number, rendition, start, stop, delay))
            delay += stop - start
        holds.append(delay)
    columns = np.array(rows, float).T
    stretches = Stretches(*columns[:2].astype(np.int64), *columns[2:])
    times = np.array([viewing[0] for viewing in viewings], float)
    workload = Workload(times, np.zeros(len(times), np.int64), np.array(holds, float), None, 1000, stretches)
    events = [FaultEvent(*fault) for fault in faults]
    prepared = dataclasses.replace(prepare(scenario), workload=workload, warmup_s=0, faults=events)
    run = Run(prepared, placement and (lambda: core_with(placement)))
    run.play(1000)
    run.core.check()
    return run.tally()


def test_a_pull_costs_the_segments_watched_and_later_viewers_pay_for_the_rest():
    first = (0, (1, 0, 26))
    alone = play([first])
    assert (alone.viewings, alone.pulled, alone.viewer_bytes, alone.origin_fill_bytes) == (
        1,
        2,
        112_000,
        112_000,
    )
    both = play([first, (100, (1, 0, 40)), (200, (1, 0, 40))])
    assert (both.pulled, both.served, both.origin_fill_bytes) == (2, 4, 160_000)


def test_bytes_are_counted_by_rendition_and_position_across_switches_and_seeks():
    tally = play([(0, (0, 0, 8), (1, 8, 20), (1, 88, 100)), (100, (1, 0, 20))])
    assert tally.watched.renditions == {0: 8000, 1: 176_000}
    assert tally.from_origin.renditions == {0: 8000, 1: 128_000}
    assert tally.from_origin.positions == {0: 48_000, 1: 40_000, 8: 8000, 9: 40_000}


def test_a_single_file_is_fetched_a_little_past_where_its_viewer_leaves():
    files = TINY.replace(renditions=(), chunk=None, title_size=400_000)
    assert play([(0, (0, 0, 10))], scenario=files).origin_fill_bytes == 14 * 4000
    assert play([(0, (0, 0, 10)), (50, (0, 0, 99))], scenario=files).origin_fill_bytes == 400_000


@pytest.mark.parametrize(
    "fault", [[(50, "kill", 0), (60, "start", 0)], [(50, "kill-tracker", -1), (60, "start-tracker", -1)]]
)
def test_a_partial_copy_outlives_a_restart_and_stays_partial(fault):
    tally = play([(0, (1, 0, 8)), (100, (1, 0, 20))], fault)
    assert (tally.pulled, tally.served, tally.origin_fill_bytes) == (1, 1, 80_000)


def test_a_killed_box_has_fetched_only_what_was_read_and_the_origin_sends_the_rest():
    tally = play([(0, (1, 0, 20))], [(5, "kill", 0)])
    assert (tally.interrupted, tally.origin_fill_bytes, tally.origin_stream_bytes) == (1, 20_000, 60_000)


class RelayToSecondBox(PullToFirstBox):
    def relay(self, part, box, now):
        return Copy(1, part, source=0) if self.fleet.stream_count(part) == 1 else None


def test_a_relay_costs_the_origin_nothing_until_its_feed_is_lost():
    viewings = [(0, (1, 0, 8)), (1, (1, 0, 20))]
    tally = play(viewings, placement=RelayToSecondBox)
    assert (tally.origin_fill_bytes, tally.box_fill_bytes) == (80_000, 80_000)
    cut_off = play(viewings, [(11, "kill", 0)], placement=RelayToSecondBox)
    assert (cut_off.origin_fill_bytes, cut_off.box_fill_bytes, cut_off.interrupted) == (80_000, 40_000, 0)


def test_policies_that_know_no_chunks_get_whole_ladders_and_slots_of_the_top_rate():
    viewings = [(0, (0, 0, 8)), (1, (0, 0, 8)), (2, (0, 0, 8))]
    tally = play(
        viewings, scenario=TINY.replace(boxes=1, placement="lru", admission="heuristic"), placement=None
    )
    assert (tally.pulled, tally.served, tally.rejected) == (1, 1, 1)
    assert tally.from_origin.renditions == {0: 108_000, 1: 400_000}
    with pytest.raises(InputError, match="--uplink 16 kbit/s is less than one slot of 32 kbit/s"):
        simulate(TINY, uplink="2kB/s", placement="lru", admission="heuristic")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"placement": "lru", "storage": 2, "segments": 2, "churn": {"rate": 0.2}},
        {"mode": "p2p", "flash_crowds": [{"at": 6, "length": 1, "load": 0.3}]},
        {
            "slots": 5,
            "churn": {"rate": 0.2},
            "faults": [{"kind": "restart-tracker", "at": 7, "down_for": 0.1}],
        },
    ],
)
def test_the_breakdowns_add_up_and_no_run_beats_the_floor(settings):
    result = simulate(FLEET, **settings)
    sent = result.bytes["origin_streams"] + result.bytes["origin_fills"]
    for entries in (result.by_rendition, result.by_position):
        assert sum(entry["origin_bytes"] for entry in entries) == pytest.approx(sent, rel=1e-5)
        assert sum(entry["watched_bytes"] for entry in entries) == pytest.approx(
            result.bytes["viewers"], rel=1e-5
        )
    assert 0.1 < result.origin_floor < result.origin_load
    assert Result.from_dict(result.to_dict()) == result


def test_a_plan_for_a_ladder_gives_the_least_fleet_that_the_bounds_allow():
    found = plan(FLEET, offload=0.7, simulate=False)
    assert found.load == pytest.approx(0.8)
    size = found.storage.at_least
    above, below = (plan(FLEET, storage=f"{each}B").bounds["offload"] for each in (size, size - 25_000))
    assert below < 0.7 <= above
    assert plan(FLEET, load=2).bounds["origin_uplink"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("other_box", "unsent"),
    [({"uplink": "6Mbit"}, 1), ({"uplink": "30Mbit"}, 0), ({"slots": 2}, 0)],
)
def test_a_note_counts_the_titles_that_no_box_can_send(tmp_path, other_box, unsent):
    rows = [f"t{mbit},10,{mbit * 125_000 * 100},100" for mbit in (2, 5, 30)]
    (tmp_path / "views.csv").write_text("\n".join(["title,views,size,duration", *rows]))
    scenario = Scenario(popularity=str(tmp_path / "views.csv"), placement="uniform", length=50)
    cut = "These policies know no chunks or rates, so each uplink is cut into slots of"

    groups = [{"count": 2, "uplink": "20Mbit"}, {"count": 1, **other_box}]
    notes = simulate(scenario, box_groups=groups).notes
    assert f"{cut} the highest bit rate that it can send." in notes
    assert f"A box stores no title faster than its uplink. Titles that no box can send: {unsent}." in notes

    notes = simulate(scenario, boxes=3, uplink="30Mbit").notes
    assert f"{cut} 30 Mbit/s." in notes
    assert not any("no box can send" in note for note in notes)
