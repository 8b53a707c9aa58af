"""`load` and `compare --tracker` on a fleet that is already up."""

import asyncio
import csv
import json
import math
import signal
import subprocess

import pytest

import boxfleet
from benchmarks.ports import free_port
from boxfleet_wire import limits
from tests.core.pool import QUEUE, QUEUEING, RESERVING
from tests.deploy.shell import BOXFLEET, clean_environment
from tests.players.support import get, output_of
from tests.support.fleet import ADMIN_TOKEN, until, write_noise
from tests.support.ladders import ADAPTIVE, write_ladder

ENVIRONMENT = clean_environment(BOXFLEET_ADMIN_TOKEN=ADMIN_TOKEN)
BRIEF = ("--duration", "0.3s", "--length", 4, "--warmup", 0)
POLICIES = """
from boxfleet import Admission, Reject

class Refuse(Admission):
    def admit(self, part, now):
        self.increment("refused")
        return Reject()

class Broken(Admission):
    def admit(self, part, now):
        return 1 / 0
"""


class Learning(boxfleet.Placement):
    def setup(self):
        self.known = {}

    def learnt(self, now):
        return self.known

    def restore(self, learnt, now):
        self.known |= learnt


@pytest.fixture
def start(fleet):
    async def started(scenario=None, **settings):
        for number in range(4):
            write_noise(fleet.media / f"{number}.bin", 3000)
        (folder := fleet.folder / "policies").mkdir()
        (folder / "mine.py").write_text(POLICIES)
        (fleet.folder / "outside.py").write_text(POLICIES)
        own = {"admission": "heuristic", "max_moves": 1} if scenario is None else scenario
        settings = {"allow_experiments": True, "policy_dir": folder} | settings
        await fleet.start(boxes=3, scenario=own, slot_rate=10**6, **settings)
        await fleet.preheat("0.bin", 2)

    return started


async def run(fleet, command, *flags, env=ENVIRONMENT):
    return await output_of(*BOXFLEET, command, "--tracker", fleet.url, *flags, cwd=fleet.folder, env=env)


async def summary(fleet):
    return json.loads((await get(fleet, f"{fleet.url}/api/v1/fleet")).body)


async def is_its_own(fleet):
    now = await summary(fleet)
    own = {
        "admission": "heuristic",
        "admission_options": {"max_moves": 1},
        "experiment": False,
        "boxes_up": 3,
    }
    return own.items() <= now.items()


async def post(fleet, route, headers=None, **body):
    url = f"{fleet.url}/api/v1/{route}"
    response = await get(
        fleet, url, "POST", fleet.admin if headers is None else headers, json={"id": "a"} | body
    )
    return response.status, json.loads(response.body).get("error")


@pytest.mark.parametrize("scenario", [RESERVING, QUEUEING], ids=["trunk reservation", "queue"])
def test_a_live_pool_is_within_two_points_of_its_simulation(scenario):
    scenario = scenario.replace(duration=0.8, length=25, warmup=0, title_size="4KiB")
    live, simulated = boxfleet.run(scenario), boxfleet.simulate(scenario)
    assert (live.failed, live.requests) == (0, simulated.requests)
    assert live.loss == pytest.approx(simulated.loss, abs=0.02)
    for name, entry in simulated.by_class.items():
        assert live.by_class[name]["requests"] == entry["requests"]
        assert live.by_class[name]["rejected"] == pytest.approx(entry["rejected"], abs=0.02 * live.requests)
    assert (live.waits is None) == (simulated.waits is None)
    if live.waits:
        assert 0 < live.counters["served_after_waiting"] <= live.waits["requests"]


def test_stock_players_of_a_live_run_have_classes_and_wait():
    ladder = {
        "renditions": [{"rate": "20kB/s", "share": 1}],
        "duration": 2,
        "chunk": 1,
        "length": 3,
        "warmup": 0,
    }
    fleet = {
        "boxes": 1,
        "slots": 2,
        "titles": 1,
        "load": 2,
        "admission": QUEUE,
        "admission_options": {"seconds": 0.5},
    }
    result = boxfleet.run(**ladder, **fleet, viewer_classes="premium=0.5,free=0.5")
    assert result.failed == 0 and result.rejections["timed_out"] and result.waits["p99_s"] > 0.45
    assert sum(entry["requests"] for entry in result.by_class.values()) == result.requests


async def test_policies_are_compared_on_the_same_requests_from_empty_caches(fleet, start):
    await start()
    (fleet.folder / "mine.py").write_text(POLICIES + "# edited here")
    grid = ("--admission", "exact,mine.py:Refuse", "--runs", 2, "--viewer-classes", "a=0.5,b=0.5")
    status, output, errors = await run(fleet, "compare", *grid, *BRIEF, "--out", "report", "--json")
    assert status == 0, errors
    exact, mine = json.loads(output)["results"]
    assert exact["scenario"]["placement"] == "lru" and exact["scenario"]["admission_options"] == {}
    assert exact["title_loss"][0]["requests"] == mine["title_loss"][0]["requests"]
    assert exact["served"] and mine["rejections"] == {"declined": exact["requests"]}
    assert mine["counters"]["refused"] > 0 and mine["loss_difference"] == pytest.approx(1 - exact["loss"])
    assert [cell["live"]["fleet"]["copies_at_start"] for cell in (exact, mine)] == [[0, 0]] * 2
    assert "differs from the file here" in mine["notes"][-1]
    assert not list(fleet.folder.rglob("*.copy"))
    rows = list(csv.DictReader((fleet.folder / "report/results.csv").read_text().splitlines()))
    assert [row["rejected_declined"] for row in rows] == ["0", str(exact["requests"])]
    assert f"--tracker {fleet.url}" in (fleet.folder / "report/report.html").read_text()
    await until(lambda: is_its_own(fleet))


async def test_a_comparison_on_a_fleet_says_which_policies_got_whole_titles(fleet, start):
    write_ladder(fleet.media / "show", segments=2)
    await start()
    flags = ("--admission", "exact,heuristic", "--duration", "0.5s", "--length", 2, "--warmup", 0)
    status, output, errors = await run(fleet, "compare", *flags, "--out", "report")
    assert status == 0, errors
    for text in (output.decode(), (fleet.folder / "report/report.html").read_text()):
        assert "Given chunks and bit rates: exact." in text and "and slots: heuristic." in text


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda ending: ending.name)
async def test_the_fleet_returns_to_its_own_policy_when_compare_dies(fleet, start, monkeypatch, ending):
    monkeypatch.setattr(limits, "EXPERIMENT_LEASE_S", 3 if ending == signal.SIGKILL else 600)
    await start()
    line = [
        *BOXFLEET,
        "compare",
        "--tracker",
        fleet.url,
        "--admission=idlest",
        "--length=99",
        "--caches=keep",
        "--out=.",
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = await asyncio.create_subprocess_exec(
        *line, "--duration=1", cwd=fleet.folder, env=ENVIRONMENT, **quiet
    )
    try:
        await until(lambda: fleet.control.statistics.viewings, 90)
        assert (await summary(fleet))["admission"] == "idlest" and (await summary(fleet))["copies"] >= 2
        assert (await post(fleet, "start_experiment", settings={}))[0] == 409
    finally:
        process.send_signal(ending)
        await process.wait()
    await until(lambda: is_its_own(fleet))


async def test_an_experiment_needs_leave_and_runs_only_code_that_the_tracker_offers(fleet, start):
    await start()
    assert (await post(fleet, "start_experiment", headers={}, settings={}))[0] == 401
    for settings, why in [
        ({"admission": f"{fleet.folder}/outside.py:Refuse"}, "has no outside.py; it has: mine.py"),
        ({"admission": "../outside.py:Refuse"}, "has no outside.py"),
        ({"admission": "this:Refuse"}, "imports no module by name"),
        ({"admission": "exact", "admission_options": {"moves": 1}}, "no option 'moves'"),
        ({"popularity": "outside.py"}, "cannot set 'popularity'"),
    ]:
        status, error = await post(fleet, "start_experiment", settings=settings, caches="empty")
        assert status == 400 and why in error
    assert (await post(fleet, "renew_experiment"))[0] == 409
    assert await is_its_own(fleet) and (await summary(fleet))["copies"] == 2

    await fleet.stop(fleet.tracker)
    await fleet.start_tracker(port=int(fleet.url.rpartition(":")[2]))
    status, _, errors = await run(fleet, "compare", "--admission", "exact,idlest", "--out", "report")
    assert status == 2 and "start it with --allow-experiments" in errors


async def test_what_the_fleet_had_learnt_is_what_is_saved_during_an_experiment(fleet, start):
    await start({"placement": f"{__name__}:Learning"})
    fleet.control.core.placement.known = {0: "a fact"}
    before = fleet.control.snapshot()
    assert (
        before.learnt
        and (await post(fleet, "start_experiment", settings={"placement": before.placement}))[0] == 200
    )
    assert fleet.control.core.placement.known == {} and fleet.control.snapshot().learnt == before.learnt
    await post(fleet, "end_experiment")
    assert fleet.control.core.placement.known == {0: "a fact"}


async def test_a_load_says_what_ran_and_keeps_the_last_result(fleet, start):
    await start()
    (fleet.folder / "result.json").write_text("earlier")
    flags = ("--duration", "0.5s", "--length", 6, "--out", "result.json", "--keep-results")
    loading = asyncio.create_task(run(fleet, "load", *flags))
    await until(lambda: fleet.control.statistics.viewings, 90)
    await fleet.stop(fleet.boxes[0])
    status, output, errors = await loading
    assert status == 0, errors
    result = json.loads((fleet.folder / "result.json").read_text())
    assert result["scenario"]["admission_options"] == {"max_moves": 1}
    found = result["live"]["fleet"]
    assert (found["copies_at_start"], found["boxes_lost"], found["tracker_restarts"]) == ([2], 1, 0)
    assert b"caches were warm" in output and b"Boxes lost during the load: 1." in output
    assert [file.read_text() for file in fleet.folder.glob("result-*.json")] == ["earlier"]


async def test_a_load_fails_with_the_error_of_a_policy(fleet, start):
    await start({"admission": f"{fleet.folder}/policies/mine.py:Broken"})
    status, _, errors = await run(fleet, "load", *BRIEF)
    assert status == 1 and "the last: mine.py:11: Broken.admit raised ZeroDivisionError" in errors


async def test_a_load_that_reaches_no_box_counts_its_requests_as_lost(fleet, monkeypatch):
    monkeypatch.setattr(limits, "REACH_FAILURES", math.inf)  # as if only viewers could not reach it
    monkeypatch.setattr(limits, "COMPLAINANTS", math.inf)
    write_ladder(fleet.media / "show", segments=2)
    await fleet.start(boxes=0, scenario=ADAPTIVE)
    box = await fleet.add_box(slots=None, uplink=10**7)
    # The tracker has reached the box, but sends viewers to where nothing listens.
    fleet.control.roster.by_id[box.id].url = f"http://127.0.0.1:{free_port()}"
    status, output, errors = await run(fleet, "load", *BRIEF, "--load", 0.01, "--json")
    assert status == 0, errors
    result = json.loads(output)
    assert result["requests"] > 0 and result["loss"] == 1 <= result["origin_load"]
    assert any("--advertise" in note for note in result["notes"])
