"""Zones in scenarios, results, comparisons and plans."""

import csv
import json
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np
import pytest

import boxfleet
from boxfleet import InputError, Result, Scenario
from boxfleet.comparison.cells import CellResults
from boxfleet.comparison.contests import findings
from boxfleet.planning.resize import Dimension
from boxfleet.results.result import make_result, merge_results
from boxfleet.scenario.boxes import box_specs
from boxfleet.workload.prepare import prepare
from boxfleet_wire.zones import NO_ZONES, ZoneTable, crosses
from client.load.tally import Tally, ZoneTraffic

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/two-towns.toml"
TOWNS = Scenario(zones=[{"name": "a", "share": 0.75}, {"name": "b", "share": 0.25}], runs=2)


@pytest.mark.parametrize(
    ("address", "zone"),
    [
        ("10.200.0.1", "wide"),
        ("10.1.255.255", "town"),
        ("10.1.2.3", "wide"),
        ("::ffff:10.1.0.1", "town"),
        ("2001:DB8::1", "wide"),
        ("2001:db8:1::1%eth0", "town"),
        ("::a01:1", ""),  # as a number it is 10.1.0.1
        ("11.0.0.0", ""),
        ("example.org", ""),
        ("", ""),
    ],
)
def test_the_longest_prefix_decides(address, zone):
    networks = {
        "wide": ["10.0.0.0/8", "10.1.2.3/32", "2001:db8::/32"],
        "town": ["10.1.0.0/16", "2001:db8:1::/48"],
    }
    for table in (networks, dict(reversed(networks.items()))):
        assert ZoneTable(table, 0.5).zone_of(address) == zone
    assert not NO_ZONES and NO_ZONES.zone_of(address) == ""


def test_bytes_cross_only_into_a_zone():
    pairs = [("a", "b"), ("", "b"), ("a", "a"), ("a", ""), ("", "")]
    assert [crosses(*pair) for pair in pairs] == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{name="a", networks="10.0.0.0/8"}, {name="b", networks="::ffff:10.0.0.0/104"}', "both 'a' and 'b'"),
        ('{name="a"}, {name="a"}', "entry 2: the name 'a' is given twice"),
        ('{name="a", share=0.5}, {name="b"}', "add up to 0.5, and must add up to 1 (a 0.5, b 0)"),
        ('{name="a", share=0}', "add up to 0,"),
        ('{name="a", share=60}, {name="b", share=40}', "entry 1: share: 60 is not"),
        (
            '{name="a"}, {name="b", networks=["10.0.0.0/33"]}',
            "entry 2: networks: '10.0.0.0/33' is not a network",
        ),
        ('{name="a", networks=["10.1.2.3/16"]}', "did you mean '10.1.0.0/16'?"),
        ('{name="a", networks=[10]}', "entry 1: networks: 10 is not a network"),
        ('{name="a", network="10.0.0.0/8"}', "did you mean 'networks'?"),
        ('{name="the north"}', "entry 1: name: must be"),
        ("{share=1}", "entry 1: 'name' is missing"),
        ('"north"', "entry 1: expected one table"),
        ('{name="nort"}', "box_groups: entry 1: there is no zone 'north'; did you mean 'nort'?"),
        ("", "there is no zone 'north'; list it in `zones`"),
    ],
)
def test_a_bad_table_gets_one_message_that_names_the_entry(cli, saved, text, message):
    path = saved(f'zones = [{text}]\nbox_groups = [{{zone = "north", count = 2}}]', "zones.toml")
    status, out, err = cli("simulate", path)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_viewers_at_boxes_need_boxes_in_their_zone():
    workload = (prepared := prepare(TOWNS.replace(mode="p2p"))).workload
    assert [prepared.boxes[home].zone for home in workload.homes] == ["ab"[zone] for zone in workload.zones]
    with pytest.raises(InputError, match="'b' has viewers and no box"):
        prepare(TOWNS.replace(mode="p2p", boxes=1))


def test_boxes_and_viewers_follow_the_shares_and_zones_change_no_request():
    for boxes in (4, 8, 100):
        assert Counter(box.zone for box in box_specs(TOWNS.replace(boxes=boxes))) == {
            "a": 0.75 * boxes,
            "b": 0.25 * boxes,
        }
    eventful = TOWNS.replace(drift=0.1, flash_crowds=[{"at": 5, "length": 2, "load": 2}])
    zoned, plain = (prepare(scenario).workload for scenario in (eventful, eventful.replace(zones=[])))
    assert np.array_equal(zoned.titles, plain.titles) and np.array_equal(zoned.times, plain.times)
    assert len(zoned.zones) == len(zoned) and zoned.zones.mean() == pytest.approx(0.25, abs=0.04)


def tally(**zones):
    """Of each zone: the bytes watched, those from the origin, and those that crossed."""
    by_zone = {name.replace("none", ""): ZoneTraffic(*sizes) for name, sizes in zones.items()}
    watched, origin, _ = map(sum, zip(*zones.values(), strict=True))
    return Tally(served=1, viewer_bytes=watched, origin_stream_bytes=origin, by_zone=by_zone)


def result_of(*tallies, scenario=TOWNS):
    live = {"tallies": msgspec.to_builtins(tallies, str_keys=True)}
    result = make_result(scenario, tallies, prepare(scenario), live=live)
    return Result.from_dict(json.loads(json.dumps(result.to_dict())))


def test_cost_is_a_mean_over_runs_for_the_fleet_and_each_zone():
    result = result_of(tally(a=(100, 20, 40)), tally(a=(100, 40, 0), b=(0, 20, 60), none=(100, 20, 0)))
    assert (result.origin_load, result.crossing, result.cost) == pytest.approx((0.3, 0.35, 0.475))
    assert [run["cost"] for run in result.by_run] == pytest.approx([0.4, 0.55])
    assert result.ci95["crossing"] == pytest.approx(12.7062 * 0.05)
    assert result.bytes["crossing"] == 100
    assert result.by_zone["a"] == pytest.approx(
        {"watched_bytes": 200, "origin_bytes": 60, "crossing_bytes": 40}
        | {"origin_load": 0.3, "crossing": 0.2, "cost": 0.4}
    )
    assert {name: entry["cost"] for name, entry in result.by_zone.items()} == {"a": 0.4, "b": None, "": 0.2}


def test_shares_of_a_load_merge_their_zones():
    one, other = result_of(tally(a=(100, 20, 40))), result_of(tally(a=(50, 0, 0), b=(50, 20, 40)))
    merged = merge_results([one, other])
    assert (merged.crossing, merged.cost, merged.by_zone["b"]["cost"]) == pytest.approx((0.4, 0.4, 0.8))
    assert merged.cost_floor == one.cost_floor > 0
    assert (
        merge_results([one, result_of(tally(a=(1, 0, 0)), scenario=TOWNS.replace(seed=1))]).cost_floor is None
    )


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_without_zones_the_cost_is_the_origin_load(cli, release):
    path = ROOT / "tests/released" / release / "result.json"
    for document in (json.loads(path.read_text()), cli("simulate", path, "--json").json):
        result = Result.from_dict(document)
        assert result.cost == result.origin_load > 0
        assert (result.crossing, result.by_zone, result.cost_floor) == (0, {}, result.origin_floor)
    assert "Crossing" not in cli("simulate", path).out


def test_a_result_with_zones_is_shown_and_repeats_its_run(cli, saved):
    first = cli("simulate", EXAMPLE, "--length", 10, "--crossing-cost", 0.25, "--json")
    path = saved(first.out, "result.json")
    assert cli("simulate", path, "--json").json == first.json
    zones = first.json["by_zone"]
    assert sum(zone["watched_bytes"] for zone in zones.values()) == first.json["bytes"]["viewers"]
    assert zones["farms"]["crossing"] + zones["farms"]["origin_load"] == pytest.approx(1, abs=0.01)
    shown = " ".join(cli("simulate", path).out.split())
    assert f"Cost {first.json['cost']:.1%} origin load plus 0.25 times" in shown
    assert f"farms {zones['farms']['cost']:.1%}" in shown


def test_with_zones_the_cheapest_policy_leads():
    results = [result_of(tally(a=(100, 20, 80))), result_of(tally(a=(100, 40, 10)))]
    names = ["lru", "adaptive"]
    cells = CellResults({"placement": names}, [{"placement": name} for name in names], results, [])
    assert findings(cells)[0].startswith("adaptive has the lowest cost, 45.0%. Next is lru, with 60.0%")


def test_a_comparison_varies_the_price_and_its_report_repeats_it(cli, tmp_path):
    grid = ["--length", 6, "--placement", "lru,adaptive", "--crossing-cost", "0.2,1", "--workers", 1]
    table = cli("compare", EXAMPLE, *grid, "--out", tmp_path).out
    assert " ".join(table.split()).startswith(
        "crossing_cost placement cost against first origin load crossing"
    )
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    for row in rows:
        parts = float(row["origin_load"]) + float(row["crossing_cost"]) * float(row["crossing"])
        assert float(row["cost"]) == pytest.approx(parts)
    assert float(rows[1]["cost_difference"]) == pytest.approx(float(rows[1]["cost"]) - float(rows[0]["cost"]))
    assert len((tmp_path / "zones.csv").read_text().splitlines()) == 1 + 4 * 3

    page = (tmp_path / "report.html").read_text()
    assert "<h1>Cost by crossing cost and placement" in page and "<h2>Crossing by zone" in page
    again = tmp_path / "again.toml"
    again.write_text(page.partition("<pre># scenario.toml")[2].partition("</pre>")[0].replace("&#34;", '"'))
    assert boxfleet.load_scenario(again).zones == boxfleet.load_scenario(EXAMPLE).zones


def test_a_plan_reaches_a_cost(cli):
    words = ["plan", EXAMPLE, "--length", 15, "--titles", 60, "--cost", "30%", "--vary", "storage"]
    found = cli(*words, "--json").json
    trial, price = found["storage"]["simulated"], found["scenario"]["crossing_cost"]
    assert (found["target_cost"], found["target_offload"]) == (0.3, None)
    assert 0.3 >= trial["cost"] == pytest.approx(1 - trial["offload"] + price * trial["crossing"])
    assert all(each["cost"] > 0.3 for each in found["storage"]["trials"] if each["value"] < trial["value"])

    scenario, least = boxfleet.load_scenario(EXAMPLE, {"titles": 60}), found["storage"]["at_least"]
    less, enough = (boxfleet.plan(scenario, storage=size).bounds["cost"] for size in (least - 1, least))
    assert less > 0.3 >= enough
    assert f"crossing {trial['crossing']:.2%}" in " ".join(cli(*words).out.split())


def test_a_plan_knows_that_a_zone_without_boxes_costs_something():
    scenario = boxfleet.load_scenario(EXAMPLE)
    found = boxfleet.plan(scenario, cost=0.02, vary="storage", simulate=False)
    assert found.storage.at_least is None and "the cost is at least 2." in found.storage.unreachable
    with pytest.raises(InputError, match="give one"):
        boxfleet.plan(scenario, cost=0.3, offload=0.9)


def test_a_resized_fleet_keeps_its_zones_and_its_viewers_homes_in_them():
    base = prepare(TOWNS.replace(mode="p2p"))
    dimension = Dimension("boxes", base)
    assert Counter(box.zone for box in dimension.resized(base, 40).boxes) == {"a": 30, "b": 10}
    small = dimension.resized(base, dimension.least)
    assert [small.boxes[home].zone for home in small.workload.homes] == ["ab"[z] for z in base.workload.zones]
