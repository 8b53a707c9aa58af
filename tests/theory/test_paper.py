"""Tan and Massoulié's claims, in the paper's order, each checked on the code that the fleet runs."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import chisquare

from boxfleet import Scenario, plan, simulate, theory
from boxfleet.policies.loading import build_core
from boxfleet.simulator.run import Run
from boxfleet.workload.prepare import prepare
from tests.core.fleets import request
from tests.support.sampling import inclusion_probabilities
from tracker.core import Capacity
from tracker.placement.sampling import best_beta


def core_of(holdings, titles, slots, **settings):
    core = build_core(Scenario(placement="uniform", **settings), seed=0, popularity=None, strict=True)
    for _ in range(titles):
        core.add_title(1024, 1.0)
    for held in holdings:
        core.add_box(Capacity(slots, storage_titles=len(held)), 0.0, sorted(held))
    return core


def holdings_after(scenario, play=False):
    run = Run(prepare(scenario))
    if play:
        run.play(run.prepared.workload.span)
    return [frozenset(run.core.holdings(box)) for box in range(scenario.boxes)]


def fit(holdings, law):
    """The chi-square test's p-value."""
    seen = Counter(holdings)
    assert set(seen) <= set(law)
    return chisquare([seen[held] for held in law], [chance * len(holdings) for chance in law.values()]).pvalue


def arrivals(core, rng, titles, steps, leaving):
    """Random requests and departures. Yields the streams a title with each request, and its fate."""
    running = []
    for now in range(steps):
        if running and rng.random() < leaving:
            core.release(running.pop(rng.integers(len(running))), now)
            continue
        title = int(rng.integers(titles))
        wanted = np.bincount([title, *(stream.part for stream in running)], minlength=titles)
        streams = request(core, title, now, steps).streams
        running += streams
        yield wanted, bool(streams)


def random_holdings(rng, boxes, titles, storage):
    return [set(rng.choice(titles, storage, replace=False).tolist()) for _ in range(boxes)]


# Section III: the model


@pytest.mark.parametrize("seed", range(3))
def test_repacking_admits_a_request_just_when_halls_condition_holds(seed):
    rng = np.random.default_rng(seed)
    holdings = random_holdings(rng, boxes=6, titles=7, storage=2)
    fates = Counter()
    for wanted, admitted in arrivals(core_of(holdings, 7, 2), rng, 7, steps=500, leaving=0.4):
        assert admitted == (theory.hall_violation(holdings, 2, wanted) is None)
        fates[admitted] += 1
    assert min(fates[True], fates[False]) > 20


@pytest.mark.parametrize("holding", ["fixed", "exponential"])
def test_running_streams_follow_the_product_form_whatever_the_viewing_times(holding):
    scenario = Scenario(boxes=3, titles=4, storage=2, slots=2, placement="uniform", holding=holding)
    exact = plan(scenario).placement["exact_loss"]
    assert simulate(scenario, length=6000).loss == pytest.approx(exact, abs=0.012)


# Section IV-A and appendix C: three ways to one law

SMALL = Scenario(boxes=3000, titles=6, storage=3, zipf=1.0, slots=1, length=0.1, placement="proportional")
LAW = theory.product_law(theory.zipf_popularity(6, 1.0), 3)


@pytest.mark.parametrize("sampler", ["exact", "retry", "bernoulli"])
def test_each_sampler_gives_the_product_law(sampler):
    assert fit(holdings_after(SMALL.replace(sampler=sampler)), LAW) > 0.001


def test_the_push_rule_tends_to_the_product_law():
    pushed = SMALL.replace(placement="demand-driven", admission="idlest", boxes=1000, load=0.5, length=80)
    assert fit(holdings_after(pushed), LAW) < 1e-9  # it starts far from it
    assert fit(holdings_after(pushed, play=True), LAW) > 0.001


def test_drawing_without_replacement_is_another_law():
    rng, popularity = np.random.default_rng(0), theory.zipf_popularity(6, 1.0)
    drawn = [frozenset(rng.choice(6, 3, replace=False, p=popularity).tolist()) for _ in range(SMALL.boxes)]
    assert fit(drawn, LAW) < 1e-6


def test_the_law_and_the_best_beta_at_the_papers_size():
    popularity = theory.zipf_popularity(500)
    held = inclusion_probabilities(popularity, 10)[[0, 1, 9, 99, 499]]
    assert held == pytest.approx([0.47479, 0.33844, 0.12113, 0.02115, 0.00592], abs=5e-6)
    assert best_beta(popularity, 10) == pytest.approx(11.1505, abs=5e-5)


# Section IV-C: Theorem 1


@pytest.mark.parametrize(("storage", "load"), list(itertools.product([1, 2, 4], [0.7, 1.0, 1.6])))
def test_in_the_limit_the_product_law_loses_the_optimum_of_every_title(storage, load):
    popularity = np.random.default_rng(storage).dirichlet(np.full(7, 0.5))
    law = theory.product_law(popularity, storage)
    loss = theory.kelly_loss(list(law), list(law.values()), load * popularity)
    assert loss == pytest.approx(np.full(7, max(0, 1 - 1 / load)), abs=1e-9)


def test_in_the_limit_uniform_placement_loses_even_under_light_load():
    loss = theory.kelly_loss([{0}, {1}], 0.5, 0.8 * np.array([0.9, 0.1]))
    assert loss == pytest.approx([1 - 0.5 / 0.72, 0])


# Section IV-D: the simulations


@pytest.mark.parametrize("load", [0.8, 1.2])
def test_loss_approaches_the_optimum_as_the_fleet_grows(load):
    scenario = Scenario(titles=20, storage=3, load=load, placement="proportional", holding="exponential")
    gaps = [
        simulate(scenario, boxes=boxes, length=length).loss - theory.limit_loss(load)
        for boxes, length in [(5, 400), (25, 150), (400, 20)]
    ]
    assert gaps[0] > gaps[1] + 0.03 > gaps[2] + 0.04
    assert abs(gaps[2]) < 0.015


FLEET = Scenario(boxes=300, titles=40, storage=5, load=0.8, holding="exponential", length=10)


def test_uniform_placement_loses_more_as_popularity_is_more_skewed_and_proportional_does_not():
    def losses(placement):
        return [simulate(FLEET, placement=placement, zipf=zipf).loss for zipf in (0.4, 1.2)]

    mild, steep = losses("uniform")
    assert steep > mild + 0.15
    assert max(losses("proportional")) < 0.01


def test_the_push_rule_needs_one_move_and_then_loses_little_but_offloads_little():
    without = simulate(FLEET, placement="demand-driven", admission="idlest")
    with_one = simulate(FLEET, placement="demand-driven", admission="heuristic", max_moves=1)
    assert without.loss > 0.2 and without.interrupted > 10 * without.rejected
    assert with_one.loss < 0.02
    assert with_one.origin_load > 0.7


# Section V: Theorem 2 and its corollary


def solve_opt_2(loads, storage):
    """The linear programme as the paper states it, over (m, lambda, x)."""
    count = len(loads)
    eye, zero, ones, none = np.eye(count), np.zeros((count, count)), np.ones(count), np.zeros(count)
    solved = linprog(
        -np.concatenate([loads, none, ones]),
        A_ub=np.block(
            [[-eye, eye, zero], [zero, -eye, eye], [np.diag(loads), zero, eye], [none, ones, none]]
        ),
        b_ub=np.concatenate([none, none, loads, [1]]),
        A_eq=[np.concatenate([ones, none, none])],
        b_eq=[storage],
        bounds=(0, 1),
    )
    assert solved.success
    return -solved.fun


@pytest.mark.parametrize(("storage", "load"), list(itertools.product([1, 3, 29, 30], [0.5, 1, 1.5, 3, 20])))
def test_theorem_2_equals_a_linear_programming_solver(storage, load):
    popularity = np.random.default_rng(storage).dirichlet(np.full(30, 0.7))  # in no order
    optimum = theory.p2p_optimum(popularity, storage=storage, load=load)
    assert optimum.absorbed_load == pytest.approx(solve_opt_2(load * popularity, storage), abs=1e-7)
    assert optimum.shares.sum() == pytest.approx(storage)


def test_hot_warm_cold_approaches_that_bound_and_proportional_does_not():
    scenario = Scenario(mode="p2p", titles=30, storage=4, load=3, admission="idlest", length=6)
    small, large = (simulate(scenario, placement="hot-warm-cold", boxes=boxes) for boxes in (30, 600))
    bound = theory.p2p_optimum(theory.zipf_popularity(30), storage=4, load=3).loss
    assert small.floor == large.floor == pytest.approx(bound)
    assert bound - 0.005 < large.loss < bound + 0.02
    assert large.loss < small.loss
    assert simulate(scenario, placement="proportional", boxes=300).loss > bound + 0.08


# Section VI: the large catalogue


def large_catalogue(boxes, **settings):
    classes = [{"titles_per_box": 0.25, "weight": 2}, {"titles_per_box": 0.75, "weight": 1}]
    return Scenario(boxes=boxes, classes=classes, placement="independent", load=0.5, **settings)


def test_lemma_1_with_bounded_storage_no_fleet_is_large_enough():
    small, large = (large_catalogue(boxes, storage=1, slots=1, length=30) for boxes in (100, 1000))
    floor = plan(large).bounds["large_catalogue"]
    assert floor == pytest.approx(0.4 * theory.erlang_loss(0.4, 2))
    assert plan(small).bounds["large_catalogue"] == pytest.approx(floor)
    assert floor < plan(large).bounds["fixed_placement"] < simulate(large).loss


def test_lemma_2_independent_draws_rarely_repeat_in_a_large_catalogue():
    def repeating(boxes):
        return np.mean(
            [len(held) < 4 for held in holdings_after(large_catalogue(boxes, storage=4, length=1))]
        )

    assert repeating(2000) < 0.01 < 0.1 < repeating(20)


@pytest.mark.parametrize("named", [1, 2, 3])
def test_the_counter_rule_never_admits_an_infeasible_set(named, monkeypatch):
    """The rule's verdict is seen before its search for a real slot, which would hide a wrong one."""
    rng = np.random.default_rng(named)
    holdings = random_holdings(rng, boxes=12, titles=8, storage=3)
    core = core_of(holdings, 8, 2, admission="counter", counter_boxes=named)
    view, passed = core.admission.fleet, []
    search = view.shortest_repack
    monkeypatch.setattr(view, "shortest_repack", lambda *given: passed.append(True) or search(*given))
    fates = Counter()
    for wanted, admitted in arrivals(core, rng, 8, steps=1500, leaving=0.2):
        feasible = theory.hall_violation(holdings, 2, wanted) is None
        assert admitted == bool(passed)
        assert feasible or not passed
        passed.clear()
        fates[admitted, feasible] += 1
    assert fates[True, True] > 100 and fates[False, True] > 0  # and it is the stricter rule


def test_a_title_with_fewer_than_m_to_the_three_quarters_copies_is_never_served():
    holdings = [set(range(2, 17)) | {int(box < 8)} for box in range(15)]  # M=16: 7 copies of 0, and 8 of 1
    core = core_of(holdings, 17, 2, admission="counter", counter_boxes=2)
    assert not request(core, 0, 0, 1).streams
    assert request(core, 1, 0, 1).streams


def test_theorem_3_the_counter_rules_loss_vanishes_as_storage_grows():
    losses = [
        simulate(
            large_catalogue(300, admission="counter", length=10), storage=storage, counter_boxes=named
        ).loss
        for storage, named in [(4, 2), (16, 4), (64, 8)]
    ]
    assert losses[0] > 2 * losses[1] > 4 * losses[2]
    assert losses[2] < 0.01


# Appendix F: titles in parts


def test_theorem_1_holds_for_titles_in_parts():
    result = simulate(FLEET, placement="proportional", segments=4, load=1.2, titles=15, boxes=150, length=20)
    assert result.loss == pytest.approx(theory.erlang_loss(720, 600), abs=0.02)
