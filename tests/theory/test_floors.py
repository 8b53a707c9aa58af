"""The floor in a result: the right one for the scenario, and never above what a policy does."""

import pytest

from boxfleet import Scenario, plan, simulate, theory
from boxfleet.theory.floors import loss_floor
from boxfleet.workload.prepare import prepare

TIGHT = Scenario(boxes=10, titles=200, storage=4, load=0.9, length=60)
POPULARITY = theory.zipf_popularity(200)
UNSTORED = POPULARITY[40:].sum()


def floor_of(**settings):
    return loss_floor(prepare(TIGHT.replace(**settings)))


def test_ample_storage_leaves_erlangs_floor():
    assert floor_of(storage=50) == pytest.approx(theory.erlang_loss(36, 40))


def test_the_floor_for_a_fixed_placement_is_claimed_only_while_all_stays_fixed():
    fixed = theory.fixed_placement_floor(POPULARITY, boxes=10, storage=4, slots=4, load=0.9)
    assert floor_of(placement="uniform") == pytest.approx(fixed)
    assert fixed > UNSTORED + 0.01
    assert floor_of(placement="lru") == pytest.approx(UNSTORED)
    assert floor_of(placement="uniform", drift=0.1) == pytest.approx(UNSTORED)
    assert floor_of(placement="uniform", churn={"rate": 0.1}) == pytest.approx(UNSTORED)


def test_storage_in_bytes_counts_the_titles_that_fit():
    assert floor_of(storage="4.9MB", title_size="1MB") == pytest.approx(UNSTORED)


def test_local_reads_lower_the_floor():
    assert floor_of(mode="p2p", storage=200, load=3) == 0


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "requests.csv"
    path.write_text("time,title\n0,a\n1,a\n2,a\n100,b\n200,c\n300,d\n400,a\n500,b\n")
    return Scenario(trace=path, duration=10, boxes=1, slots=2, storage=2, warmup=0)


def test_a_trace_is_bounded_by_its_own_requests(trace):
    assert loss_floor(prepare(trace)) == 1 / 8  # three at once on two slots
    assert loss_floor(prepare(trace.replace(placement="uniform"))) == 2 / 8  # c and d
    assert loss_floor(prepare(trace.replace(slots=3))) is None
    assert plan(trace, storage=1).bounds["offload"] == 4 / 8


def test_no_floor_from_one_run_is_claimed_for_several():
    crowded = {"flash_crowds": [{"at": 20, "length": 10, "load": 3}]}
    assert floor_of(**crowded) > 0.2
    assert floor_of(**crowded, runs=2) is None


@pytest.mark.parametrize("placement", ["proportional", "lru", "adaptive"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"storage": 40, "load": 1.5},
        {"segments": 2},
        {"mode": "p2p", "storage": 30, "load": 3, "length": 20},
        {"box_groups": [{"count": 2, "slots": 12, "storage": 20}, {"count": 8, "slots": 1}]},
        {"daily_cycle": {"period": 20, "swing": 1}, "storage": 40},
    ],
)
def test_no_policy_beats_the_bounds(placement, settings):
    result = simulate(TIGHT, placement=placement, **settings)
    assert result.floor > 0.05
    assert result.loss > result.floor - 0.02
    assert 1 - result.origin_load < plan(result.scenario).bounds["offload"] + 0.02
