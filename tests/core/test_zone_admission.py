"""Who serves a viewer, which streams are moved and where a fill comes from, when the fleet has zones."""

import pytest

from boxfleet import Placement, Scenario
from boxfleet.policies.loading import build_core, factory
from boxfleet_wire.outcomes import DECLINED, PULLED, SERVED
from boxfleet_wire.zones import ZoneTable
from tests.core.fleets import ask
from tracker.admission.bounded import Bounded
from tracker.core import ORIGIN, Capacity, Core, Fill, StreamRequest
from tracker.placement.lru import Lru

SMALL, LARGE, OTHER_LARGE = range(3)  # titles of 1, 4 and 4 kB, which play for a second
ZONES = ("north", "south", "west")


class Still(Placement):
    knows_chunks = True


def fleet(*boxes, price=0.5, placement=Still):
    """Each box is its zone, its uplink in kB a second, and the titles that it holds."""
    zones = ZoneTable(dict.fromkeys(ZONES, ()), price)
    core = Core(*(factory(policy, policy.Options(), "0") for policy in (placement, Bounded)), zones=zones)
    for size in (1000, 4000, 4000):
        core.add_title(size, 1.0)
    for zone, uplink, titles in boxes:
        core.add_box(Capacity(uplink=1000 * uplink, storage_titles=3, zone=zone), 0.0, titles)
    return core


def running(core, title, box, zone):
    return core.adopt(StreamRequest(title, 1.0, zone=zone), box)


@pytest.mark.parametrize("admission", ["bounded", "exact", "trunk-reservation"])
@pytest.mark.parametrize("price", [0, 0.5, 2])
def test_a_holder_in_the_viewers_zone_comes_before_an_idler_one(admission, price):
    zones = [{"name": name} for name in ZONES]
    scenario = Scenario(zones=zones, crossing_cost=price, admission=admission, placement="lru")
    core = build_core(scenario, seed=0, popularity=None, strict=True)
    core.add_title(1000, 1.0)
    for zone, slots in ("north", 2), ("south", 9):
        core.add_box(Capacity(slots, storage_titles=1, zone=zone), 0.0, [0])
    assert ask(core, 0, zone="north")[:2] == (SERVED, [0])
    assert ask(core, 0, zone="")[:2] == (SERVED, [1])


def test_streams_make_room_within_the_zone_before_a_viewer_is_sent_across():
    core = fleet(("north", 4, [LARGE, OTHER_LARGE]), ("north", 4, [OTHER_LARGE]), ("south", 40, [0, 1, 2]))
    stream = running(core, OTHER_LARGE, 0, "north")
    assert ask(core, LARGE, zone="north")[:2] == (SERVED, [0])
    assert stream.box == 1


def test_a_stream_is_not_pushed_across_for_one_that_is_no_larger():
    core = fleet(("north", 4, [LARGE, OTHER_LARGE]), ("south", 40, [LARGE, OTHER_LARGE]))
    running(core, OTHER_LARGE, 0, "north")
    assert ask(core, LARGE, zone="north") == (SERVED, [1], [])


def test_a_small_stream_is_pushed_across_to_keep_a_large_one_near():
    core = fleet(("north", 4, [SMALL, LARGE]), ("south", 40, [SMALL, LARGE]))
    stream = running(core, SMALL, 0, "north")
    assert ask(core, LARGE, zone="north")[:2] == (SERVED, [0])
    assert stream.box == 1


def test_four_small_streams_are_not_pushed_across_for_one_of_their_size_together():
    core = fleet(("north", 4, [SMALL, LARGE]), *[("south", 4, [SMALL, LARGE])] * 4)
    streams = [running(core, SMALL, 0, "north") for _ in range(4)]
    assert ask(core, LARGE, zone="north")[0] == SERVED
    assert [stream.box for stream in streams] == [0] * 4


@pytest.mark.parametrize(("price", "is_served"), [(0.4, True), (0.6, False)])
def test_a_stream_is_pushed_across_for_a_viewer_from_afar_only_if_that_saves_more(price, is_served):
    core = fleet(
        ("north", 4, [LARGE, OTHER_LARGE]), ("north", 40, []), ("south", 4, [OTHER_LARGE]), price=price
    )
    stream = running(core, OTHER_LARGE, 0, "north")
    assert (ask(core, LARGE, zone="west")[0] == SERVED) == is_served
    assert stream.box == (2 if is_served else 0)


def test_a_stream_that_crosses_goes_home_when_it_must_make_way():
    core = fleet(("north", 4, [LARGE, OTHER_LARGE]), ("west", 40, [OTHER_LARGE]), ("south", 4, [OTHER_LARGE]))
    stream = running(core, OTHER_LARGE, 0, "south")
    assert ask(core, LARGE, zone="north")[:2] == (SERVED, [0])
    assert stream.box == 2


def test_the_origin_serves_where_crossing_costs_as_much_unless_it_is_down():
    core = fleet(("south", 40, [LARGE]), price=1)
    assert ask(core, LARGE, zone="north")[0] == DECLINED
    assert ask(core, LARGE, zone="")[0] == SERVED
    core.fills_allowed = False
    assert ask(core, LARGE, zone="north")[0] == SERVED


@pytest.mark.parametrize(("busy_with", "outcome"), [("south", DECLINED), ("west", SERVED)])
def test_a_zone_keeps_its_last_uplink_only_if_its_own_viewers_need_it(busy_with, outcome):
    core = fleet(("south", 10, [SMALL]))
    for _ in range(9):
        running(core, SMALL, 0, busy_with)
    assert ask(core, SMALL, zone="north")[0] == outcome


def test_each_stream_of_a_lost_box_is_rescued_in_its_own_zone():
    core = fleet(("west", 8, [SMALL]), ("north", 4, [SMALL]), ("south", 40, [SMALL]), price=2)
    streams = [running(core, SMALL, 0, zone) for zone in ("west", "north", "south")]
    core.box_down(0, 0.0)
    assert [stream.box for stream in streams] == [ORIGIN, 1, 2]


@pytest.mark.parametrize("wants_to_hear", [False, True])
def test_a_placement_hears_of_crossings_only_if_it_asks_to(wants_to_hear):
    heard = []

    class Listening(Still):
        relays_crossings = wants_to_hear

        def relay(self, part, box, now):
            heard.append((self.request.zone, self.fleet.zone(box), self.fleet.crossing_cost()))

    core = fleet(("south", 40, [SMALL]), placement=Listening)
    for zone in ("north", "south", ""):
        ask(core, SMALL, zone=zone)
    assert heard == [("north", "south", 0.5)] * wants_to_hear


def test_lru_pulls_through_the_viewers_zone_if_that_has_a_box():
    core = fleet(("north", 4, []), ("south", 40, []), placement=Lru)
    assert ask(core, SMALL, zone="north")[:2] == (PULLED, [0])
    assert ask(core, LARGE, zone="west")[:2] == (PULLED, [1])


def sources_of_preheating(core, copies):
    """For each copy that is made whole, its zone and that of its source."""
    steps, sources = list(core.preheat([LARGE], copies, 0.0)), []
    while steps:
        if isinstance(fill := steps.pop(0), Fill) and not fill.on_demand:
            sources.append((core.zone_of(fill.box), fill.source and core.zone_of(fill.source.box)))
            steps += core.filled(fill.box, fill.part, 0.0)
    core.check()
    return sorted(sources, key=str)


@pytest.mark.parametrize(("price", "first_source"), [(0.5, "north"), (2, None)])
def test_preheated_copies_are_shared_among_the_zones_and_enter_each_once(price, first_source):
    core = fleet(("north", 40, [LARGE]), *[("north", 40, [])] * 4, *[("south", 20, [])] * 4, price=price)
    sources = [("north", "north")] * 2 + [("south", first_source)] + [("south", "south")] * 2
    assert sources_of_preheating(core, 6) == sorted(sources, key=str)
