"""The public formulas against known values, brute force and general solvers."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import minimize

from boxfleet import theory
from boxfleet.theory.recorded import excess_seconds, unavoidable_fetches, unavoidable_losses
from boxfleet_wire.errors import InputError


def subsets(items):
    return [
        set(chosen) for size in range(1, len(items) + 1) for chosen in itertools.combinations(items, size)
    ]


def reach(holdings, slots, titles):
    return sum(its_slots for held, its_slots in zip(holdings, slots, strict=True) if held & titles)


def random_fleet(rng, titles=5, boxes=5):
    holdings = [set(rng.choice(titles, rng.integers(1, 3), replace=False).tolist()) for _ in range(boxes)]
    return holdings, rng.integers(1, 4, boxes).tolist()


@pytest.mark.parametrize(
    ("demand", "slots", "loss"),
    [(1, 1, 0.5), (10, 10, 0.214582), (16000, 16000, 0.006281), (3, 0, 1), (0, 3, 0), (1, 10**12, 0)],
)
def test_erlang_known_values(demand, slots, loss):
    assert theory.erlang_loss(demand, slots) == pytest.approx(loss, abs=5e-7)


@pytest.mark.parametrize(("demand", "slots"), [(1, 60), (300, 200), (200, 300), (900, 5)])
def test_erlang_equals_its_definition_in_exact_arithmetic(demand, slots):
    terms = [Fraction(demand**n, math.factorial(n)) for n in range(slots + 1)]
    assert theory.erlang_loss(demand, slots) == pytest.approx(float(terms[-1] / sum(terms)), rel=1e-10, abs=0)


def test_erlang_is_stable_for_a_billion_slots():
    assert theory.erlang_loss(1e9, 10**9) == pytest.approx(math.sqrt(2 / math.pi / 1e9), rel=1e-4)
    assert theory.erlang_loss(1.25e9, 10**9) == pytest.approx(theory.limit_loss(1.25)) == 0.2
    assert theory.limit_loss(0.9) == 0


@pytest.mark.parametrize(
    ("holdings", "slots", "demand", "loss"),
    [
        ([{0, 1}, {1, 2}], 1, [1, 1, 1], [0.6, 0.466667, 0.6]),
        ([{0, 1}, {1, 2}, {0, 2}], 2, [2, 1.5, 1], [0.175215, 0.154943, 0.146011]),
        ([{0, 1}, {0, 1}], [4, 6], [10, 0, 5], [0.214582, 0.214582, 1]),
    ],
)
def test_stationary_loss_known_values(holdings, slots, demand, loss):
    assert theory.stationary_loss(holdings, slots, demand) == pytest.approx(loss, abs=5e-7)


@pytest.mark.parametrize(
    ("load", "absorbed", "last"), [(1.5, 1.40145, 389), (2, 1.536957, 193), (3, 1.809387, 86)]
)
def test_p2p_optimum_known_values(load, absorbed, last):
    optimum = theory.p2p_optimum(theory.zipf_popularity(500), storage=10, load=load)
    assert optimum.absorbed_load == pytest.approx(absorbed, abs=5e-6)
    assert optimum.lossless_titles == last
    assert optimum.loss == pytest.approx(1 - absorbed / load, abs=5e-6)


@pytest.mark.parametrize(
    ("titles", "load", "floor"), [(500, 0.9, 0.0002), (2000, 0.9, 0.018), (10000, 0.8, 0.327)]
)
def test_floors_for_200_boxes(titles, load, floor):
    fixed = theory.fixed_placement_floor(
        theory.zipf_popularity(titles), boxes=200, storage=10, slots=4, load=load
    )
    best = max(fixed, theory.erlang_loss(load * 800, 800))
    assert best == pytest.approx(floor, abs=0.0005 if floor > 0.001 else 0.00005)


@pytest.mark.parametrize("seed", range(8))
def test_fixed_placement_floor_is_the_best_way_to_share_out_copies(seed):
    rng = np.random.default_rng(seed)
    popularity, load = rng.dirichlet(np.ones(4)), rng.uniform(0.2, 3)
    best = min(
        sum(
            share * theory.erlang_loss(share * load * 6, 2 * copies.count(title))
            for title, share in enumerate(popularity)
        )
        for copies in itertools.combinations_with_replacement(range(4), 6)
    )
    assert theory.fixed_placement_floor(popularity, boxes=3, storage=2, slots=2, load=load) == pytest.approx(
        best
    )


def test_fixed_placement_floor_of_a_huge_fleet_is_its_fluid_limit():
    floor = theory.fixed_placement_floor([3, 1], boxes=10**7, storage=1, slots=4, load=2)
    assert floor == pytest.approx(0.5)


def test_large_catalogue_floor_weighs_the_rare_half_by_its_requests():
    assert theory.large_catalogue_floor([2], [1], storage=1, slots=1) == 0.25
    assert theory.large_catalogue_floor([1, 1], [1, 3], storage=1, slots=1) == 0.125


def test_hall_names_the_smallest_set_with_the_largest_shortfall():
    rng, violations = np.random.default_rng(0), 0
    for _ in range(300):
        holdings, slots = random_fleet(rng)
        streams = rng.integers(0, 6, 5) / rng.choice([1, 2, 4])
        shortfall = {
            frozenset(s): streams[list(s)].sum() - reach(holdings, slots, s) for s in subsets(range(5))
        }
        worst = max(shortfall, key=lambda titles: (shortfall[titles], -len(titles)))
        found = theory.hall_violation(holdings, slots, streams)
        if shortfall[worst] <= 0:
            assert found is None
        else:
            violations += 1
            assert (found.titles, found.streams - found.slots) == (worst, shortfall[worst])
    assert 50 < violations < 250


@pytest.mark.parametrize("seed", range(10))
def test_kelly_loss_solves_opt_1(seed):
    rng = np.random.default_rng(seed)
    holdings, slots = random_fleet(rng)
    holdings, slots = [*holdings, set(range(5))], [*slots, 1]
    demand = rng.uniform(0.3, 7, 5)
    member = np.array([[title in s for title in range(5)] for s in subsets(range(5))], dtype=float)
    capacity = np.array([reach(holdings, slots, s) for s in subsets(range(5))])
    solved = minimize(
        lambda x: x @ (np.log(x / demand) - 1),
        np.full(5, 0.1),
        jac=lambda x: np.log(x / demand),
        bounds=[(1e-9, None)] * 5,
        constraints={"type": "ineq", "fun": lambda x: capacity - member @ x, "jac": lambda _: -member},
        method="SLSQP",
        tol=1e-12,
    )
    assert theory.kelly_loss(holdings, slots, demand) == pytest.approx(1 - solved.x / demand, abs=1e-4)


def test_kelly_loses_all_of_a_title_that_no_box_holds():
    assert theory.kelly_loss([{0}, {1}], [1, 0], [0.5, 1, 1]).tolist() == [0, 1, 1]


def test_product_law_by_hand():
    law = theory.product_law([3, 2, 1, 0], 2)
    assert law == pytest.approx(
        {frozenset({0, 1}): 6 / 11, frozenset({0, 2}): 3 / 11, frozenset({1, 2}): 2 / 11}
    )


@pytest.mark.parametrize("seed", range(10))
def test_unavoidable_losses_against_every_choice_of_requests(seed):
    rng = np.random.default_rng(seed)
    times, holds = np.sort(rng.integers(0, 10, 8)).astype(float), rng.integers(1, 7, 8).astype(float)
    playing = (times[:, None] <= np.arange(16)) & (np.arange(16) < (times + holds)[:, None])
    most = max(len(kept) for kept in subsets(range(8)) if playing[list(kept)].sum(axis=0).max() <= 2)
    assert unavoidable_losses(times, holds, 2) == 8 - most
    assert excess_seconds(times, holds, 2) == np.maximum(playing.sum(axis=0) - 2, 0).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.erlang_loss(-1, 3), "demand must be 0 or more"),
        (lambda: theory.erlang_loss(float("nan"), 3), "demand must be a finite number"),
        (lambda: theory.erlang_loss(1, 2.5), "slots must be a whole number"),
        (lambda: theory.limit_loss("1.2"), "load must be a finite number"),
        (lambda: theory.zipf_popularity(0), "titles must be a whole number, 1 or more"),
        (lambda: theory.product_law([1, 0], 2), "only 1 titles have any popularity"),
        (lambda: theory.product_law(np.ones(500), 10), "too many to list"),
        (lambda: theory.p2p_optimum([0, 0], storage=1, load=1), "an entry above 0"),
        (lambda: theory.p2p_optimum([1, -2], storage=1, load=1), r"popularity\[1\]"),
        (lambda: theory.p2p_optimum([1], storage=1, load=0), "load must be above 0"),
        (lambda: theory.hall_violation([{0, 3}], 1, [1, 1]), "box 0 holds 3"),
        (lambda: theory.hall_violation([0, 1], 1, [1, 1]), "one collection of titles a box"),
        (lambda: theory.kelly_loss([{0}], [1, 2], [1]), "2 entries for 1 boxes"),
        (lambda: theory.stationary_loss([{0}], 1.5, [1]), "whole numbers"),
        (lambda: theory.stationary_loss([{0}], 1, np.ones(40)), "at most 14 titles"),
        (lambda: theory.stationary_loss([{0, 1}], 10**5, [1, 1]), "too many for the exact loss"),
        (
            lambda: theory.large_catalogue_floor([1], [1, 2], storage=1, slots=1),
            "1 classes, but demand has 2",
        ),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(10))
def test_unavoidable_fetches_against_every_way_to_run_a_cache(seed):
    titles = np.random.default_rng(seed).integers(0, 6, 25)
    misses = dict.fromkeys(map(frozenset, itertools.combinations(range(6), 2)), 0)
    for title in titles.tolist():
        before, misses = misses, {}
        for cache, count in before.items():
            for after in map(frozenset, itertools.combinations(cache | {title}, 2)):
                misses[after] = min(misses.get(after, 99), count + (title not in cache))
    assert unavoidable_fetches(titles, 2) == min(misses.values())
