"""`--hosts`, on three network namespaces that each run a real sshd."""

import json
import pickle
import sys
import sysconfig

import pytest

import boxfleet
from boxfleet.live.hosts import frames
from tests.live.test_launcher import wait_for
from tests.networks.lab import ROLES

SMALL = ["--titles=8", "--storage=3", "--duration=1s", "--title-size=20kB"]
POLICY = """
import boxfleet

class Never(boxfleet.Admission):
    def admit(self, part, now):
        return boxfleet.Reject()
"""


def test_one_command_compares_two_admissions_and_writes_the_report(lab):
    # North has no boxfleet. Its pip finds every requirement on this path, and so needs no index.
    lab.environment["north"] = {"PYTHONPATH": sysconfig.get_path("purelib"), "PIP_NO_INDEX": 1}
    lab.open(north={"python": sys._base_executable, "first_port": 9000})
    (lab.folder / "mine.py").write_text(POLICY)
    grid = ["--placement=lru", "--admission=exact,mine.py:Never", "--length=5"]
    status, _, last = lab.finish("compare", "--live", *grid, *SMALL, "--out=out")
    assert status == 0, last

    exact, never = json.loads((lab.folder / "out/results.json").read_text())["results"]
    simulated = boxfleet.simulate(boxfleet.Scenario.from_dict(exact["scenario"]))
    assert exact["requests"] == never["requests"] == never["rejected"] == simulated.requests
    assert exact["origin_load"] == pytest.approx(simulated.origin_load, abs=0.25) != never["origin_load"]
    assert exact["failed"] == never["failed"] == 0
    assert [host["boxes"] for host in exact["live"]["hosts"]] == [[], ["box-1", "box-2"], ["box-3"]]
    assert [box["box"] for box in exact["live"]["by_box"]] == ["box-1", "box-2", "box-3"]
    assert exact["live"]["lateness_s"]["median"] < 10  # and not the day by which the viewers' clock is ahead
    assert "Live, on core, north, south" in (lab.folder / "out/report.html").read_text()
    assert "joined" in (lab.folder / "out/logs/north.log").read_text()
    assert [name for name in ROLES if list(lab.folder.glob(f"{name}-cache/*/venv-*/boxfleet-*"))] == ["north"]
    wait_for(lab.is_clean)


def test_boxes_and_viewers_are_in_the_zones_of_their_hosts(lab):
    lab.open(north={"zone": "north", "roles": ["viewers"]}, south={"zone": "south"})
    (lab.folder / "towns.toml").write_text('zones = [{name = "south"}, {name = "north"}]')
    status, output, last = lab.finish("run", "towns.toml", *SMALL, "--length=2", "--warmup=0", "--json")
    assert status == 0, last
    result = json.loads(output)
    groups = [(group["zone"], group["count"]) for group in result["scenario"]["box_groups"]]
    assert groups == [("north", 2), ("south", 1)]
    assert all(zone["watched_bytes"] for zone in result["by_zone"].values())


@pytest.mark.parametrize("ending", ["killed", "cut off"])
def test_nothing_remains(lab, ending):
    lab.open()
    with lab.boxfleet("run", *SMALL, "--length=600") as launcher:
        try:
            wait_for(lambda: launcher.poll() is not None or list(lab.scratch("north").rglob("*.copy")))
            running = lab.processes()
            assert sum(process.cmdline()[-3:-2] == ["box"] for process in running) == 3
            launcher.kill() if ending == "killed" else lab.cut_off("south")
            errors = launcher.communicate(timeout=120)[1]
        finally:
            launcher.kill()
    if ending == "cut off":
        assert launcher.returncode == 1
        assert errors.splitlines()[-1].startswith("boxfleet: host south: nothing has come from it for 15 s")
    wait_for(lab.is_clean)


def test_a_fault_strikes_a_box_on_another_host(lab):
    lab.open()
    (lab.folder / "fault.toml").write_text('faults = [{kind = "restart-box", at = 2, boxes = 3}]')
    status, output, last = lab.finish("run", "fault.toml", *SMALL, "--length=5", "--json")
    assert (status, last) == (0, "The hosts' logs are in boxfleet-logs.")
    assert json.loads(output)["interrupted"] > 0
    assert (lab.folder / "boxfleet-logs/south.log").read_text().count("joined") == 2


@pytest.mark.parametrize(
    ("south", "status", "message"),
    [
        ({}, 1, "host south: Host key verification failed; check its key by running `ssh south` once"),
        ({"python": "python2.1"}, 1, "python2.1: not found"),
        ({"address": "10.77.0.99"}, 2, "host south: cannot listen on 10.77.0.99"),
        ({"address": "10.77.0.1", "listen": "0.0.0.0"}, 1, "host core cannot reach host south at 10.77.0.1"),
        ({"python": sys._base_executable}, 1, "host south: cannot install what boxfleet needs: ERROR"),
    ],
    ids=["unknown key", "no python", "foreign address", "unreachable", "no index"],
)
def test_a_host_that_fails_is_named_with_the_cause(lab, south, status, message):
    lab.environment["south"] = {"PIP_NO_INDEX": 1, "PIP_CONFIG_FILE": "/dev/null"}
    lab.open(south=south)
    if not south:
        known = lab.folder / "known_hosts"
        known.write_text("".join(known.read_text().splitlines(keepends=True)[:2]))
    found, output, last = lab.finish("run", *SMALL)
    assert (found, output) == (status, "")
    assert message in last and "host south" in last
    wait_for(lab.is_clean)


def test_a_host_cannot_make_the_launcher_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    (tmp_path / "answer").write_bytes(frames.frame(frames.ChildSaid(0, Trap())))
    with (tmp_path / "answer").open("rb") as file, pytest.raises(pickle.UnpicklingError, match="no answer"):
        frames.read_answer(file.fileno(), 60)
    assert not (tmp_path / "sprung").exists()
