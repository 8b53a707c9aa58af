"""`exact` against brute force."""

import heapq
import itertools
from collections import Counter
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boxfleet import Scenario, simulate
from tests.core.fleets import adopt, ask, make_core, request, watch
from tracker.core import ORIGIN, Fill, Move

TITLES = 5
caches = st.lists(st.sets(st.integers(0, TITLES - 1), max_size=3).map(sorted), min_size=1, max_size=6)


def hall_holds(core, slots, movable, pinned):
    """Every set of parts has enough slots on the boxes that hold any of them, pinned streams aside."""
    for size in range(1, len(movable) + 1):
        for parts in itertools.combinations(movable, size):
            boxes = {box for part in parts for box in core.holders(part)}
            if sum(movable[part] for part in parts) > sum(slots[box] - pinned[box] for box in boxes):
                return False
    return True


def churn(core, slots, random, rounds, titles):
    """Requests, releases and new copies at random. Each answer must be Hall's."""
    running = []
    for _ in range(rounds):
        title = random.randrange(titles)
        if running and random.random() < 0.3:
            for stream in running.pop(random.randrange(len(running))):
                core.release(stream, 0)
        elif random.random() < 0.04:
            steps = list(core.preheat(core.parts_of(title), len(core.holders(title * core.stripes)) + 1, 0))
            for step in steps:  # so that no fill holds a slot
                steps += core.filled(step.box, step.part, 0) if isinstance(step, Fill) else ()
        else:
            streams = [stream for viewing in running for stream in viewing]
            movable = Counter(stream.part for stream in streams if stream.movable)
            movable.update(range(title * core.stripes, (title + 1) * core.stripes))
            pinned = Counter(stream.box for stream in streams if not stream.movable)
            before = [stream.box for stream in streams]
            decision = request(core, title, 0, 1, movable=core.stripes > 1 or random.random() < 0.85)
            admitted, steps = decision.streams, decision.instructions
            assert bool(admitted) == hall_holds(core, slots, movable, pinned)
            if admitted:
                running.append(admitted)
            else:
                assert [stream.box for stream in streams] == before and not steps
            assert all(step.target != ORIGIN for step in steps if isinstance(step, Move))
        core.check()


@settings(max_examples=120)
@given(caches, st.integers(0, 2**32))
def test_it_accepts_just_when_halls_condition_holds(caches, seed):
    random = Random(seed)
    slots = [random.randint(1, 3) for _ in caches]
    churn(make_core(caches, slots, storage=4), slots, random, 60, TITLES)


@settings(max_examples=40)
@given(
    st.lists(st.sets(st.integers(0, 5), max_size=4).map(sorted), min_size=2, max_size=5),
    st.integers(0, 2**32),
)
def test_so_it_does_with_segments(caches, seed):
    churn(make_core(caches, 1, storage=3, segments=2), [2] * len(caches), Random(seed), 40, 3)


@pytest.mark.parametrize("seed", range(4))
def test_and_where_titles_have_many_holders(seed):
    random = Random(seed)
    caches = [random.sample(range(6), 1 + (random.random() < 0.15)) for _ in range(80)]
    slots = [random.randint(1, 3) for _ in caches]
    churn(make_core(caches, slots, storage=3), slots, random, 700, 4)


def test_the_idlest_holder_is_the_idlest():
    random = Random(1)
    caches = [[t for t in range(8) if random.random() < 0.9 / (t + 1)] for _ in range(120)]
    core = make_core(caches, [random.randint(1, 6) for _ in caches], admission="idlest")
    running = []
    for _ in range(3000):
        title = random.randrange(8)
        most = max(map(core.state.free.__getitem__, core.holders(title)))
        stream = watch(core, title)
        assert (core.state.free.__getitem__(stream.box) + 1 if stream else 0) == most
        running += [stream] if stream else []
        if random.random() < 0.6 and running:
            core.release(running.pop(random.randrange(len(running))), 0)


def ladder(**settings):
    """Title 0 can be served only if three streams each step one box to the right."""
    core = make_core([[0, 1], [1, 2], [2, 3], [3]], **settings)
    return core, [adopt(core, box + 1, box) for box in range(3)]


def test_a_chain_is_carried_out_from_its_far_end():
    core, streams = ladder()
    assert ask(core, 0)[1:] == ([0], [Move(streams[2], 2, 3), Move(streams[1], 1, 2), Move(streams[0], 0, 1)])


@pytest.mark.parametrize(("limit", "accepted"), [(0, False), (2, False), (3, True)])
def test_max_moves_bounds_the_chain(limit, accepted):
    assert bool(watch(ladder(max_moves=limit)[0], 0)) == accepted


def chain_of(length, **settings):
    """Title 0 can be served only by this many moves."""
    core = make_core([[box, box + 1] for box in range(length)] + [[length]], **settings)
    for box in range(length):
        adopt(core, box + 1, box)
    return len(request(core, 0, 0, 1).instructions)


@pytest.mark.parametrize(
    ("settings", "is_exact"),
    [
        ({"placement": "adaptive"}, False),
        ({"placement": "adaptive", "admission": "exact"}, True),
        ({"placement": "adaptive", "max_moves": 9}, True),
        ({"placement": "lru"}, True),
        ({"admission": "bounded"}, False),
    ],
)
def test_only_the_default_pair_or_bounded_by_name_gives_up_on_a_long_chain(settings, is_exact):
    assert chain_of(3, **settings) == 3
    assert (chain_of(8, **settings) == 8) == is_exact


def test_the_defaults_move_fewer_streams_in_a_full_fleet_and_lose_little_by_it():
    full = Scenario(boxes=400, titles=100, storage=10, load=1, holding="exponential", length=10, warmup=0.5)
    default, exact = simulate(full), simulate(full, admission="exact")
    assert default.moves < 0.8 * exact.moves
    assert default.origin_load < exact.origin_load + 0.02


def fewest_moves(core, part):
    """A plain search over boxes."""
    seen = boxes = set(core.holders(part))
    moves = 0
    while boxes and not any(map(core.state.free.__getitem__, boxes)):
        moves += 1
        boxes = {
            other for box in boxes for s in core.streams_on(box) for other in core.holders(s.part)
        } - seen
        seen = seen | boxes
    return moves if boxes else None


@pytest.mark.parametrize("limit", [None, 3])
def test_chains_are_the_shortest_in_a_sparse_fleet(limit):
    random = Random(2)
    caches = [sorted({int(60 * random.random() ** 1.5) for _ in range(2)}) for _ in range(150)]
    core, running, longest = make_core(caches, 2, titles=60, max_moves=limit), [], 0
    for _ in range(4000):
        title = int(60 * random.random() ** 1.5)
        needed = fewest_moves(core, title)
        decision = request(core, title, 0, 1)
        assert bool(decision.streams) == (needed is not None and needed <= (limit or needed))
        assert len(decision.instructions) == (needed if decision.streams else 0)
        longest = max(longest, len(decision.instructions))
        running += decision.streams
        if len(running) > 280 and random.random() < 0.7:
            core.release(running.pop(random.randrange(len(running))), 0)
    core.check()
    assert longest >= (limit or 5)


def test_the_shortest_chain_wins():
    core = make_core([[0, 1], [1, 2], [2], [0, 3], [3]])
    streams = [adopt(core, part, box) for part, box in [(1, 0), (2, 1), (3, 3)]]
    assert request(core, 0, 0, 1).instructions == [Move(streams[2], 3, 4)]


@pytest.mark.parametrize(
    ("caches", "slots", "rates", "losses"),
    [
        ([[0, 1], [1, 2]], 1, [1, 1, 1], [0.6, 0.466667, 0.6]),
        ([[0, 1], [1, 2], [0, 2]], 2, [2, 1.5, 1], [0.175215, 0.154943, 0.146011]),
    ],
)
def test_a_long_run_meets_the_stationary_loss(caches, slots, rates, losses):
    count, rng = 120_000, np.random.default_rng(0)
    titles = rng.choice(3, count, p=np.array(rates) / sum(rates))
    times = np.cumsum(rng.exponential(1 / sum(rates), count))
    ends = times + rng.exponential(1, count)
    core, running, lost = make_core(caches, slots), [], []
    for title, now, end in zip(titles.tolist(), times.tolist(), ends.tolist(), strict=True):
        while running and running[0][0] <= now:
            core.release(heapq.heappop(running)[1], now)
        stream = watch(core, title, now, end)
        lost.append(stream is None)
        if stream:
            heapq.heappush(running, (end, stream))
    assert np.bincount(titles, lost) / np.bincount(titles) == pytest.approx(losses, abs=0.008)
