"""What sets each built-in policy apart. The paper's laws are tested in tests/theory."""

from collections import Counter

import numpy as np
import pytest

from boxfleet import InputError, Scenario
from boxfleet.policies.loading import build_core, check_policies
from boxfleet_wire import outcomes
from tests.core.fleets import adopt, ask, make_core, request, watch
from tests.support.sampling import inclusion_probabilities
from tracker.core import ORIGIN, Capacity, Evict, Fill, Move
from tracker.placement.sampling import sample_exact


def preloaded(boxes, popularity, storage, *, one_by_one=False, sizes=None, **settings):
    core = build_core(Scenario(boxes=boxes, **settings), seed=3, popularity=popularity, strict=True)
    for size in sizes or [1000] * len(popularity):
        core.add_title(size, 1.0)
    for _ in range(boxes):
        core.add_box(Capacity(4, None, *storage), 0)
        if one_by_one:
            core.preload(0)
    core.preload(0)
    core.check()
    return [sorted(core.holdings(box)) for box in range(boxes)]


def zipf(count, skew=0.8):
    weights = np.arange(1.0, count + 1) ** -skew
    return (weights / weights.sum()).tolist()


@pytest.mark.parametrize("placement", ["uniform", "proportional", "independent", "hot-warm-cold"])
def test_boxes_may_join_one_at_a_time(placement):
    together, apart = (
        preloaded(30, zipf(20), (3, None), one_by_one=flag, placement=placement, mode="p2p")
        for flag in (False, True)
    )
    assert together == apart and all(together)


def test_uniform_deals_the_catalogue_evenly():
    caches = preloaded(10, zipf(15), (6, None), placement="uniform")
    assert Counter(part for cache in caches for part in cache) == dict.fromkeys(range(15), 4)


@pytest.mark.parametrize("placement", ["uniform", "proportional"])
def test_storage_in_bytes_is_well_used_by_unequal_titles(placement):
    sizes = [100, 300, 900, 50_000] * 10
    caches = preloaded(50, zipf(40), (None, 3000), sizes=sizes, placement=placement)
    assert np.mean([sum(sizes[part] for part in cache) for cache in caches]) > 2400


def test_a_title_that_nobody_wants_is_not_stored():
    assert preloaded(2, [0.7, 0.0, 0.3], (5, None), placement="proportional") == [[0, 2]] * 2


def test_the_exact_sampler_survives_steep_skew_and_large_sets():
    weights = zipf(300, 6)
    sets = sample_exact(weights, 100, 400, np.random.default_rng(0))
    assert (np.diff(sets) > 0).all()
    seen = np.bincount(sets.ravel(), minlength=300) / 400
    assert seen == pytest.approx(inclusion_probabilities(weights, 100), abs=0.09)


def test_a_sampler_that_would_not_finish_is_refused():
    with pytest.raises(InputError, match=r"retry sampler would not finish.*--sampler exact"):
        preloaded(4, zipf(500, 2), (10, None), placement="proportional", sampler="retry")


def test_hot_warm_cold_has_three_kinds_of_title():
    caches = preloaded(200, zipf(500), (10, None), placement="hot-warm-cold", mode="p2p", load=3)
    copies = Counter(part for cache in caches for part in cache)
    assert [copies[part] for part in range(9)] == [200] * 9
    assert copies[9] == 7 and max(copies) <= 87 and copies.total() == 2000


def test_lru_drops_the_least_recently_used_title_that_is_idle():
    core = make_core([[0, 1, 2]], 3, placement="lru")
    watch(core, 0)
    for title in (2, 1):
        core.release(watch(core, title), 0)
    assert ask(core, 3) == (outcomes.PULLED, [0], [Evict(0, 2), Fill(0, 3, None)])


def test_the_ring_keeps_a_title_on_one_box_until_it_is_full():
    core = make_core([[]] * 8, 2, storage=4, placement="lru", admission="hash-ring")
    decisions = [request(core, 5, 0, 1) for _ in range(4)]
    boxes = [decision.streams[0].box for decision in decisions]
    assert boxes[0] == boxes[1] != boxes[2] == boxes[3]
    assert [step.box for decision in decisions for step in decision.instructions] == [boxes[0], boxes[2]]


def test_a_box_that_leaves_the_ring_displaces_only_its_own_titles():
    core = make_core([[]] * 8, 99, storage=99, titles=40, placement="lru", admission="hash-ring")
    before = [watch(core, title).box for title in range(40)]
    core.box_down(before[0], 0)
    after = [watch(core, title).box for title in range(40)]
    assert [old == new for old, new in zip(before, after, strict=True)] == [
        box != before[0] for box in before
    ]


def test_the_heuristic_moves_a_busier_title_aside():
    core = make_core([[0, 1], [1]], admission="heuristic")
    stream = adopt(core, 1, 0)
    assert ask(core, 0) == (outcomes.SERVED, [0], [Move(stream, 0, 1)])


def test_the_heuristic_interrupts_its_last_orphan_and_spares_quieter_titles():
    core = make_core([[0, 1]], admission="heuristic")
    stream = watch(core, 1)
    assert ask(core, 0) == (outcomes.SERVED, [0], [Move(stream, 0, ORIGIN)])
    assert watch(core, 0) is None


def test_the_counter_rule_turns_down_a_title_with_too_few_copies():
    core = make_core([[0, 1, 2, 3], [0, 1, 4, 5], [0, 6, 7, 8]], admission="counter", counter_boxes=1)
    assert ask(core, 1) == (outcomes.DECLINED, [], [])  # 2 < 4 ** 0.75 < 3
    assert watch(core, 0)


def test_the_counters_fall_again():
    core = make_core([[0], [0]], admission="counter", counter_boxes=2)
    first, second, third = (watch(core, 0) for _ in range(3))
    assert first and second and not third
    core.release(first, 1)
    assert watch(core, 0)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"placement": "uniform", "admission": "hash-ring"}, "never pulls"),
        ({"admission": "counter"}, "copies stay put"),
        ({"placement": "hot-warm-cold"}, "--mode p2p"),
        ({"placement": "lur"}, "did you mean 'lru'"),
    ],
)
def test_nonsense_is_refused_with_the_reason(settings, reason):
    with pytest.raises(InputError, match=reason):
        check_policies(Scenario(**settings))


def test_a_placement_that_needs_popularity_says_so():
    with pytest.raises(InputError, match="--popularity"):
        build_core(Scenario(placement="proportional"), seed=0, popularity=None, strict=False)
