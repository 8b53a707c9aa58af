import csv
import html
import importlib.metadata
import json
import re
import shlex
import socket
import statistics
import subprocess
import sys

import pytest
from matplotlib.axes import Axes

import boxfleet
from boxfleet import InputError, PolicyError, compare
from boxfleet.cli import invoke
from boxfleet.comparison import cluster, jobs
from boxfleet.comparison.report import render
from boxfleet.version import VERSION

SMALL = {"boxes": 6, "titles": 30, "length": 6}
TITLES = ["007", "=1+1", "1-2", "Amélie", "<script>x</script>", "Mar 5", "TRUE", "1917: The Film"]
TRACE = "time,title\n" + "".join(
    f"{at * 100},{TITLES[at * at % 13 % 8 if at % 2 else at // 2 % 8]}\n" for at in range(80)
)
POLICY = """
from dataclasses import dataclass
from boxfleet import Admission

class Picky(Admission):
    @dataclass
    class Options:
        share: float = 1.0

    def admit(self, part, now):
        print("chatter")
        if self.options.share < 0:
            raise ValueError("negative")
        return self.fleet.idlest_holder(part) if self.random.random() < self.options.share else None
"""


def test_policies_are_judged_by_their_paired_differences():
    fleet = {"boxes": 8, "titles": 30, "load": 1.0, "length": 10, "runs": 6, "placement": "lru"}
    reserves = {"admission": "trunk-reservation", "admission_options": {"reserve": [0, 0.05]}}
    comparison = compare(**fleet, **reserves, workers=1)
    (first, second), row = comparison.results, comparison.rows()[1]
    assert second.origin_load - first.origin_load < first.ci95["origin_load"] + second.ci95["origin_load"]
    gaps = [b["origin_load"] - a["origin_load"] for a, b in zip(first.by_run, second.by_run, strict=True)]
    assert row["origin_load_difference"] == pytest.approx(statistics.fmean(gaps))
    assert row["origin_load_difference_ci95"] == pytest.approx(2.5706 * statistics.stdev(gaps) / 6**0.5)
    assert row["origin_load_difference"] > row["origin_load_difference_ci95"]
    assert "too close to call" not in render(comparison)


def test_a_sweep_over_an_option_or_a_size_is_plotted_with_causes_and_classes_in_the_table(
    tmp_path, monkeypatch
):
    drawn, draw = [], Axes.errorbar
    monkeypatch.setattr(
        Axes, "errorbar", lambda axes, x, *rest, **more: drawn.append(x) or draw(axes, x, *rest, **more)
    )
    flags = ["--placement=lru", "--length=3", "--load=1.2", "--workers=1", f"--out={tmp_path}"]
    assert invoke(["compare", *flags, "--title-size=1MB", "--storage=2MB,4MB"]) == 0
    assert drawn == [[2e6, 4e6]] * 2
    sweep = ["--admission=trunk-reservation", "--admission-option=reserve=0,0.1,0.3"]
    assert invoke(["compare", *flags, *sweep, "--viewer-classes=premium=0.2,free=0.8"]) == 0
    assert drawn[2:] == [[0, 0.1, 0.3]] * 4
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    for row in rows:
        causes = [int(count) for name, count in row.items() if name.startswith("rejected_")]
        assert sum(causes) == int(row["rejected"]) > 0
    assert float(rows[2]["class_free_loss"]) > float(rows[2]["class_premium_loss"])


def test_each_cell_equals_its_own_simulation_on_the_same_requests():
    grid = compare(placement=["lru", "uniform"], load=[0.5, "1"], runs=2, workers=1, **SMALL)
    assert grid.axes == {"load": [0.5, 1.0], "placement": ["lru", "uniform"]}
    assert grid.results == [boxfleet.simulate(runs=2, **point, **SMALL) for point in grid.points]
    assert grid.results[0].requests == grid.results[1].requests < grid.results[2].requests


def test_a_policy_gets_only_the_settings_it_has_a_use_for():
    admissions = ["exact", "idlest", "hash-ring"]
    grid = compare(
        placement=["lru", "uniform"], admission=admissions, max_moves=[1, None], workers=1, **SMALL
    )
    assert [tuple(point.values()) for point in grid.points if point["placement"] == "uniform"] == [
        ("uniform", "exact", 1),
        ("uniform", "exact", None),
        ("uniform", "idlest"),
    ]
    assert len(grid.left_out) == 1 and "placement uniform, admission hash-ring" in grid.left_out[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"placement": ["lru", "lur"]}, "lur"),
        ({"placement": ["lru", "hot-warm-cold"]}, "--mode p2p"),
        ({"placement": ["lru", "uniform"], "push_probability": 0.5}, "no effect on any policy"),
        ({"placement": ["lru", "uniform"], "placement_options": {"x": 1}}, "no effect on any policy"),
        ({"boxes": [4, 0]}, "boxes: 0"),
        ({"boxes": []}, "empty"),
        ({"boxes": range(1, 200), "seed": range(200)}, "39,800 cells"),
        ({"live": True, "workers": 2}, "one cell at a time"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(settings, message):
    with pytest.raises(InputError, match=message):
        compare(**settings, progress=lambda *_: pytest.fail("it ran"))


def test_an_interrupted_grid_resumes_and_changed_files_are_not_reused(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(boxfleet.Comparison, "save", lambda *_: None)
    policy, trace = saved(POLICY, "picky.py"), saved(TRACE)
    grid = {"trace": trace, "admission": ["exact", f"{policy}:Picky"], "runs": 2, "workers": 1, "boxes": 3}
    out, simulated, simulate_run = tmp_path / "out", [], jobs.simulate_run
    whole = compare(**grid)

    def stop_late(share, text):
        if share == 0.75:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compare(**grid, out=out, progress=stop_late)
    next(out.glob(".*/*")).write_bytes(b"damaged")
    monkeypatch.setattr(jobs, "simulate_run", lambda prepared: simulated.append(1) or simulate_run(prepared))
    assert compare(**grid, out=out) == whole
    assert len(simulated) == 2
    assert compare(**grid | {"runs": 3}, out=out).resumed == 4
    policy.write_text(POLICY + "# edited")
    assert compare(**grid, out=out).resumed == 2
    trace.write_text(TRACE.replace("\n100,", "\n101,"))
    assert compare(**grid, out=out).resumed == 0


def test_runs_of_another_version_are_not_reused_whatever_the_installed_metadata_says(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(boxfleet.Comparison, "save", lambda *_: None)
    monkeypatch.setattr(importlib.metadata, "version", lambda _: "0.1.0")
    grid = {"runs": 2, "workers": 1, "out": tmp_path, **SMALL}
    with monkeypatch.context() as older:
        older.setattr(jobs, "VERSION", "0.1.0")
        assert [compare(**grid).resumed for _ in range(2)] == [0, 2]
    assert [compare(**grid).resumed for _ in range(2)] == [0, 2]
    assert (invoke(["--version"]), capsys.readouterr().out) == (0, f"boxfleet {VERSION}\n")


def test_the_command_writes_tables_and_a_report_that_stands_alone(cli, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(TRACE, "a, b.csv"), saved(POLICY, "picky.py"), saved("[churn]\nrate = 0.01", "s.toml")
    flags = "--admission exact,picky.py:Picky --admission-option share=0.5,1 --boxes 2,4 --runs 2 --workers 1"
    document = cli("compare", "s.toml", "--trace", "a, b.csv", *flags.split(), "--out", "o", "--json").json
    assert document == json.loads((tmp_path / "o/results.json").read_text())
    rows = list(csv.DictReader((tmp_path / "o/results.csv").read_text().splitlines()))
    assert [(row["boxes"], row["admission.share"]) for row in rows[:4]] == [
        ("2", ""),
        ("2", "0.5"),
        ("2", "1"),
        ("4", ""),
    ]
    assert [float(row["loss_ci95"]) for row in rows] == [cell["ci95"]["loss"] for cell in document["results"]]
    titles = {
        row["title"]
        for row in csv.DictReader((tmp_path / "o/titles.csv").read_text("utf-8-sig").splitlines())
    }
    assert titles == {
        "'007",
        "'=1+1",
        "'1-2",
        "'Mar 5",
        "'TRUE",
        "Amélie",
        "<script>x</script>",
        "1917: The Film",
    }

    page = (tmp_path / "o/report.html").read_text()
    assert page.count("<svg") == 3 and "picky.py:Picky, admission.share 0.5</text>" in page
    assert f"{document['results'][0]['origin_load']:.1%}" in page and "gives no play times" in page
    assert not re.search(r'https?:|<script|src=|href="(?!#|data:)', page)
    file, command = (
        html.unescape(re.sub("<.*?>", "", text)) for text in re.findall("<pre>(.*?)</pre>", page, re.S)
    )
    saved(file, "scenario.toml")
    monkeypatch.setattr(boxfleet.Comparison, "save", lambda *_: None)
    assert cli(*shlex.split(command)[1:], "--workers", 1, "--json").json == document


def test_a_grid_of_policies_alone_is_drawn_as_bars():
    grid = compare(placement=["uniform", "lru"], workers=1, boxes=6, titles=30, storage=4)
    assert re.search(r"^lru +\d+\.\d%", repr(grid), re.M)
    assert "lru has the lowest origin load" in grid._repr_html_()


LADDER = SMALL | {"workers": 1, "duration": "20s", "renditions": [{"rate": "1Mbit", "share": 1}]}


@pytest.mark.parametrize(
    ("grid", "by_chunk", "whole"),
    [
        ({"placement": ["adaptive", "uniform", "lru"], "load": [0.5, 1]}, "adaptive; lru", "uniform"),
        (
            {"placement": ["lru", "uniform"], "admission": ["exact", "heuristic"]},
            "lru + exact",
            "lru + heuristic; uniform + exact; uniform + heuristic",
        ),
        ({"placement": "lru", "segments": [1, 2]}, "segments 1", "segments 2"),
        ({"placement": ["lru", "uniform"], "renditions": [], "uplink": "9Mbit"}, "lru", "uniform"),
    ],
    ids=["placements", "admissions", "stripes", "single files on uplinks"],
)
def test_the_table_and_the_report_say_which_rows_got_whole_titles(grid, by_chunk, whole):
    comparison = compare(**LADDER | grid)
    for text in (repr(comparison), render(comparison)):
        assert "mixes two kinds of policy" in text and "No whole title fits" not in text
        assert f"Given chunks and bit rates: {by_chunk}." in text
        assert f"Given whole titles or stripes, and slots: {whole}." in text


@pytest.mark.parametrize(
    "grid",
    [
        {"placement": "lru", "admission": ["exact", "hash-ring"]},
        {"placement": ["uniform", "proportional"]},
        {"placement": ["lru", "uniform"], "renditions": []},
    ],
    ids=["all by chunk", "all whole", "single files in slots"],
)
def test_rows_on_equal_terms_get_no_warning(grid):
    assert "kinds of policy" not in repr(compare(**LADDER | grid))


def test_the_table_and_the_report_say_where_no_whole_title_fits():
    comparison = compare(**LADDER, placement=["lru", "uniform"], storage=["2MB", "8MB"])
    assert [result.origin_load == 1 for result in comparison.results] == [False, True, False, False]
    for text in (repr(comparison), render(comparison)):
        assert "fits on a box, so the origin sends everything, in: uniform, storage 2MB." in text


def test_storage_in_bytes_is_an_axis_to_draw_along():
    grid = compare(storage=["2GB", "500MB"], title_size="100MB", placement="lru", workers=1, **SMALL)
    assert re.search("500MB&lt;/text.*2GB&lt;/text.*storage&lt;/text", grid._repr_html_(), re.S)


def test_live_cells_go_over_sockets_and_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(boxfleet.Comparison, "save", lambda *_: None)
    grid = {
        "placement": ["lru", "uniform"],
        "boxes": 2,
        "titles": 6,
        "storage": 2,
        "duration": 0.5,
        "length": 3,
    }
    live = compare(**grid, live=True, out=tmp_path)
    for result, simulated in zip(live.results, compare(**grid, workers=1).results, strict=True):
        assert (result.requests, result.failed, result.corrupt) == (simulated.requests, 0, 0)
        assert result.live["start_delay_s"]["median"] > 0
    assert len(list(tmp_path.glob(".*/*"))) == sum(result.live["on_time"] for result in live.results)


@pytest.fixture
def scheduler(tmp_path_factory):
    """A scheduler here, and two worker processes in a folder from which the user's files cannot be seen."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            local.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        folder = tmp_path_factory.mktemp("workers")
        workers = [
            subprocess.Popen([*command, "--local-directory", folder], cwd=folder, **quiet) for _ in range(2)
        ]
        try:
            local.wait_for_workers(2, timeout=120)
            yield local.scheduler_address
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_one_core_two_cores_and_dask_agree(scheduler, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(TRACE, "trace.csv"), saved(POLICY, "picky.py")
    grid = {
        "trace": "trace.csv",
        "admission": ["exact", "picky.py:Picky"],
        "boxes": [2, 3],
        "storage": 2,
        "runs": 2,
    }
    alone = compare(**grid, admission_options={"share": 0.7}, workers=1)
    assert len({result.loss for result in alone.results}) == 4
    for where in ({"workers": 2}, {"scheduler": scheduler}):
        assert compare(**grid, admission_options={"share": 0.7}, **where).to_dict() == alone.to_dict()
    with pytest.raises(PolicyError, match=r"picky\.py:13.*negative"):
        compare(**grid, admission_options={"share": -1}, scheduler=scheduler)


def test_an_absent_scheduler_is_a_clear_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            compare(scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}", **SMALL)
