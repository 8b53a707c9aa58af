import json
import math

import msgspec
import pytest
from scipy import stats

from boxfleet import InputError, Result, Scenario
from boxfleet.results import summary
from boxfleet.results.intervals import half_width
from boxfleet.results.result import make_result, merge_results
from boxfleet.workload.prepare import prepare
from client.load.tally import Tally

SCENARIO = Scenario(runs=2)


def tally(served, rejected, delay=0.01):
    made = Tally(served=served, rejected=rejected, viewer_bytes=10 * (served + rejected), slot_seconds=384)
    made.origin_stream_bytes, made.origin_fill_bytes = 10 * rejected, made.viewer_bytes // 2
    made.title_requests, made.title_losses = {3: served + rejected}, {3: rejected}
    for _ in range(served):
        made.start_delay.record(delay)
    return made


def share(*tallies, scenario=SCENARIO, on_time=True):
    live = {
        "on_time": on_time,
        "throughput_bytes_s": 5,
        "tallies": msgspec.to_builtins(tallies, str_keys=True),
    }
    result = make_result(scenario, tallies, prepare(scenario), live=live)
    return Result.from_dict(json.loads(json.dumps(result.to_dict())))


def test_counts_add_up_and_ratios_are_means_over_runs():
    result = make_result(SCENARIO, [tally(9, 1), tally(70, 30)], prepare(SCENARIO))
    assert (result.requests, result.bytes["viewers"]) == (110, 1100)
    assert (result.loss, result.origin_load, result.slot_use) == pytest.approx((0.2, 0.7, 0.25))
    assert result.ci95["loss"] == pytest.approx(1.27062)
    assert result.title_loss == [{"title": "title-4", "requests": 110, "loss": 31 / 110}]
    assert "live" not in result.to_dict()


@pytest.mark.parametrize("count", [2, 3, 6, 7, 10, 40])
def test_intervals_follow_students_t(count):
    samples = [math.sin(n) for n in range(count)]
    assert half_width(samples) == pytest.approx(stats.t.ppf(0.975, count - 1) * stats.sem(samples), rel=1e-4)


def test_shares_of_a_load_merge_run_by_run(capsys):
    one, other = share(tally(9, 1), tally(5, 5)), share(tally(30, 0, 1.0), tally(25, 5, 1.0), on_time=False)
    merged = merge_results([one, other])
    assert (merged.requests, merged.loss, merged.slot_use) == (80, pytest.approx((1 / 40 + 10 / 40) / 2), 0.5)
    assert merged.live["start_delay_s"]["median"] == pytest.approx(1.0, rel=0.02)
    assert (merged.live["on_time"], merged.live["throughput_bytes_s"]) == (False, 10)
    assert merged.title_loss == [{"title": "title-4", "requests": 80, "loss": 11 / 80}]
    assert merge_results([merged, one]).requests == 100
    summary.emit(merged, as_json=False)
    assert "could not keep up" in capsys.readouterr().out


def test_other_things_do_not_merge():
    one = share(tally(1, 1), tally(1, 1))
    with pytest.raises(InputError, match="boxes is 16 and 3"):
        merge_results([one, share(tally(1, 1), tally(1, 1), scenario=SCENARIO.replace(boxes=3))])
    with pytest.raises(InputError, match="boxfleet load"):
        merge_results([one, make_result(SCENARIO, [tally(1, 1)], prepare(SCENARIO))])
    with pytest.raises(InputError, match="not a boxfleet result"):
        Result.from_dict(one.to_dict() | {"loss": "low"})
