import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import boxfleet
from boxfleet.cli import COMMANDS
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import SETTINGS

ROOT = Path(__file__).parents[2]
PROMISED = "schema scenario requests local served pulled rejected interrupted failed "
PROMISED += "corrupt moves loss bytes origin_load floor ci95"


def test_simulate_prints_a_result_that_repeats_the_run(cli, saved):
    printed = cli("simulate", saved("boxes = 9\ntitles = 30"), "--boxes", 5, "--placement", "lru", "--json")
    result = printed.json
    assert set(PROMISED.split()) <= result.keys()
    assert (result["scenario"]["boxes"], result["titles"], result["ci95"]) == (5, 30, None)
    assert result["requests"] == result["served"] + result["pulled"] + result["rejected"] > 0
    assert cli("simulate", saved(printed.out), "--json").json == result
    assert boxfleet.simulate(boxes=5, titles=30, placement="lru").to_dict() == result
    assert re.search(rf"Origin load +{result['origin_load']:.1%}", cli("simulate", saved(printed.out)).out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulat", "did you mean 'simulate'?"),
        ("simulate --boxs 3", "--boxes"),
        ("simulate --boxes", "--boxes"),
        ("simulate --boxes -3", "boxes: '-3' is not a whole number"),
        ("simulate missing.toml", "missing.toml: cannot read"),
        ("simulate --trace missing.csv --json", "missing.csv: cannot read it"),
        ("trace", "FILE"),
        ("trace a.log --write-scenario b.log", "ends in .toml"),
        ("compare --boxes 1,000 --out o", "write 1000"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, words, message):
    status, out, err = cli(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    assert f"\n  {command} " in cli("--help").out
    status, out, _ = cli(command, "--help")
    assert status == 0 and f"boxfleet {command}" in out


def test_trace_reports_skew_peak_and_skips(cli, saved):
    counts = np.rint(600 / np.arange(1, 41) ** 1.2).astype(int)
    titles = np.repeat(np.arange(40), counts)
    rows = [f"{at * 10},\x1b[2J[red]{title}\n" for at, title in enumerate(titles)]
    path = saved("time,title\n" + "".join(rows) + "5,extra\n6,extra\nlater,x\n")
    facts = cli("trace", path, "--duration", "30s", "--json").json
    assert (facts["format"], facts["requests"], facts["titles"], facts["skipped"]) == (
        "csv",
        len(rows) + 2,
        41,
        1,
    )
    assert (facts["span_s"], facts["peak_streams"]) == (10 * len(rows) - 10, 5)
    assert facts["zipf"] == pytest.approx(1.2, abs=0.02)
    shown = cli("trace", path).out
    assert f"line {len(rows) + 4}" in shown and "\\x1b[2J[red]0" in shown
    table = cli("trace", saved("title,views\na,2\nb,1\n"), "--json").json
    assert (table["requests"], table["span_s"], table["titles"]) == (None, None, 2)


def test_every_public_name_loads():
    assert all(getattr(boxfleet, name) is not None for name in boxfleet.__all__)


def test_a_users_own_client_py_does_not_shadow_ours(tmp_path):
    for name in ("client", "tracker"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong one')")
    command = [sys.executable, "-m", "boxfleet", "simulate", "--trace", "-", "--runs", "2", "--json"]
    done = subprocess.run(
        command, cwd=tmp_path, input="time,title\n1,a\n9,a\n", capture_output=True, text=True
    )
    assert done.returncode == 0 and '"requests": 2' in done.stdout, done.stderr


def test_the_docs_name_every_setting():
    pages = "".join((ROOT / "docs/reference" / name).read_text() for name in ("scenarios.md", "traces.md"))
    assert [
        name for name in SETTINGS if not any(form in pages for form in (flag(name), f"[{name}]", f"`{name}`"))
    ] == []


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_examples_run(cli, example):
    scenario = boxfleet.load_scenario(example)
    shorter = ["--length", 1] if scenario.boxes > 1000 else ["--boxes", min(scenario.boxes, 20)]
    result = cli("simulate", example, *shorter, "--json").json
    assert result["served"] > 0.2 * result["requests"] and result["failed"] == 0
