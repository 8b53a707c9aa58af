import json
from dataclasses import replace

import pytest

from boxfleet import simulate
from boxfleet.cli import invoke
from boxfleet.paper import experiments, measure

TINY = experiments.PAPER | {"boxes": 32, "titles": 12, "storage": 3, "slots": 1, "length": 8}
NAMES = ["load", "zipf", "moves", "boxes", "titles", "p2p", "large-catalogue", "push"]


def thinned(base, make=experiments.experiments):
    """Every experiment, with one point a curve."""
    made = make(base)
    for chart in (chart for experiment in made for chart in experiment.charts):
        chart.curves[:] = [replace(curve, points=dict([min(curve.points.items())])) for curve in chart.curves]
    return made


def test_every_figure_is_drawn_from_saved_runs_that_can_be_repeated(tmp_path, monkeypatch):
    jobs, run_once = [], measure.run_once
    monkeypatch.setattr(experiments, "QUICK", TINY)
    monkeypatch.setattr(experiments, "experiments", thinned)
    monkeypatch.setattr(measure, "run_once", lambda job: jobs.append(repr(job)) or run_once(job))
    assert invoke(["paper", "--out", str(tmp_path), "--quick", "--runs", "2", "--workers", "1"]) == 0
    assert len(jobs) == len(set(jobs))
    data = json.loads((tmp_path / "paper.json").read_text())
    assert [figure["name"] for figure in data["figures"]] == NAMES
    for figure in data["figures"]:
        assert (tmp_path / f"{figure['name']}.png").read_bytes().startswith(b"\x89PNG")
        series = figure["panels"][-1]["series"]
        assert series[-1]["kind"] == "bound"
        if figure["name"] != "titles":
            point = series[0]["points"][-1]
            result = simulate(**data["settings"] | point["settings"], runs=2)
            key = "origin_load" if figure["name"] == "push" else "loss"
            expected = getattr(result, key), result.ci95[key]
            assert (point["mean"], point["ci95"]) == pytest.approx(expected, abs=1e-6)

    (tmp_path / "paper.json").write_text(json.dumps(data | {"figures": data["figures"][:1]}))
    drawn = (tmp_path / "load.png").read_bytes()
    (tmp_path / "load.png").unlink()
    jobs.clear()
    assert invoke(["paper", "--out", str(tmp_path), "--redraw"]) == 0
    assert (tmp_path / "load.png").read_bytes() == drawn and not jobs


@pytest.mark.parametrize(
    ("saved", "message"),
    [(None, "cannot read"), ('{"schema": 2}', "has schema 2"), ("[1", "is not what `boxfleet paper` saves")],
)
def test_redrawing_needs_saved_data(tmp_path, capsys, saved, message):
    if saved:
        (tmp_path / "paper.json").write_text(saved)
    assert invoke(["paper", "--out", str(tmp_path), "--redraw"]) == 2
    assert message in capsys.readouterr().err


def test_an_unusable_folder_is_refused_before_any_simulation(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert invoke(["paper", "--out", str(tmp_path / "file")]) == 2
    assert "not a folder" in capsys.readouterr().err
