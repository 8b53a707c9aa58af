"""One small story for each thing that a driver can tell the core."""

from boxfleet import Copy, Placement
from boxfleet_wire import outcomes
from tests.core.fleets import adopt, ask, core_with, make_core, populate, request, watch
from tracker.core import ORIGIN, Capacity, Evict, Fill, Move, StreamRequest


class Scripted(Placement):
    """Pushes what the test puts in `script`, at the next tick."""

    def setup(self):
        self.script = []

    def tick(self, now):
        script, self.script = self.script, []
        return script


def push(core, *copies):
    core.placement.script += copies
    steps = core.tick(0)
    core.check()
    return steps


def test_a_rejection_names_its_cause():
    core = make_core([[0], [1]])
    causes = [request(core, title, 0, 1).outcome for title in (0, 0, 2)]
    assert causes == [outcomes.SERVED, outcomes.HOLDERS_FULL, outcomes.NO_COPY]


def test_releasing_twice_frees_one_slot():
    core = make_core([[0]], 2)
    first, _ = watch(core, 0), watch(core, 0)
    core.release(first, 1)
    core.release(first, 1)
    assert (first.box, core.state.free[0]) == (ORIGIN, 1)


def test_a_title_at_home_takes_no_slot():
    core = make_core([[0], [1]])
    assert (ask(core, 0, home=0), core.state.free[0]) == ((outcomes.LOCAL, [], []), 1)
    assert watch(core, 0, home=1).box == 0


def test_only_the_parts_that_are_not_at_home_are_streamed():
    core = make_core([[0], [1]], segments=2)
    decision = request(core, 0, 0, 1, home=0)
    assert [(s.part, s.box) for s in decision.streams] == [(1, 1)]
    assert (decision.outcome, core.state.free[1]) == (outcomes.SERVED, 1)


def test_a_pull_for_one_part_is_taken_back_if_another_part_fails():
    core = make_core([[4, 5]], placement="lru", segments=2)
    adopt(core, 4, 0)
    assert ask(core, 0) == (outcomes.NO_COPY, [], [])
    assert (set(core.holdings(0)), core.state.free[0]) == ({4, 5}, 1)


def test_an_eviction_repacks_the_soonest_to_end_and_interrupts_the_rest():
    core = populate(core_with(Scripted), [[0], [0]], [2, 1])
    late, soon = adopt(core, 0, 0, ends=9), adopt(core, 0, 0, ends=2)
    steps = push(core, Copy(0, 1, evict=[0]))
    assert steps == [Move(soon, 0, 1), Move(late, 0, ORIGIN), Evict(0, 0), Fill(0, 1, None)]


def test_under_idlest_an_eviction_interrupts_but_a_fault_moves():
    core = populate(core_with(Scripted, "idlest"), [[0], [0], [0]])
    evicted, orphaned = adopt(core, 0, 0), adopt(core, 0, 1)
    assert push(core, Copy(0, 1, evict=[0]))[0] == Move(evicted, 0, ORIGIN)
    assert core.box_down(1, 0) == [Move(orphaned, 1, 2)]


def test_a_pinned_stream_is_neither_moved_nor_evicted():
    core = populate(core_with(Scripted), [[0, 1], [1]])
    adopt(core, 1, 0, movable=False)
    assert watch(core, 0) is None
    assert push(core, Copy(0, 2, evict=[1])) == []


def test_a_box_to_box_copy_takes_a_slot_and_serves_only_when_complete():
    core = populate(core_with(Scripted), [[0], []])
    (fill,) = push(core, Copy(1, 0, source=0))
    assert (fill.source.box, watch(core, 0)) == (0, None)
    core.filled(1, 0, 1)
    assert {watch(core, 0).box, watch(core, 0).box} == {0, 1}


def test_a_box_to_box_copy_is_cancelled_when_either_end_dies():
    for dead, evictions in ((0, [Evict(1, 0)]), (1, [])):
        core = populate(core_with(Scripted), [[0], []])
        (fill,) = push(core, Copy(1, 0, source=0))
        assert core.box_down(dead, 0) == [Move(fill.source, 0, ORIGIN), *evictions]
        assert not core.holdings(1) and not core.streams_on(0)


def test_a_dead_box_returns_with_what_fits():
    core = make_core([[0, 1], [0]], 2)
    movable, pinned = adopt(core, 0, 0), adopt(core, 0, 0, ends=2, movable=False)
    assert core.box_down(0, 0) == [Move(movable, 0, 1), Move(pinned, 0, ORIGIN)]
    assert watch(core, 1) is None
    assert (core.box_up(0, Capacity(2, storage_bytes=1500), 1, [1, 0]), watch(core, 1).box) == (
        [Evict(0, 0)],
        0,
    )


def test_a_draining_box_keeps_its_pinned_streams_and_its_copies():
    core = make_core([[0, 1], [0]], 2)
    movable, pinned = adopt(core, 0, 0), adopt(core, 0, 0, movable=False)
    assert (core.drain(0, 0), pinned.box, watch(core, 1)) == ([Move(movable, 0, 1)], 0, None)
    core.undrain(0, 0)
    assert (watch(core, 1).box, core.state.free[0]) == (0, 0)


def test_a_shrinking_box_drops_idle_copies_first():
    core = make_core([[0, 1, 2]], 2)
    watch(core, 0)
    assert core.resize_storage(0, Capacity(storage_bytes=1000), 0) == [Evict(0, 1), Evict(0, 2)]


def test_a_retired_title_goes_when_its_last_viewer_does():
    core = make_core([[0], [0]])
    stream = adopt(core, 0, 1)
    assert core.retire_part(0, 0) == [Evict(0, 0)]
    assert core.release(stream, 1) == [Evict(1, 0)]


def test_rehome_never_picks_the_same_box():
    core = make_core([[0], [0], [1]], [4, 1, 4])
    first, second = watch(core, 0), watch(core, 1)
    assert core.rehome(first, 0) == [Move(first, 0, 1)]
    assert core.rehome(second, 0) == [Move(second, 2, ORIGIN)]


def test_a_paused_viewer_gets_its_box_back():
    core = make_core([[0, 1], [0, 1]])
    other = adopt(core, 1, 0)
    decision = core.readmit(StreamRequest(0, 1, False), 0, prefer=0)
    assert decision.streams[0].box == 0
    assert decision.instructions == [Move(other, 0, 1)]


def test_a_pinned_viewer_gets_its_copy_back_and_a_movable_one_does_not():
    core = make_core([[1]])
    assert core.readmit(StreamRequest(0, 1, True), 0, prefer=0).outcome == outcomes.HOLDERS_FULL
    decision = core.readmit(StreamRequest(0, 1, False), 0, prefer=0)
    assert decision.streams[0].box == 0
    assert decision.instructions == [Evict(0, 1), Fill(0, 0, None)]


def test_preheating_spares_copies_in_use_and_takes_the_most_plentiful():
    core = make_core([[1], [2, 1]])
    adopt(core, 1, 0)
    assert core.preheat(core.parts_of(0), 2, 0) == [Evict(1, 1), Fill(1, 0, None)]
    assert core.copies_of(core.parts_of(0)) == 1


def test_nothing_is_filled_while_fills_are_off():
    core = make_core([[]], placement="lru")
    core.fills_allowed = False
    assert (ask(core, 0), core.preheat(core.parts_of(0), 1, 0)) == ((outcomes.NO_COPY, [], []), [])


def test_adoption_needs_a_copy_and_a_slot():
    core = make_core([[0]])
    assert [bool(adopt(core, part, 0)) for part in (1, 0, 0)] == [False, True, False]
