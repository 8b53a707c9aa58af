"""The floor on cost: never above the best that can be done, and close to it."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from boxfleet import Scenario, simulate, theory
from boxfleet.theory.cost import cost_floor
from boxfleet.theory.floors import origin_floor
from boxfleet.theory.zone_prices import good_prices, least_misses
from boxfleet.workload.prepare import prepare
from boxfleet.workload.zones import popularity_by_zone

LADDER = {
    "duration": "10m",
    "uplink": "20Mbit",
    "storage": "1GB",
    "retention": [[0, 1], [1, 0.3]],
    "renditions": [{"rate": "1Mbit", "share": 0.5}, {"rate": "4Mbit", "share": 0.5}],
    "length": 12,
}


def towns(shares, boxes, tastes=None, **settings):
    names = "abcdef"[: len(shares)]
    zones = zip(names, shares, tastes or [0] * len(shares), strict=True)
    return Scenario(
        zones=[{"name": name, "share": share, "taste": taste} for name, share, taste in zones],
        box_groups=[
            {"zone": name, "count": count} for name, count in zip(names, boxes, strict=True) if count
        ],
        **settings,
    )


def floor_of(scenario):
    return cost_floor(prepare(scenario))


@pytest.mark.parametrize("price", [0, 0.3, 1, 4])
@pytest.mark.parametrize(
    ("shares", "boxes", "tastes"),
    [
        ((0.5, 0.5), (2, 2), None),
        ((0.7, 0.2, 0.1), (1, 2, 1), None),
        ((0.6, 0.3, 0.1), (2, 1, 0), (0, 1, 0.5)),
        ((0.8, 0.2, 0), (1, 1, 2), (0.4, 0, 0)),
    ],
)
def test_it_is_the_cost_of_the_best_of_all_placements(shares, boxes, tastes, price):
    scenario = towns(shares, boxes, tastes, titles=6, storage=1, slots=200, load=0.05, crossing_cost=price)
    wanted = list(popularity_by_zone(scenario, theory.zipf_popularity(6)))

    def cost(held):
        anywhere = set().union(*held)
        return sum(
            share * (min(price, 1) if title in anywhere else 1)
            for own, popularity in zip(held, wanted, strict=True)
            for title, share in enumerate(popularity)
            if title not in own
        )

    best = min(map(cost, itertools.product(*(itertools.combinations(range(6), count) for count in boxes))))
    assert best - 0.003 < floor_of(scenario) <= best + 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_the_prices_nearly_solve_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    zones, items, price = (2, 5, 12)[seed % 3], 60, rng.random()
    common = theory.zipf_popularity(items)
    wanted = np.array(
        [share * (common + rng.permutation(common)) / 2 for share in rng.dirichlet([1] * zones)]
    )
    misses = np.vstack([(1 - price) * wanted.sum(axis=0), price * wanted])
    rooms = rng.choice([1.0, 2, 4], items)
    zone_rooms = rng.dirichlet([2] * zones) * rooms.sum() * rng.choice([0.1, 0.5, 2])
    least = misses.sum(axis=1) * rng.random(zones + 1) * (rng.random(zones + 1) < 0.3)

    # The unknowns: how much of each item the fleet holds, and each zone, and then what each row loses.
    each = sparse.eye(items)
    limits = sparse.bmat(
        [
            [sparse.hstack([each, *[-each] * zones]), None],
            [sparse.kron(np.eye(zones + 1)[1:], rooms[None]), None],
            [-sparse.block_diag(misses[:, None]), -sparse.eye(zones + 1)],
        ]
    )
    best = linprog(
        [0] * misses.size + [1] * (zones + 1),
        limits,
        [*[0] * items, *zone_rooms, *-misses.sum(axis=1)],
        bounds=[(0, 1)] * misses.size + [(lost, None) for lost in least],
    ).fun
    prices, trust = good_prices(misses, rooms, zone_rooms, least)
    fleet, *rows = trust[:, None] * misses
    assert (
        best - 0.003
        < least_misses(fleet, rows, rooms, zone_rooms, prices) + (1 - trust) @ least
        < best + 1e-7
    )


def test_the_one_copy_of_a_rare_title_finds_room_in_any_of_many_unequal_zones():
    zones = [{"name": f"z{place}", "share": (place + 1) / 210} for place in range(20)]
    groups = [{"zone": f"z{place}", "count": 1 + place % 7} for place in range(20)]
    scenario = Scenario(zones=zones, box_groups=groups, titles=600, storage=3, load=0.01, crossing_cost=0.05)
    unstored = theory.zipf_popularity(600)[3 * scenario.boxes :].sum()
    assert unstored + 0.025 < floor_of(scenario) < unstored + 0.05 * (1 - unstored)


def test_it_rises_from_the_origins_floor_to_that_of_separate_fleets():
    scenario = towns((0.5, 0.5), (5, 5), **LADDER)
    floors = [floor_of(scenario.replace(crossing_cost=price)) for price in (0, 0.2, 0.5, 1, 9)]
    assert floors == sorted(floors)
    assert floors[0] == origin_floor(prepare(scenario))
    assert (
        floors[3] == floors[4] == pytest.approx(origin_floor(prepare(Scenario(boxes=5, **LADDER))), abs=1e-3)
    )
    assert floor_of(towns([1], [10], **LADDER)) == pytest.approx(floors[0], abs=1e-9)


def test_what_a_zones_boxes_cannot_send_must_enter_it():
    ample = towns((0.9, 0.1), (2, 8), titles=10, storage=10, load=0.5)
    assert floor_of(ample) == pytest.approx(0.5 * (0.9 - 0.2 / 0.5), abs=1e-3)
    assert floor_of(ample.replace(mode="p2p")) == 0


@pytest.mark.parametrize("ladder", [{}, LADDER], ids=["files", "ladders"])
def test_tastes_are_in_the_popularity_that_the_floors_rest_on(ladder):
    scenario = towns((0.7, 0.3), (5, 5), (0.5, 1), titles=8, **ladder | {"length": 300})
    for run in (0, 1):
        prepared = prepare(scenario, run)
        workload = prepared.workload
        for place, popularity in enumerate(popularity_by_zone(scenario, theory.zipf_popularity(8))):
            seen = np.bincount(workload.titles[workload.zones == place], minlength=8) / len(workload)
            assert seen == pytest.approx(popularity, abs=0.015)
        assert np.bincount(workload.titles) / len(workload) == pytest.approx(prepared.popularity, abs=0.015)


def test_a_trace_is_bounded_zone_by_zone(tmp_path):
    rows = [("a", 1), ("b", 1), ("a", 1), ("b", 1), ("a", 2), ("a", 2), ("a", 3), ("a", 9)]
    path = tmp_path / "requests.csv"
    path.write_text(
        "time,title,ip\n" + "".join(f"{100 * at},{t},10.{z}.0.1\n" for at, (t, z) in enumerate(rows))
    )
    scenario = Scenario(
        trace=path,
        duration=10,
        storage=1,
        warmup=0,
        runs=2,
        zones=[{"name": f"z{zone}", "networks": [f"10.{zone}.0.0/16"]} for zone in (1, 2, 3)],
        box_groups=[{"zone": "z1", "count": 1}, {"zone": "z2", "count": 1}],
    )
    # Two of z1's viewings miss its one copy, z3 has no box, and the last viewer is in no zone.
    assert floor_of(scenario) == pytest.approx(0.5 * 3 / 8)
    assert floor_of(scenario.replace(address_column="none")) is None  # each run draws other zones


@pytest.mark.parametrize("placement", ["proportional", "adaptive"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"crossing_cost": 3, "drift": 0.05},
        {"mode": "p2p", "segments": 2, "length": 20},
        {"daily_cycle": {"period": 20, "swing": 1}},
        LADDER,
        LADDER | {"flash_crowds": [{"at": 5, "length": 1, "load": 1}]},
    ],
    ids=["plain", "dear", "p2p", "cycle", "ladder", "crowd"],
)
def test_no_policy_beats_it(placement, settings):
    scenario = towns((0.6, 0.3, 0.1), (3, 6, 1), (0, 0.5, 0), titles=100, storage=3, length=40)
    result = simulate(scenario, placement=placement, **settings)
    assert result.cost + 0.02 > result.cost_floor > (result.origin_floor or 0.1)
