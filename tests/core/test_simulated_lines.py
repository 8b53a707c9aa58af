"""The simulator on lines that are slower than their boxes say, and the quality that it reports."""

import dataclasses
import math

import numpy as np
import pytest

from boxfleet import InputError, Scenario, plan, run, simulate
from boxfleet.simulator import simulate_run
from boxfleet.simulator.agenda import Agenda
from boxfleet.simulator.line import Download, SimulatedLine
from boxfleet.workload.prepare import prepare
from boxfleet.workload.requests import Workload

FLEET = Scenario(
    boxes=8,
    uplink="3Mbit",
    storage="60MB",
    titles=20,
    duration="60s",
    chunk="12s",
    renditions=[{"rate": "0.3Mbit", "share": 0.5}, {"rate": "0.9Mbit", "share": 0.5}],
    switching=0.5,
    load=0.6,
    length=12,
)
SLOW = [{"count": 6}, {"count": 2, "real_uplink": "0.9Mbit"}]


def test_a_line_sends_by_deadline_and_keeps_up_with_changes():
    agenda, ended = Agenda(), {}
    line = SimulatedLine(agenda, declared=100, real=100)

    def send(name, size, within_s):
        line.send(download := Download(size, lambda: ended.setdefault(name, agenda.now)), within_s)
        return download

    long, waiting = send("long", 1000, 20), send("waiting", 100, 30)
    agenda.at(1, lambda: send("urgent", 300, 4))
    agenda.at(2, lambda: ended.update(withdrawn=(line.withdraw(long), line.withdraw(waiting))))
    agenda.at(10, lambda: line.slow(0.5))
    while agenda.next_time < math.inf:
        agenda.now = agenda.next_time
        agenda.play()
    assert ended == {"withdrawn": (False, True), "urgent": 4, "long": 16}


@pytest.mark.parametrize("viewers", [2, 3, 6])
def test_a_box_keeps_the_streams_that_its_line_carries_and_the_rest_go_to_the_origin(viewers):
    group = {"count": 1, "uplink": "80kB/s", "real_uplink": "21kB/s"}
    scenario = Scenario(box_groups=[group], titles=1, title_size="600kB", duration=60, warmup=0)
    workload = Workload(np.zeros(viewers), np.zeros(viewers, int), np.full(viewers, 60.0), None, 999.0)
    tally = simulate_run(dataclasses.replace(prepare(scenario), workload=workload))
    assert (tally.interrupted, tally.quality.stalled_viewings) == (viewers - 2, 0)


def test_ample_lines_change_little():
    plain, ample = simulate(FLEET, runs=3), simulate(FLEET, runs=3, downlink="1Gbit")
    assert ample.origin_load == pytest.approx(plain.origin_load, abs=0.03)
    assert plain.quality["rebuffering"] == 0 <= ample.quality["rebuffering"] < 0.002
    for measure in ("mean_bit_s", "switches_per_minute"):
        assert ample.quality[measure] == pytest.approx(plain.quality[measure], rel=0.05)
    assert plain.quality["mean_bit_s"] == pytest.approx(600_000, rel=0.05)


@pytest.mark.parametrize("policies", [{}, {"placement": "lru", "admission": "heuristic"}])
def test_boxes_that_overstate_their_lines_do_as_well_as_truthful_ones(policies):
    overstated = simulate(FLEET, box_groups=SLOW, runs=4, **policies)
    groups, same_viewers = [SLOW[0], SLOW[1] | {"uplink": "0.9Mbit"}], FLEET.load * 8 / 6.6
    truthful = simulate(FLEET, box_groups=groups, load=same_viewers, downlink="1Gbit", runs=4, **policies)
    assert overstated.quality["rebuffering"] < 0.005
    assert overstated.origin_load == pytest.approx(truthful.origin_load, abs=0.03)
    assert overstated == simulate(FLEET, box_groups=SLOW, runs=4, **policies)


def test_lines_that_fall_cost_origin_load_until_they_recover_and_stall_nobody():
    def after(**fault):
        faults = [{"kind": "slow-box", "boxes": 0.5, "to": 0.3, **fault}]
        return simulate(FLEET, faults=faults, warmup=0.5, runs=3)

    fallen, recovered, whole = after(at=6.1), after(at=1, down_for=1), after(at=1, to=1)
    assert fallen.quality["rebuffering"] < 0.005
    assert fallen.origin_load > whole.origin_load + 0.08
    assert recovered.origin_load == pytest.approx(whole.origin_load, abs=0.03)


def test_a_viewer_on_half_of_its_rate_stalls_for_half_of_the_time():
    one = [{"rate": "1Mbit", "share": 1}]
    result = simulate(FLEET, renditions=one, downlink="0.5Mbit", load=0.2, length=40)
    assert result.quality["rebuffering"] == pytest.approx(14 / 29, abs=0.01)  # the first segment is no stall
    assert result.quality["start_delay_s"] == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"placement": "lru", "admission": "heuristic", "storage": 4},
        {"placement": "proportional", "segments": 3, "storage": 4},
        {"mode": "p2p"},
        {"renditions": [], "switching": 0, "chunk": None, "title_size": "4MB", "holding": "exponential"},
        {"admission": "examples/policies/priority_queue.py:PriorityQueue", "load": 1.3},
        {"churn": {"rate": 0.2}, "faults": [{"kind": "restart-tracker", "at": 4}]},
    ],
    ids=["whole titles", "stripes", "p2p", "single files", "a queue", "faults"],
)
def test_every_kind_of_run_works_on_slow_lines(settings):
    scenario = FLEET.replace(length=6, **settings)
    plain, slow = simulate(scenario), simulate(scenario, box_groups=SLOW)
    assert slow.origin_load > plain.origin_load
    assert slow.quality["rebuffering"] < plain.quality["rebuffering"] + 0.02
    assert slow.viewings == plain.viewings
    assert slow.bytes["viewers"] == pytest.approx(plain.bytes["viewers"], rel=0.3)


@pytest.mark.parametrize("settings", [{}, {"box_groups": SLOW}, {"placement": "uniform", "storage": 2}])
def test_the_origins_rate_adds_up_to_its_bytes(settings):
    result = simulate(FLEET, length=60, **settings)
    rates, step_s = result.origin_rate["bit_s"], result.origin_rate["step_s"]
    assert len(rates) * step_s == pytest.approx(0.8 * 60 * 60)
    sent = result.bytes["origin_streams"] + result.bytes["origin_fills"]
    assert sum(rates) * step_s / 8 == pytest.approx(sent, rel=0.03)
    assert result.origin_p95_bit_s == pytest.approx(np.percentile(rates, 95, method="inverted_cdf"), abs=1)


def test_a_flash_crowd_shows_in_the_origins_rate_when_it_comes():
    crowd = {"at": 10, "length": 1, "load": 4}
    result = simulate(boxes=50, placement="uniform", duration="1m", length=20, warmup=0, flash_crowds=[crowd])
    assert np.argmax(result.origin_rate["bit_s"]) * result.origin_rate["step_s"] == pytest.approx(650, abs=20)


@pytest.mark.parametrize("policies", [{}, {"placement": "lru", "admission": "heuristic"}])
def test_a_group_below_every_rendition_is_a_note(policies):
    result = simulate(FLEET, box_groups=[{"count": 6}, {"count": 2, "uplink": "0.2Mbit"}], **policies)
    assert any(note.startswith("The uplink of 2 of the boxes is below the lowest") for note in result.notes)
    assert result.served


@pytest.mark.parametrize(
    ("mode", "settings", "message"),
    [
        (simulate, {"box_groups": [{"count": 8, "delay": "20ms"}]}, "the simulator cannot honour delay"),
        (simulate, {"box_groups": [{"count": 8, "packet_loss": "1%"}]}, "cannot honour packet_loss"),
        (simulate, {"player": "adaptive"}, "the simulator cannot honour --player adaptive"),
        (plan, {"box_groups": SLOW}, "a plan cannot honour real_uplink"),
        (run, {"box_groups": SLOW, "downlink": "5Mbit"}, "loopback cannot honour real_uplink or --downlink"),
        (run, {"faults": [{"kind": "slow-box", "at": 1, "to": 0.5}]}, "loopback cannot honour slow-box"),
        (run, {"player": "adaptive", "mode": "p2p"}, "cannot watch with --mode p2p"),
        (simulate, {"faults": [{"kind": "slow-box", "at": 1}]}, "slow-box needs 'to'"),
        (simulate, {"faults": [{"kind": "kill-box", "at": 1, "to": 0.5}]}, "kill-box takes no 'to'"),
        (simulate, {"box_groups": [{"count": 8, "delay": 40}]}, "give its unit, like 40ms"),
        (simulate, {"box_groups": [{"count": 8, "packet_loss": 1}]}, "write it like 0.01 or '1%'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(mode, settings, message):
    with pytest.raises(InputError, match=message):
        mode(FLEET, **settings)
