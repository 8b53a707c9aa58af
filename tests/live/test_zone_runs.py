"""`run`, `load`, `compare --tracker` and the roles' own commands, with zones."""

import asyncio
import json

import pytest

import boxfleet
from boxfleet.cli import invoke
from boxfleet.cli.zones_file import with_zones
from tests.deploy.shell import CHECKOUT, Shell, api, clean_environment
from tests.live.test_experiments import BRIEF, run
from tests.players.test_commands import up
from tests.support.fleet import write_noise

# The south has no box, so whatever a box sends there crosses, under any policies.
ONE_SIDED = {
    "zones": [{"name": "north", "share": 0.6}, {"name": "south", "share": 0.4}],
    "box_groups": [{"count": 2, "zone": "north"}],
    "titles": 4,
    "length": 2,
    "warmup": 0.2,
}
ZONES = 'crossing_cost = 0.25\nzones = [{name = "north", networks = ["127.0.0.0/8"]}, {name = "south"}]\n'


@pytest.fixture
def saved_zones(tmp_path):
    def save(text):
        (path := tmp_path / "zones.toml").write_text(text)
        return path

    return save


def assert_zones_add_up(result):
    def in_all(key):
        return sum(zone[key] for zone in result["by_zone"].values())

    sent = result["bytes"]
    assert result["failed"] == 0
    assert in_all("watched_bytes") == sent["viewers"]
    assert in_all("origin_bytes") == sent["origin_streams"] + sent["origin_fills"]


def test_viewers_of_a_run_are_in_the_zones_of_the_workload():
    """These read single files. tests/networks has stock players in zones."""
    scenario = boxfleet.Scenario(**ONE_SIDED, duration="1s", title_size="16KiB")
    live, simulated = boxfleet.run(scenario, processes=2), boxfleet.simulate(scenario)
    assert_zones_add_up(live.to_dict())
    north, south = live.by_zone["north"], live.by_zone["south"]
    assert south["watched_bytes"] == pytest.approx(simulated.by_zone["south"]["watched_bytes"], rel=0.2)
    assert north["crossing_bytes"] == 0 < south["crossing_bytes"]
    assert south["crossing_bytes"] + south["origin_bytes"] == south["watched_bytes"]


async def test_a_load_takes_the_fleets_zones_and_the_scenarios_shares(fleet):
    write_noise(fleet.media / "film.bin", 3000)
    towns = [{"name": "north", "networks": ["127.0.0.0/8"]}, {"name": "south"}]
    scenario = {"zones": towns, "crossing_cost": 0.25}
    await fleet.start(boxes=2, scenario=scenario, slot_rate=10**6, allow_experiments=True)
    await fleet.preheat("film.bin", 2)
    (fleet.folder / "south.toml").write_text(
        'zones = [{name = "south"}]\nbox_groups = [{count = 2, zone = "south"}]'
    )
    (fleet.folder / "west.toml").write_text('zones = [{name = "west"}]')

    status, output, errors = await run(fleet, "load", *BRIEF, "--json")
    assert status == 0, errors
    assert_zones_add_up(spread := json.loads(output))
    assert [zone["crossing_bytes"] > 0 for zone in spread["by_zone"].values()] == [False, True]
    assert spread["cost"] == pytest.approx(spread["origin_load"] + 0.25 * spread["crossing"])

    status, _, errors = await run(fleet, "compare", "south.toml", *BRIEF, "--caches=keep", "--out=out")
    assert status == 0, errors
    (southern,) = json.loads((fleet.folder / "out/results.json").read_text())["results"]
    assert southern["by_zone"]["north"]["watched_bytes"] == 0
    assert southern["crossing"] == pytest.approx(1 - southern["origin_load"]) != 0

    status, _, errors = await run(fleet, "load", "west.toml")
    assert (status, "the fleet has no zone 'west'" in errors) == (2, True)
    status, _, errors = await run(fleet, "load", env=clean_environment())
    assert (status, "has zones, so a load needs BOXFLEET_ADMIN_TOKEN" in errors) == (2, True)


def test_up_deals_its_boxes_to_the_zones(tmp_path):
    (tmp_path / "zones.toml").write_text(ZONES)
    with up(tmp_path, "--titles=2", "--zones=zones.toml", "--crossing-cost=2", "--json") as output:
        tracker = json.loads(output.readline())["tracker"]
        assert {box["zone"] for box in api(tracker, "boxes")["boxes"]} == {"north", "south"}
        assert api(tracker, "fleet")["crossing_cost"] == 2


async def test_the_commands_of_a_tracker_and_its_boxes(fleet, tmp_path):
    (tmp_path / "zones.toml").write_text(ZONES)
    origin = await fleet.start_origin()

    def operate():
        with Shell(tmp_path) as shell:
            tracker = shell.start(
                "tracker", "--origin", origin, "--port=0", "--zones", tmp_path / "zones.toml"
            )
            url = tracker.event("serving")["url"]
            good, lost = (shell.start("box", "--tracker", url, "--zone", zone) for zone in ("south", "west"))
            lost.finish(2)
            assert "no zone 'west'" in lost.log
            assert tracker.event("box joined")["zone"] == "south"
            assert good.event("joined") and api(url, "fleet")["crossing_cost"] == 0.25

    await asyncio.to_thread(operate)


def test_a_whole_scenario_and_the_file_of_compose_are_zone_files(saved_zones):
    whole = saved_zones(ZONES + 'titles = 7\nbox_groups = [{count = 1, zone = "south"}]')
    scenario = with_zones(boxfleet.Scenario(), whole, None)
    assert (
        scenario == boxfleet.Scenario(zones=scenario.zones, crossing_cost=0.25) and len(scenario.zones) == 2
    )
    assert with_zones(boxfleet.Scenario(), CHECKOUT / "deploy/zones.toml", None) == boxfleet.Scenario()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("titles = 3", [], "zones.toml: it has no zones"),
        ('zones = [{name = "a", networks = "10.0.0.0/33"}]', [], "'10.0.0.0/33' is not a network"),
        (
            'zones = [{name = "a", networks = "::/0"}, {name = "b", networks = "::/0"}]',
            [],
            "both 'a' and 'b'",
        ),
        (ZONES, ["--crossing-cost=-1"], "crossing"),
        ("zones = []", ["--crossing-cost=1"], "give those with --zones"),
    ],
)
def test_a_bad_zones_file_gets_one_message(saved_zones, capfd, text, flags, message):
    assert invoke(["tracker", "--origin=http://127.0.0.1:1", f"--zones={saved_zones(text)}", *flags]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line
