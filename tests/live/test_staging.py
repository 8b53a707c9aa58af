"""How a workload is fitted to a real machine."""

import pytest

from boxfleet import InputError, Scenario
from boxfleet.live.fleet import share_out
from boxfleet.live.staging import stage
from boxfleet.workload.prepare import prepare
from tracker.core import Capacity


def trace_of(tmp_path, gap_s, size=""):
    rows = "".join(f"{gap_s * row},t{row % 7}{size and ','}{size}\n" for row in range(201))
    (tmp_path / "trace.csv").write_text(f"time,title{size and ',size'}\n{rows}")
    return str(tmp_path / "trace.csv")


@pytest.mark.parametrize(("gap_s", "speedup"), [(0.1, 30), (100, 500), (10_000, 2400)])
def test_a_trace_takes_forty_seconds_unless_its_titles_would_get_too_short(tmp_path, gap_s, speedup):
    staged = stage(prepare(Scenario(trace=trace_of(tmp_path, gap_s))), synthetic=True)
    assert staged.speedup == pytest.approx(speedup)
    assert staged.requests(slice(None))[1][:3] == pytest.approx((gap_s / speedup, 1, 1200 / speedup))


def test_a_trace_of_huge_titles_is_shrunk_along_with_the_storage(tmp_path):
    scenario = Scenario(trace=trace_of(tmp_path, 100, size="2000000000"), storage="6GB")
    staged = stage(prepare(scenario), synthetic=True)
    assert staged.sizes[0] < 10e6
    assert staged.boxes[0].storage_bytes // staged.sizes[0] == 3
    assert "shrunk" in staged.notes[-1]


def test_real_films_that_would_take_hours_are_refused(tmp_path):
    with (tmp_path / "film.mp4").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="lower --length"):
        stage(prepare(Scenario(media=str(tmp_path))), synthetic=False)


def test_small_fleets_get_a_process_a_box_and_so_do_the_victims_of_faults():
    box = Capacity(slots=4, storage_titles=8)
    assert share_out([box] * 16, 1, ()) == [[number] for number in range(16)]
    groups = share_out([box] * 100, 1, {7, 30})
    assert groups[:2] == [[7], [30]]
    assert len(groups) < 10
    assert sorted(number for group in groups for number in group) == list(range(100))
