"""Where the default placement keeps copies in a fleet with zones, and what the simulator counts there."""

import json

import pytest

from benchmarks.zones.costs import blind, fleet_of
from boxfleet import Scenario, simulate
from boxfleet.policies.loading import build_core
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare

LADDER = {
    "duration": "4m",
    "chunk": "1m",
    "renditions": [{"rate": "1Mbit", "share": 0.4}, {"rate": "2Mbit", "share": 0.6}],
    "retention": [[0, 1], [1, 0.4]],
}


def towns(*zones, taste=0, **settings):
    """Each zone is its share of the viewers, its boxes, and their uplink in Mbit/s."""
    named = dict(zip("abcdef", zones, strict=False))
    return Scenario(
        zones=[{"name": name, "share": share, "taste": taste} for name, (share, _, _) in named.items()],
        box_groups=[
            {"zone": name, "count": count, "uplink": f"{uplink}Mbit"}
            for name, (_, count, uplink) in named.items()
            if count
        ],
        **{"titles": 200, "storage": "360MB", "load": 0.6, "length": 80, "warmup": 0.5} | LADDER | settings,
    )


EVEN = [(1 / 3, 6, 10)] * 3


def played(scenario):
    run = Run(prepare(scenario))
    run.play(run.span)
    run.core.check()
    return run


def zones_holding(core, title):
    """The most zones that hold any one part of it."""
    return max((len(set(map(core.zone_of, core.holders(part)))) for part in core.parts_of(title)), default=0)


@pytest.mark.parametrize("admission", ["auto", "heuristic"])
def test_the_popular_is_in_every_zone_and_the_tail_in_one(admission):
    core = played(towns(*EVEN, admission=admission, crossing_cost=0.3, length=120)).core
    assert [zones_holding(core, title) for title in range(2)] == [3, 3]
    tail = [zones_holding(core, title) for title in range(40, 200)]
    assert tail.count(1) >= 5 and tail.count(1) >= 0.9 * sum(map(bool, tail))


def test_a_higher_price_trades_crossing_for_origin_load():
    results = [simulate(towns(*EVEN, crossing_cost=price, length=50)) for price in (0.1, 0.6, 10)]
    assert results[0].crossing > 1.5 * results[1].crossing > results[2].crossing == 0
    assert results[0].origin_load < results[1].origin_load < results[2].origin_load


def test_with_a_zone_short_of_uplink_it_beats_a_blind_fleet_and_a_fleet_for_each_zone():
    scenario = towns((0.5, 9, 10), (0.3, 6, 3), (0.2, 4, 20))
    ours, mixed = simulate(scenario), simulate(blind(scenario))
    alone = [simulate(fleet_of(scenario, place)).origin_load for place in range(3)]
    assert ours.cost < mixed.origin_load + 0.5 * mixed.crossing - 0.02
    assert ours.cost < sum(zone.share * load for zone, load in zip(scenario.zones, alone, strict=True)) - 0.02


def test_zones_that_like_other_titles_each_keep_their_own():
    alike, apart = (simulate(towns(*EVEN, taste=taste, crossing_cost=1)) for taste in (0, 1))
    assert apart.cost == pytest.approx(alike.cost, abs=0.04)


def test_tastes_survive_a_restart_and_a_change_of_zones():
    scenario = towns(*EVEN, taste=1, length=30)
    old = played(scenario).core
    learnt = {int(title): row for title, row in json.loads(json.dumps(old.learnt(0.0))).items()}
    assert set(learnt[0][-1]) <= set("abc") and sum(learnt[0][-1].values()) > 0

    def restored(scenario):
        core = build_core(scenario, seed=0, popularity=None, strict=True)
        for _ in range(200):
            core.add_ladder(240.0)
        core.restore(learnt, 0.0)
        return core.learnt(0.0)[0]

    assert restored(scenario)[-1] == learnt[0][-1]
    assert "c" not in restored(towns((0.5, 6, 10), (0.5, 6, 10)))[-1]
    assert restored(Scenario()) == pytest.approx(learnt[0][:-1])


def test_a_zone_with_storage_and_no_viewers_keeps_the_tail_for_the_others():
    with_it, without = (
        simulate(towns((1, 6, 10), (0, count, 10), load=load)) for count, load in ((12, 0.2), (0, 0.6))
    )
    assert with_it.by_zone["b"]["origin_bytes"] > 0
    assert with_it.cost < without.cost - 0.05


WAYS = {
    "chunks": {},
    "whole titles": {"admission": "heuristic"},
    "stripes": {"segments": 2},
    "slow lines": {"downlink": "50Mbit", "length": 6},
    "faults": {"churn": {"rate": 0.2}, "faults": [{"kind": "restart-tracker", "at": 8}]},
    "waits": {"admission": "examples/policies/priority_queue.py:PriorityQueue", "load": 1.5},
}


@pytest.mark.parametrize("way", WAYS)
def test_all_that_boxes_send_crosses_if_they_are_all_elsewhere_and_else_none(way):
    settings = {"length": 15, "warmup": 0, "titles": 30} | WAYS[way]
    far, near = (simulate(towns(*zones, **settings)) for zones in ([(1, 0, 0), (0, 8, 10)], [(1, 8, 10)]))
    from_boxes = far.bytes["viewers"] - far.bytes["origin_streams"]
    assert from_boxes > far.bytes["viewers"] / 3
    assert far.bytes["crossing"] == pytest.approx(from_boxes, rel=0.02 if way == "slow lines" else 1e-6)
    assert near.crossing == 0 and near.cost == near.origin_load
    for result in far, near:
        by_zone = result.by_zone.values()
        from_origin = result.bytes["origin_streams"] + result.bytes["origin_fills"]
        assert sum(zone["origin_bytes"] for zone in by_zone) == pytest.approx(from_origin)
        assert sum(zone["watched_bytes"] for zone in by_zone) == pytest.approx(result.bytes["viewers"])
