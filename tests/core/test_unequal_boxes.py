"""The default placement on boxes whose uplinks differ, or change."""

from random import Random

import numpy as np
import pytest

from boxfleet import Scenario, simulate
from tests.core.fleets import core_with, request
from tracker.core import Capacity, Evict
from tracker.placement.adaptive.losses import LossTable

SLOW, FAST = range(20), range(20, 24)  # titles, of 1,000 and 4,000 bytes a second
DURATION = 600.0


def test_spare_room_on_slow_boxes_does_not_make_room_on_fast_ones_cheap():
    scenario = Scenario(
        titles=60,
        duration="4m",
        chunk="1m",
        load=0.6,
        length=150,
        warmup=0.5,
        renditions=[
            {"rate": "1Mbit", "share": 0.2},
            {"rate": "2Mbit", "share": 0.4},
            {"rate": "5Mbit", "share": 0.4},
        ],
        box_groups=[
            {"count": 12, "uplink": "1.2Mbit", "storage": "500MB"},
            {"count": 4, "uplink": "4Mbit", "storage": "500MB"},
            {"count": 6, "uplink": "25Mbit", "storage": "500MB"},
        ],
    )
    assert simulate(scenario).origin_load < 0.36  # with one price for all room, 0.40


def test_a_copy_with_more_lanes_averts_more():
    table = LossTable(0.5)
    assert table.averted_one(0.5, 1, 1) < table.averted_one(0.5, 6, 6) < 1
    assert 5 * table.averted_one(0.5, 7, 1) < table.averted_one(0.5, 7, 6)
    for lanes, own in ((7, 6), (3000, 1), (3000, 3000)):  # also beyond the end of the table
        at_once = table.averted(np.array([lanes / 2]), np.array([lanes]), np.array([own]))
        assert at_once == pytest.approx(table.averted_one(lanes / 2, lanes, own)) and at_once > 0


class OneBox:
    """It is full of the fast titles, which are watched the most."""

    def __init__(self):
        self.core, self.now = core_with("adaptive"), 0.0
        for title in (*SLOW, *FAST):
            self.core.add_title(600_000 if title in SLOW else 2_400_000, DURATION)
        self.core.add_box(Capacity(uplink=20_000, storage_bytes=4 * 2_400_000), 0.0)
        self.watch([*FAST] * 40)
        assert self.held() == set(FAST)

    def held(self):
        return set(self.core.holdings(0))

    def watch(self, titles, gap=DURATION / 4):
        """Returns the titles that were evicted."""
        evicted = []
        for title in titles:
            decision = request(self.core, title, self.now, self.now + gap)
            evicted += [step.part for step in decision.instructions if isinstance(step, Evict)]
            self.now += gap
            for stream in decision.streams:
                self.core.release(stream, self.now)
            self.core.check()
        return evicted

    def set_uplink(self, uplink):
        self.core.state.leave_service(0)
        self.core.state.set_upload(0, Capacity(uplink=uplink))
        self.core.state.enter_service(0)


def test_a_dip_of_the_uplink_costs_no_copy():
    box = OneBox()
    box.set_uplink(2000)
    assert not box.watch([*FAST] * 5 + [0], gap=0.5)
    box.set_uplink(20_000)
    assert not box.watch([*FAST] * 10)


def test_copies_that_a_box_can_no_longer_send_go_first_and_only_as_room_is_needed():
    box = OneBox()
    box.set_uplink(2000)
    assert not box.watch([*FAST] * 10)
    assert len(box.watch([*FAST, *FAST, 0, *FAST, 1] * 5)) == 1
    assert box.held() > {0, 1}

    box.set_uplink(20_000)  # the others count again
    kept = box.held() - {0, 1}
    assert not kept.intersection(box.watch([title for rare in SLOW for title in (*kept, *kept, *kept, rare)]))


@pytest.mark.parametrize("seed", range(3))
def test_its_counts_stay_right_however_uplinks_change(seed):
    box, random = OneBox(), Random(seed)
    for _ in range(40):
        box.set_uplink(random.choice([1, 999, 1000, 3999, 4000, 20_000]))
        box.watch(random.choices([*SLOW, *FAST], k=random.choice([1, 30])))
    box.set_uplink(20_000)
    box.watch([*SLOW])
    stock = box.core.placement._model.stock
    for part in (*SLOW, *FAST):
        lanes = 20_000 // box.core.rate_of(part)
        assert (stock.count[part], stock.lanes[part]) == ((1, lanes) if part in box.held() else (0, 0))
