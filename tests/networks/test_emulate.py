"""`--emulate`: network namespaces whose lines the kernel shapes."""

import json
import os
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest

import boxfleet
from benchmarks.lines.trial import Trial, run_trial
from benchmarks.network.players import Course, watch_side_by_side
from benchmarks.stock_players import make_ladder
from tests.live.test_launcher import BOXFLEET, alive, wait_for
from tests.live.test_zone_runs import assert_zones_add_up
from tests.networks.lab import network_of
from tests.support.tools import need

pytestmark = pytest.mark.usefixtures("namespaces")

LADDERS = {
    "uplink": "2Mbit",
    "storage": "4MB",
    "titles": 3,
    "duration": "8s",
    "chunk": "1s",
    "renditions": [
        {"rate": "0.1Mbit", "share": 0},
        {"rate": "0.2Mbit", "share": 0},
        {"rate": "0.5Mbit", "share": 1},
    ],
    "load": 0.6,
    "length": 1.5,
    "warmup": 0,
}
LONG_WAY = 'box_groups = [{count = 1}, {count = 1, delay = "30ms", packet_loss = "3%"}]\nuplink = "8Mbit"\n'


def test_a_slow_fleet_is_a_result_and_its_slow_box_is_named():
    groups = [{"count": 1}, {"count": 1, "real_uplink": "0.2Mbit"}]
    result = boxfleet.run(**LADDERS, box_groups=groups, emulate=True)
    healthy, slow = result.live["by_box"]
    assert (result.failed, slow["box"]) == (0, "box-2")
    assert slow["start_delay_s"] > 2 * healthy["start_delay_s"]
    assert not any("download" in note for note in result.notes)
    assert [(line["of"], line["asked"]["bit_s"]) for line in result.live["lines"]] == [
        (["box-1"], 2e6),
        (["box-2"], 0.2e6),
    ]
    assert result.live["lines"][1]["measured"]["bit_s"] == pytest.approx(0.2e6, rel=0.15)


def test_the_link_between_two_towns_carries_what_is_reported_as_crossing():
    """The south has no box, so boxes' bytes must cross to it. Those of the origin and tracker must not.

    The boxes start with their copies and most viewers are in the south, so that much crosses in a short run.
    """
    zones = [{"name": "north", "share": 0.25}, {"name": "south", "share": 0.75}]
    fleet = {"box_groups": [{"count": 2, "zone": "north"}], "storage": "1MB", "placement": "uniform"}
    settings = LADDERS | fleet | {"duration": "4s", "segment_duration": "1s", "load": 1.2, "length": 1}
    result = boxfleet.run(**settings, zones=zones, emulate=True)
    north, south = (result.live["zone_links"]["by_zone"][name] for name in ("north", "south"))
    assert_zones_add_up(result.to_dict())
    assert all(zone["origin_bytes"] > 0 for zone in result.by_zone.values())
    assert south["bytes"] > south["payload_bytes"] > result.by_zone["south"]["crossing_bytes"]
    assert result.by_zone["south"]["crossing_bytes"] == pytest.approx(south["payload_bytes"], rel=0.05)
    assert north["payload_bytes"] < 0.02 * south["payload_bytes"]  # only the requests go that way


def test_boxes_find_lines_that_fall_and_one_yields_to_its_household():
    scenario = boxfleet.Scenario(
        boxes=4, uplink="4Mbit", titles=2, title_size="1.5MB", duration="12s", load=1.5, length=1, warmup=0
    )
    seen = run_trial(Trial(scenario, changes=[(3, 0.3)], uploads_at=[5], upload_s=10))
    assert seen.result.failed == 0
    home, *healthy, fallen = zip(*(look.boxes for look in seen.looks), strict=True)
    assert {"household"} <= {row["health"] for row in home}
    assert {row["health"] for rows in healthy for row in rows} == {"ok"}
    assert fallen[-1]["health"] == "slow_line"
    assert fallen[-1]["measured_uplink"] == pytest.approx(0.3 * fallen[-1]["uplink"], rel=0.25)


def test_on_a_poor_downlink_adaptive_players_give_up_picture_and_fixed_ones_stall(tmp_path):
    settings = LADDERS | {"boxes": 2, "length": 1, "downlink": "0.35Mbit"}
    comparison = boxfleet.compare(
        **settings, player=["fixed", "adaptive"], live=True, emulate=True, out=tmp_path
    )
    fixed, adaptive = (result.quality for result in comparison.results)
    assert fixed["mean_bit_s"] == pytest.approx(500_000)
    assert 100_000 < adaptive["mean_bit_s"] <= 200_000
    assert fixed["rebuffering"] > 0.1 > adaptive["rebuffering"]
    watched = [entry["watched_bytes"] > 0 for entry in comparison.results[1].by_rendition]
    assert watched == [True, True, False]
    assert "--emulate" in (tmp_path / "report.html").read_text()
    assert "box-1" in (tmp_path / "boxes.csv").read_text()


def test_delay_and_loss_are_made_and_measured_without_the_rights_of_root(tmp_path):
    need("wirefilter")
    (tmp_path / "far.toml").write_text(LONG_WAY)
    drop = [] if os.geteuid() else [need("setpriv"), "--bounding-set=-sys_admin,-net_admin"]
    assert subprocess.run([*drop, "unshare", "--net", "true"], capture_output=True).returncode
    flags = ["--emulate", "--titles=2", "--duration=1s", "--length=3", "--warmup=0", "--json"]
    done = subprocess.run([*drop, *BOXFLEET, "run", "far.toml", *flags], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    near, far = (line["measured"] for line in json.loads(done.stdout)["live"]["lines"])
    assert near["round_trip_s"] < 0.06 <= far["round_trip_s"]
    assert near["packet_loss"] < 0.01 < far["packet_loss"] < 0.08


def test_nothing_remains_after_kill_9(tmp_path):
    need("wirefilter")
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "far.toml").write_text(LONG_WAY)
    command = [*BOXFLEET, "run", "far.toml", "--emulate", "--titles=2", "--length=600"]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"TMPDIR": str(scratch)}) as launcher:
        try:
            wait_for(lambda: launcher.poll() is not None or list(scratch.rglob("*.copy")))
            children = psutil.Process(launcher.pid).children(recursive=True)
            networks = {network_of(child.pid) for child in children} - {network_of(os.getpid()), None}
        finally:
            launcher.send_signal(signal.SIGKILL)
    assert len(networks) == 6  # the router, the origin, the tracker, the viewers and two boxes
    wait_for(lambda: not any(map(alive, children)))
    assert not networks & set(map(network_of, psutil.pids()))
    assert not list(scratch.iterdir())


@pytest.fixture
def favoured_chromium(tmp_path):
    """When hls.js has to wait for a core, it thinks that its line is slow. Only root can spare it that.

    Chromium starts in a session of its own. Linux may share the cores among sessions first, and then a
    process's priority counts only within its session. So this script raises the session's priority too.
    """
    script = tmp_path / "chromium"
    script.write_text(f'#!/bin/sh\necho -15 > /proc/self/autogroup\nexec {need("chromium")} "$@"\n')
    script.chmod(0o755)
    usual = os.getpriority(os.PRIO_PROCESS, 0)
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, -15)
    yield str(script)
    os.setpriority(os.PRIO_PROCESS, 0, usual)


def test_our_adaptive_player_chooses_as_hls_js_does(tmp_path, hls_js, favoured_chromium):
    make_ladder(need("ffmpeg"), tmp_path / "media/film", 48, 2, (150, 400, 1000))
    courses = {"steady": Course(3), "falling": Course(2, 8, 0.35), "below the top": Course(0.9)}
    pairs = watch_side_by_side(tmp_path / "media/film", courses, hls_js, favoured_chromium)
    for ours, theirs in pairs.values():
        assert ours.mean_bit_s == pytest.approx(theirs.mean_bit_s, rel=0.1), pairs
        assert (ours.stalled_s > 1) == (theirs.stalled_s > 1), pairs
    assert (
        pairs["steady"][0].mean_bit_s > pairs["falling"][0].mean_bit_s > pairs["below the top"][0].mean_bit_s
    )
