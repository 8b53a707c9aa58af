"""Chunks, uplinks, partial copies and relays."""

from random import Random

import pytest

from boxfleet import Admission, Copy, Placement, Request
from boxfleet_wire import outcomes
from tests.core.fleets import adopt, core_with, make_core, request, watch
from tracker.core import ORIGIN, Capacity, Evict, Fill, Move, StreamRequest


class Eager(Placement):
    """Pulls and relays to the first box that has room, and pushes what the test puts in `script`."""

    knows_chunks = True

    def setup(self):
        self.script, self.seen = [], []

    def pull(self, part, box, now):
        fleet = self.fleet
        for box in fleet.boxes():
            fits = fleet.room(box) >= fleet.footprint(box, part)
            if fits and fleet.can_send(box, part) and part not in fleet.holdings(box):
                return Copy(box, part)
        return None

    def relay(self, part, box, now):
        copy = self.pull(part, None, now)
        return copy and copy._replace(source=box)

    def after_request(self, part, box, home, now):
        self.seen.append(self.request)

    def tick(self, now):
        script, self.script = self.script, []
        return script


class Fixed(Placement):
    knows_chunks = True


def fleet_of(rates, uplinks, holdings=None, placement=Eager, admission="exact"):
    """One title whose chunks have these rates and play for a second."""
    core = core_with(placement, admission)
    title = core.add_ladder(1.0)
    for rendition, rate in enumerate(rates):
        core.add_chunk(title, rendition, 0.0, 1.0, rate, 1 / len(rates))
    for box, uplink in enumerate(uplinks):
        core.add_box(Capacity(uplink=uplink, storage_titles=1), 0, holdings[box] if holdings else ())
    return core


def ask(core, part, **how):
    decision = core.request(StreamRequest(part, 1, **how), 0)
    core.check()
    return decision


@pytest.mark.parametrize(
    ("placement", "admission", "segments"),
    [("uniform", "exact", 1), (Eager, "heuristic", 1), (Eager, "exact", 2)],
)
def test_only_a_core_whose_policies_know_chunks_takes_them(placement, admission, segments):
    core = core_with(placement, admission, segments=segments)
    assert not core.model.cuts_ladders
    with pytest.raises(ValueError, match="chunks"):
        core.add_ladder(1.0)


def whole_title_fleet(uplinks, rates):
    """Policies that know only slots, boxes with these uplinks, and a title for each rate."""
    core = core_with("lru", "heuristic")
    for rate in rates:
        core.add_title(1000, 1.0, rate)
    core.set_title_rates(sorted(rates), 0)
    for uplink in uplinks:
        core.add_box(Capacity(uplink=uplink, storage_titles=2), 0)
    return core


def test_each_uplink_is_cut_into_slots_of_the_fastest_title_that_it_can_send():
    assert whole_title_fleet([5, 35, 100, 1000], [10, 40, 2000]).state.upload == [0, 3, 2, 25]


def test_a_title_that_is_too_fast_for_a_box_is_never_stored_there():
    core = whole_title_fleet([35], [10, 40])
    assert [ask(core, part).outcome for part in (1, 0)] == [outcomes.NO_COPY, outcomes.PULLED]
    assert core.box_up(0, Capacity(uplink=35, storage_titles=2), 0, [0, 1])[-1] == Evict(0, 1)
    assert list(core.holdings(0)) == [0]


def test_fewer_slots_move_the_streams_that_no_longer_fit_and_pinned_ones_last():
    core = whole_title_fleet([30, 30], [10])
    for box in range(2):
        core.box_up(box, Capacity(uplink=30, storage_titles=2), 0, [0])
    first, second, pinned = adopt(core, 0, 0), adopt(core, 0, 0), adopt(core, 0, 0, movable=False)
    core.set_title_rates([10, 20], 0)
    core.check()
    assert (pinned.box, sorted([first.box, second.box]), core.state.upload) == (0, [ORIGIN, 1], [1, 1])
    assert core.set_title_rates([10], 0) == [] and core.state.free == [2, 2]


def test_a_stream_takes_its_rate_of_an_uplink_or_else_one_slot():
    core = fleet_of([6, 1], [8], [[0, 1]], Fixed)
    assert [len(ask(core, part).streams) for part in (0, 0, 1, 1, 1)] == [1, 0, 1, 1, 0]
    core.add_box(Capacity(slots=2, storage_titles=1), 0, [0, 1])
    assert [len(ask(core, part).streams) for part in (0, 1, 1)] == [1, 1, 0]


def test_a_policy_sees_the_request_and_whole_titles_mix_with_chunks():
    core = fleet_of([5], [100])
    whole = core.add_title(40, 4.0)
    late = core.add_chunk(0, 2, 0.5, 0.5, 3, 0.1)
    ask(core, late, continues=True)
    request(core, whole, 0, 4, home=0)
    assert core.placement.seen == [Request(2, 0, 2, 6, 0.5, None, True), Request(1, 1, 0, 10, 0.0, 0, False)]


def test_a_released_policy_may_keep_its_own_attribute_called_request():
    class Old(Admission):
        def setup(self):
            self.request = "mine"

    assert core_with("lru", Old).admission.request == "mine"


def test_a_retired_chunk_goes_alone():
    core = fleet_of([1, 1], [8], [[0, 1]])
    assert (core.retire_part(1, 0), list(core.holdings(0))) == ([Evict(0, 1)], [0])


def test_two_small_streams_make_way_for_a_large_one():
    core = fleet_of([6, 3], [7, 3, 3], [[0, 1], [1], [1]], Fixed)
    small = [adopt(core, 1, 0) for _ in range(2)]
    assert ask(core, 0).instructions == [Move(small[0], 0, 1), Move(small[1], 0, 2)]


@pytest.mark.parametrize("seed", range(5))
def test_with_equal_rates_an_uplink_admits_just_what_slots_do(seed):
    random = Random(seed)
    holdings = [random.sample(range(40), 2) for _ in range(100)]
    rated = fleet_of([7] * 40, [20] * 100, holdings, Fixed)
    counted = fleet_of([7] * 40, [], None, Fixed)
    for held in holdings:
        counted.add_box(Capacity(slots=2, storage_titles=1), 0, held)
    running, longest = [], 0
    for _ in range(1500):
        part = random.randrange(40)
        ours, theirs = rated.request(StreamRequest(part, 1), 0), counted.request(StreamRequest(part, 1), 0)
        assert ours.outcome == theirs.outcome
        longest = max(longest, len(ours.instructions))
        running += zip(ours.streams, theirs.streams, strict=True)
        if len(running) > 190:
            for core, stream in zip((rated, counted), running.pop(random.randrange(190)), strict=True):
                core.release(stream, 0)
    assert longest >= 4


def test_a_pull_is_on_demand_and_a_push_finishes_it():
    core = fleet_of([1], [8, 8])
    assert ask(core, 0).instructions == [Fill(0, 0, None, on_demand=True)]
    assert not core.is_whole(0, 0)
    core.placement.script = [Copy(0, 0)]
    assert (core.tick(0), core.is_whole(0, 0)) == ([Fill(0, 0, None)], True)


def relayed():
    """Box 0 has a viewer and feeds box 1, which has a viewer and feeds box 2, which has a viewer."""
    core = fleet_of([1], [2, 2, 2])
    decisions = [ask(core, 0, movable=False) for _ in range(3)]
    return core, decisions, [decision.instructions[0].source for decision in decisions[1:]]


def test_a_relay_serves_at_once():
    _, decisions, feeds = relayed()
    assert [each.outcome for each in decisions] == [outcomes.PULLED, outcomes.SERVED, outcomes.SERVED]
    assert [each.streams[0].box for each in decisions] == [0, 1, 2]
    assert decisions[2].instructions == [Fill(2, 0, feeds[1], on_demand=True)]


def test_a_feed_is_given_back_when_nobody_reads_or_the_copy_is_whole():
    core, decisions, feeds = relayed()
    assert not core.release(decisions[1].streams[0], 0)
    assert core.release(decisions[2].streams[0], 0) == [Move(feeds[1], 1, ORIGIN), Move(feeds[0], 0, ORIGIN)]
    assert len(core.holders(0)) == 3

    core, _, feeds = relayed()
    core.filled(1, 0, 1)
    assert (core.state.free[0], core.is_whole(1, 0), feeds[1].box) == (1, True, 1)


def test_a_relay_outlives_its_source():
    core, decisions, feeds = relayed()
    assert core.box_down(0, 0) == [Move(decisions[0].streams[0], 0, ORIGIN), Move(feeds[0], 0, ORIGIN)]
    assert (decisions[1].streams[0].box, list(core.holders(0))) == (1, [1, 2])
    core.check()


@pytest.mark.parametrize(("copies", "finished"), [(1, []), (2, []), (3, [2]), (4, [2, 3])])
def test_a_preheat_finishes_only_as_many_partial_copies_as_it_lacks(copies, finished):
    core = fleet_of([1], [], placement=Fixed)
    for partial in [], [], [0], [0]:
        core.add_box(Capacity(None, 4, 1, None), 0, [0], partial)
    fills = core.preheat(core.parts_of(0), copies, 0)
    assert [fill.box for fill in fills] == finished and all(fill.source.box in (0, 1) for fill in fills)


@pytest.mark.parametrize("slots", [1, 2, 8])
def test_a_preheat_takes_one_copy_from_the_origin(slots):
    core = make_core([[]] * 6, slots)
    steps, sources = list(core.preheat(core.parts_of(0), 5, 0)), []
    for fill in steps:
        if not fill.on_demand:
            sources.append(fill.source)
            steps += core.filled(fill.box, 0, 0)
            core.check()
    assert len(sources) == 5 and sources.count(None) == 1
    assert [core.is_whole(box, 0) for box in core.holders(0)] == [True] * 5


def test_a_busy_box_still_sends_a_preheated_copy_but_one_at_a_time():
    core = make_core([[0], [], []], 3)
    viewers = [watch(core, 0), watch(core, 0)]
    assert [fill.source.box for fill in core.preheat(core.parts_of(0), 3, 0) if not fill.on_demand] == [0]
    core.release(viewers[0], 0)
    assert not core.tick(0) and core.state.free[0] == 1
