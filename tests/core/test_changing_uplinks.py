"""A core whose boxes' lines shrink and grow."""

from boxfleet_wire import outcomes
from tests.core.fleets import adopt, ask, core_with
from tracker.core import ORIGIN, Capacity, Move

ROOM = 9


def fleet(caches, uplinks, rates=(1000,) * 4, policies=("lru", "exact")):
    core = core_with(*policies)
    for rate in rates:
        core.add_title(rate, 1.0)
    core.set_title_rates(sorted(rates), 0.0)
    for cache, uplink in zip(caches, uplinks, strict=True):
        core.add_box(Capacity(None, uplink, ROOM), 0.0, cache)
    return core


def resize(core, box, uplink):
    instructions = core.resize_upload(box, Capacity(None, uplink, ROOM), 0.0)
    core.check()
    return list(instructions)


def test_a_shrinking_box_keeps_the_stream_that_has_nowhere_to_go_and_repacks_the_other():
    core = fleet([[0, 1], [0, 2], [2]], [2000, 1000, 1000])
    movable, stuck, in_the_way = adopt(core, 0, 0), adopt(core, 1, 0), adopt(core, 2, 1)
    assert resize(core, 0, 1500) == [Move(in_the_way, 1, 2), Move(movable, 0, 1)]
    assert stuck.box == 0


def test_what_fits_nowhere_goes_to_the_origin_and_a_pinned_stream_last():
    core = fleet([[0, 1, 2]], [5000], rates=(1000, 3000, 1000))
    small, large, pinned = adopt(core, 0, 0), adopt(core, 1, 0), adopt(core, 2, 0, movable=False)
    assert resize(core, 0, 2000) == [Move(large, 0, ORIGIN)]
    assert resize(core, 0, 1000) == [Move(small, 0, ORIGIN)]
    assert resize(core, 0, 0) == [Move(pinned, 0, ORIGIN)]


def test_a_box_without_a_line_keeps_its_copies_and_serves_again_when_that_is_back():
    core = fleet([[0]], [2000])
    resize(core, 0, 0)
    core.undrain(0, 0.0)
    assert (list(core.holdings(0)), ask(core, 0)[0]) == ([0], outcomes.NO_COPY)
    resize(core, 0, 1000)
    assert [ask(core, 0)[0] for _ in range(2)] == [outcomes.SERVED, outcomes.HOLDERS_FULL]


def test_a_line_that_recovers_does_not_end_a_drain():
    core = fleet([[0]], [2000])
    core.drain(0, 0.0)
    resize(core, 0, 0)
    resize(core, 0, 2000)
    assert not core.holders(0)


def test_policies_see_the_present_uplink():
    core = fleet([[0]], [4000])
    resize(core, 0, 2500)
    view = core.placement.fleet
    assert (view.uplink(0), view.free_slots(0), view.total_uplink()) == (2500, 2500, 2500)


def test_policies_that_know_only_slots_get_fewer_of_the_same_size():
    core = fleet([[0, 1]], [6000], rates=(500, 2000), policies=("uniform", "heuristic"))
    for uplink, slots in (4500, 2), (1500, 0), (6000, 3):
        resize(core, 0, uplink)
        core.set_title_rates([500, 2000], 0.0)
        assert (core.placement.fleet.slots(0), list(core.holdings(0))) == (slots, [0, 1])
