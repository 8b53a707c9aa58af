import numpy as np
import pytest
from scipy import stats

from boxfleet import InputError, Scenario
from boxfleet.workload.prepare import prepare
from boxfleet.workload.requests import drifted, poisson_times


def workload(run=0, **settings):
    return prepare(Scenario(**{"boxes": 100, "titles": 20, "length": 100} | settings), run).workload


def test_arrivals_are_poisson_over_zipf_at_the_load_asked_for():
    made = workload(load=0.5, zipf=1.1, zipf_shift=3, holding="exponential", mode="p2p")
    assert stats.kstest(np.diff(made.times), "expon", args=(0, 2 / 200)).pvalue > 0.001
    assert stats.kstest(made.holds, "expon", args=(0, 2)).pvalue > 0.001
    weights = (3 + np.arange(1, 21)) ** -1.1
    for half in np.array_split(made.titles, 2):
        assert stats.chisquare(np.bincount(half), weights / weights.sum() * len(half)).pvalue > 0.001
    assert stats.chisquare(np.bincount(made.homes, minlength=100)).pvalue > 0.001


def test_requests_depend_on_seed_and_run_and_never_on_policies_or_faults():
    base = workload()
    other = workload(placement="lru", admission="idlest", storage=3, churn={"rate": 0.1})
    assert np.array_equal(base.times, other.times) and np.array_equal(base.titles, other.titles)
    assert len({made.times[0] for made in (base, workload(seed=1), workload(run=1))}) == 3


def test_drift_equals_swapping_one_request_at_a_time():
    source = np.random.default_rng(0)
    times, swap_times = poisson_times(source, 50, 0, 10), poisson_times(source, 5, 0, 10)
    ranks = source.integers(7, size=len(times))
    rng = np.random.default_rng(1)
    first = rng.integers(7, size=len(swap_times))
    swaps = list(zip(swap_times, first, (first + rng.integers(1, 7, size=len(first))) % 7, strict=True))
    title_at, expected = list(range(7)), []
    for time, rank in zip(times, ranks, strict=True):
        while swaps and swaps[0][0] < time:
            _, one, other = swaps.pop(0)
            title_at[one], title_at[other] = title_at[other], title_at[one]
        expected.append(title_at[rank])
    assert drifted(np.random.default_rng(1), times, ranks, 7, swap_times).tolist() == expected


def test_drift_has_the_stated_rate():
    """Each swap touches 2 of the titles, so a title keeps its rank for time t with chance exp(-2 drift t)."""
    still, moving = (workload(titles=5000, zipf=0, drift=drift) for drift in (0, 0.005))
    late = still.times > 190
    assert (still.titles[late] == moving.titles[late]).mean() == pytest.approx(np.exp(-0.975), abs=0.04)


def test_classes_share_requests_by_weight():
    prepared = prepare(
        Scenario(boxes=10, classes=[{"titles_per_box": 0.3}, {"titles_per_box": 0.1, "weight": 7}])
    )
    assert prepared.popularity.tolist() == pytest.approx([0.7, 0.1, 0.1, 0.1])


def test_a_flash_crowd_adds_its_load_to_one_title_for_a_while():
    calm, crowded = workload(), workload(flash_crowds=[{"at": 10, "length": "40s", "load": 0.5, "rank": 7}])
    assert (np.diff(crowded.times) >= 0).all()
    extra = ~np.isin(crowded.times, calm.times)
    assert set(crowded.titles[extra]) == {6}
    assert 20 <= crowded.times[extra].min() < crowded.times[extra].max() <= 60
    assert extra.sum() == pytest.approx(0.5 * 400 * 20, rel=0.05)


def test_a_daily_cycle_keeps_the_mean_and_peaks_at_half_its_period():
    made = workload(daily_cycle={"period": 50, "swing": 0.6})
    assert len(made) == pytest.approx(32000, rel=0.02)
    assert np.cos(2 * np.pi * made.times / 100).mean() == pytest.approx(-0.3, abs=0.015)


def test_faults_strike_only_running_boxes_and_end_when_told():
    faults = [
        {"kind": "kill-box", "at": 1, "boxes": 0.5},
        {"kind": "freeze-box", "at": 2, "boxes": 8, "down_for": "3s"},
        {"kind": "restart-tracker", "at": 3},
    ]
    events = prepare(Scenario(faults=faults)).faults
    assert [(event.time, event.kind) for event in events] == [
        *[(2, "kill")] * 8,
        *[(4, "freeze")] * 8,
        (6, "kill-tracker"),
        *[(7, "thaw")] * 8,
        (8, "start-tracker"),
    ]
    assert {event.box for event in events[:16]} == set(range(16))


def test_churn_keeps_the_expected_share_of_boxes_down():
    events = prepare(Scenario(boxes=50, length=200, load=0.01, churn={"rate": 0.1, "down_for": 2.5})).faults
    for box in range(50):
        kinds = [event.kind for event in events if event.box == box]
        assert kinds == (["kill", "start"] * len(kinds))[: len(kinds)]
    assert sum(event.kind == "kill" for event in events) == pytest.approx(50 * 200 * 0.1 * 0.8, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boxes": 10**5, "length": 10**8}, "requests and needs over .* of memory"),
        ({"titles": 10**5, "drift": 1000, "length": 10**5}, "lower --drift"),
        ({"boxes": 1, "load": 1e-6}, "no request comes after the warm-up"),
        ({"storage": "1MB", "title_size": "1GB"}, "no title fits in a box"),
        ({"faults": [{"kind": "kill-box", "at": 99}]}, "after the run's end"),
        ({"flash_crowds": [{"at": 1, "length": 1, "load": 1, "rank": 101}]}, "no rank 101"),
    ],
)
def test_runs_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        prepare(Scenario(**settings))


TRACE = "time,title,size,duration\n100,/v/b.mp4,,\n110,/v/a.mp4,600,30\n120,/v/a.mp4,600,60\n"
TRACE += "200,/v/c.mp4,200,10\n"


def test_a_trace_keeps_its_pace_sizes_and_play_times(saved):
    prepared = prepare(Scenario(trace=saved(TRACE), duration=20))
    assert list(prepared.names) == ["/v/a.mp4", "/v/b.mp4", "/v/c.mp4"]
    assert (prepared.sizes.tolist(), prepared.durations.tolist()) == ([600, 400, 200], [60, 20, 10])
    made = prepared.workload
    assert (made.times.tolist(), made.holds.tolist(), made.span) == ([0, 10, 20, 100], [20, 30, 60, 10], 100)


def test_load_rescales_a_trace_and_length_cuts_it(saved):
    scenario = Scenario(trace=saved(TRACE), duration=20, boxes=1, load=0.6, title_size=40)
    assert prepare(scenario).workload.times.tolist() == pytest.approx([0, 5, 10, 50])
    cut = prepare(scenario.replace(length=1))
    assert (cut.names, cut.workload.titles.tolist(), cut.sizes.tolist()) == (
        ["/v/a.mp4", "/v/b.mp4"],
        [1, 0, 0],
        [40, 40],
    )


def test_real_titles_are_matched_by_path_or_else_by_rank(saved):
    scenario = Scenario(trace=saved(TRACE), duration=20)
    by_path = prepare(scenario, titles=[("c.mp4", 5), ("x.mp4", 6), ("v/a.mp4", 7)])
    assert (by_path.workload.titles.tolist(), by_path.workload.holds.tolist()) == ([2, 2, 0], [10, 20, 20])
    assert by_path.sizes.tolist() == [5, 6, 7]
    assert any("'/v/b.mp4'" in note and "25.0%" in note for note in by_path.notes)
    by_rank = prepare(scenario, titles=[("x", 5), ("y", 6)])
    assert by_rank.workload.titles.tolist() == [1, 0, 0, 0]
    assert any("matched by rank" in note for note in by_rank.notes)


def test_a_popularity_table_gives_the_shares(saved):
    path = saved("title,views,duration\nB,100,4\nA,300,2\n")
    prepared = prepare(Scenario(popularity=path, length=400, titles=7))
    assert (list(prepared.names), prepared.popularity.tolist()) == (["A", "B"], [0.75, 0.25])
    assert prepared.workload.holds.sum() / 800 / 64 == pytest.approx(0.8, rel=0.03)
    assert any("titles is not used" in note for note in prepared.notes)
    with pytest.raises(InputError, match="Give it with --popularity"):
        prepare(Scenario(trace=path))
