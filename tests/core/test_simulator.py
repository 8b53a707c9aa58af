import dataclasses

import numpy as np
import pytest

from boxfleet import Scenario, simulate
from boxfleet.simulator import simulate_run
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import FaultEvent, prepare
from boxfleet.workload.requests import Workload
from tests.core.fleets import core_with
from tracker.policy import Copy, Placement

SMALL = Scenario(boxes=40, titles=100, storage=5, length=20, warmup=0.25)


def scripted(requests, faults=(), warmup_s=0.0, **settings):
    """Requests are (time, title, seconds watched). Titles have 1,024 bytes and play for a second."""
    scenario = Scenario(
        **{"boxes": 1, "slots": 1, "titles": 4, "title_size": 1024, "duration": 1, **settings}
    )
    times, titles, holds = np.array(requests, dtype=float).T
    workload = Workload(times, titles.astype(np.int64), holds, None, 10.0)
    events = [FaultEvent(*fault) for fault in faults]
    return dataclasses.replace(prepare(scenario), workload=workload, warmup_s=warmup_s, faults=events)


def test_a_pull_costs_the_whole_title_and_a_rejection_what_was_watched():
    tally = simulate_run(scripted([(0, 0, 0.5), (0.1, 1, 0.25), (0.5, 0, 1)], placement="lru"))
    assert (tally.pulled, tally.rejections, tally.served) == (1, {"no_copy": 1}, 1)
    assert (tally.origin_fill_bytes, tally.origin_stream_bytes, tally.viewer_bytes) == (1024, 256, 1792)
    assert (tally.slot_seconds, tally.title_requests, tally.title_losses) == (1.5, {0: 2, 1: 1}, {0: 1, 1: 1})


def test_the_warm_up_and_the_preload_are_counted_apart():
    tally = simulate_run(scripted([(0, 0, 2), (1.5, 1, 1), (3, 1, 1)], warmup_s=1, placement="uniform"))
    assert (tally.requests, tally.rejected, tally.preload_bytes, tally.slot_seconds) == (2, 1, 4096, 2)


@pytest.mark.parametrize("segments", [1, 4])
def test_a_killed_box_interrupts_once_and_returns_with_its_cache(segments):
    faults = [(0.75, "kill", 0), (2, "start", 0)]
    tally = simulate_run(
        scripted([(0, 0, 1), (1, 0, 1), (3, 0, 1)], faults, placement="lru", segments=segments)
    )
    assert (tally.pulled, tally.interrupted, tally.rejected, tally.served) == (1, 1, 1, 1)
    assert (tally.origin_stream_bytes, tally.slot_seconds) == (256 + 1024, 1.75)


def test_a_restarted_tracker_overbooks_nothing_and_refetches_nothing():
    faults = [(1, "kill-tracker", -1), (2, "start-tracker", -1)]
    tally = simulate_run(scripted([(0, 0, 3), (1.5, 0, 1), (2.5, 0, 1), (4, 0, 1)], faults, placement="lru"))
    assert tally.rejections == {"holders_full": 1, "tracker_down": 1}
    assert (tally.served, tally.interrupted, tally.origin_fill_bytes) == (1, 0, 1024)


def test_with_the_tracker_down_nobody_is_moved():
    def interrupted(*faults):
        prepared = scripted([(0, 0, 3)], [*faults, (2, "kill", 0)], boxes=2, placement="uniform")
        return simulate_run(prepared).interrupted

    assert (interrupted(), interrupted((1, "kill-tracker", -1))) == (0, 1)


def test_a_box_to_box_copy_holds_its_slot_for_a_title_duration():
    class CopyOnce(Placement):
        def initial(self, box):
            return [] if box else [0]

        def after_request(self, part, box, home, now):
            return [Copy(1, 0, source=0)] if now == 0 else []

    run = Run(
        scripted([(0, 1, 1), (0.9, 0, 1), (1.1, 0, 1), (1.2, 0, 1)], boxes=2), lambda: core_with(CopyOnce)
    )
    run.play(10)
    tally = run.tally()
    assert (tally.rejections, tally.served, tally.box_fill_bytes) == (
        {"no_copy": 1, "holders_full": 1},
        2,
        1024,
    )


def test_a_seed_repeats_exactly_and_progress_reaches_the_end():
    done = []
    first, again = simulate(SMALL, length=5, runs=2, progress=done.append), simulate(SMALL, length=5, runs=2)
    assert first.to_dict() == again.to_dict() != simulate(SMALL, length=5, runs=2, seed=1).to_dict()
    assert done == [0.5, 1.0]


@pytest.mark.parametrize(
    ("placement", "loss"),
    [("uniform", 0.260), ("proportional", 0.137), ("demand-driven", 0.160), ("lru", 0.033)],
)
def test_a_small_fleet_agrees_with_an_independent_model(placement, loss):
    result = simulate(SMALL, placement=placement, runs=8)
    assert result.loss == pytest.approx(loss, abs=0.02)
    assert result.origin_load == pytest.approx(1.0 if placement == "demand-driven" else result.loss, abs=0.03)


def test_no_slot_leaks_through_a_storm_of_faults():
    faults = [{"kind": "restart-tracker", "at": at} for at in (3, 6)] + [
        {"kind": "freeze-box", "at": 5, "boxes": 9}
    ]
    run = Run(prepare(SMALL.replace(length=9, segments=2, faults=faults, churn={"rate": 0.1})))
    run.play(run.prepared.workload.span + 10)
    run.core.check()
    assert run.tally().interrupted and not any(run.core.streams_on(box) for box in range(40))
