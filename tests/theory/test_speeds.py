"""Floors for fleets in which some boxes are too slow for some renditions."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from boxfleet import Scenario, plan, simulate
from boxfleet.theory.speeds import shares_stored

LADDER = Scenario(
    titles=40,
    duration="4m",
    chunk="1m",
    load=0.5,
    length=30,
    renditions=[{"rate": "1Mbit", "share": 0.5}, {"rate": "4Mbit", "share": 0.5}],
)


def fleet(*groups, storage="200MB"):
    return [{"count": count, "uplink": uplink, "storage": storage} for count, uplink in groups]


def bounds(*groups, scenario=LADDER, **settings):
    return plan(scenario, box_groups=fleet(*groups), **settings).bounds


@pytest.mark.parametrize("seed", range(10))
def test_the_shares_stored_are_those_of_the_linear_programme(seed):
    rng = np.random.default_rng(seed)
    footprints, rates = rng.uniform(1, 3, 30), rng.integers(1, 6, 30).astype(float)
    values = footprints * np.sort(rng.random(30))[::-1]
    rooms = {speed: rng.uniform(0, 15) for speed in (0.5, 2.0, 3.5, 4.0, math.inf)[: 3 + seed % 3]}
    best = linprog(  # one variable for each speed and item
        -np.concatenate([values * (rates <= speed) for speed in rooms]),
        np.vstack([np.kron(np.eye(len(rooms)), footprints), np.tile(np.eye(30), len(rooms))]),
        [*rooms.values(), *np.ones(30)],
    )
    assert values @ shares_stored(footprints, rates, rooms) == pytest.approx(-best.fun)


def test_storage_on_slow_boxes_is_no_use_to_a_high_rendition():
    few, many = (bounds((count, "2Mbit"), (4, "20Mbit"), load=5 / (count + 40)) for count in (10, 20))
    assert few["origin_storage"] == pytest.approx(many["origin_storage"], abs=0.005)
    assert many["origin_storage"] > 0.35


def test_but_a_viewer_can_watch_it_from_its_own_box():
    assert bounds((30, "2Mbit"), (4, "20Mbit"), mode="p2p")["origin_storage"] == 0


def test_speeds_do_not_matter_while_every_box_can_send_everything():
    equal, unequal = bounds((10, "12Mbit")), bounds((5, "4Mbit"), (5, "20Mbit"))
    assert unequal == pytest.approx(equal)


def test_a_high_rendition_has_only_the_upload_of_the_fast_boxes():
    # Of the 50 Mbit/s that are watched, 40 are in the high rendition.
    assert bounds((40, "2Mbit"), (1, "20Mbit"))["origin_uplink"] == pytest.approx(0.4)


def test_a_slow_box_carries_a_whole_number_of_streams():
    # Of the 120 Mbit/s that are watched, the boxes send at most 10 and 81.
    found = bounds((10, "1.9Mbit"), (1, "81Mbit"), load=1.2)
    assert found["origin_uplink"] == pytest.approx(29 / 120)


def test_single_files_are_bounded_likewise(tmp_path):
    rows = [f"t{title},10,{(1 + 3 * (title % 2)) * 12_500_000},100" for title in range(40)]
    (tmp_path / "views.csv").write_text("\n".join(["title,views,size,duration", *rows]))
    files = Scenario(popularity=str(tmp_path / "views.csv"), load=0.2)
    # The fast box holds 4 of the 20 large titles, which draw four fifths of the bytes.
    assert bounds((20, "2Mbit"), (1, "100Mbit"), scenario=files)["origin_storage"] == pytest.approx(0.64)


@pytest.mark.parametrize("settings", [{}, {"placement": "lru"}, {"daily_cycle": {"period": "1h"}}])
def test_no_run_beats_the_floor(settings):
    result = simulate(LADDER, box_groups=fleet((20, "2Mbit"), (4, "40Mbit")), load=0.2, **settings)
    assert 0.2 < result.origin_floor < result.origin_load
