"""`boxfleet.run`: real processes and sockets give what the simulator predicts."""

import json
import subprocess

import pytest

import boxfleet
from boxfleet.cli import invoke
from tests.support.tools import need

# Just large enough for boxes to share processes, which starts sooner.
FLEET = {"boxes": 25, "titles": 60, "storage": 4, "slots": 3, "load": 0.9, "title_size": "8KiB"}
RUN = {"duration": "1.5s", "length": 5}
TINY = {"boxes": 3, "slots": 2, "storage": 2}


def assert_sound(result):
    assert (result.failed, result.corrupt) == (0, 0)
    count = result.live["origin_count"]
    assert count["origin_sent"] == count["viewers_took"] + count["boxes_took"] > 0


@pytest.mark.parametrize(
    ("settings", "shows"),
    [
        ({"placement": "uniform", "admission": "idlest", "holding": "exponential", "length": 3}, "rejected"),
        ({"placement": "proportional", "segments": 4, "titles": 20, "slots": 2}, "moves"),
        ({"placement": "demand-driven", "admission": "heuristic", "max_moves": 1}, "interrupted"),
        ({"placement": "independent", "admission": "counter", "counter_boxes": 2, "titles": 20}, "rejected"),
        ({"placement": "hot-warm-cold", "mode": "p2p", "load": 1.2, "slots": 2}, "local"),
        ({"placement": "lru", "admission": "hash-ring", "drift": 0.05}, "pulled"),
        # What it learns by chance early on shapes its caches, so it needs more requests to even out.
        ({"placement": "adaptive", "admission": "exact", "length": 12}, "moves"),
    ],
    ids=lambda value: value["placement"] if isinstance(value, dict) else "",
)
def test_a_live_run_agrees_with_its_simulation(settings, shows):
    scenario = boxfleet.Scenario(**FLEET | RUN | settings)
    live, simulated = boxfleet.run(scenario, processes=1 + (shows == "pulled")), boxfleet.simulate(scenario)
    assert_sound(live)
    assert live.requests == simulated.requests
    assert getattr(live, shows) > 0
    assert live.bytes["preload"] == simulated.bytes["preload"]
    assert live.bytes["viewers"] == pytest.approx(simulated.bytes["viewers"], rel=0.1)
    # A few hundred requests: one release that is a millisecond late sends the two runs apart by chance.
    assert live.loss == pytest.approx(simulated.loss, abs=0.07)
    assert live.origin_load == pytest.approx(simulated.origin_load, abs=0.09)


def test_real_videos_of_differing_sizes(tmp_path):
    for name, seconds in (("short.mp4", 1), ("long one.mp4", 4), ("deep/é.mkv", 2)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        source = f"testsrc2=size=160x90:rate=10:duration={seconds}"
        subprocess.run(
            [need("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", source, tmp_path / name], check=True
        )
    before = sorted(tmp_path.rglob("*"))
    scenario = boxfleet.Scenario(**TINY, media=str(tmp_path), duration="0.5s", length=6)
    result = boxfleet.run(scenario)
    assert_sound(result)
    assert result.served > 0
    assert result.bytes["viewers"] == boxfleet.simulate(scenario).bytes["viewers"]
    assert sorted(tmp_path.rglob("*")) == before


def test_a_trace_is_played_faster_than_it_was_recorded(tmp_path, capfd):
    trace = tmp_path / "requests.csv"
    trace.write_text(
        "time,title\n" + "".join(f"{1_700_000_000 + 200 * row},film/{row % 5}\n" for row in range(30))
    )
    flags = [f"--{name}={value}" for name, value in TINY.items()]
    assert invoke(["run", "--trace", str(trace), "--warmup=0", "--speedup=2400", "--json", *flags]) == 0
    result = boxfleet.Result.from_dict(json.loads(capfd.readouterr().out))
    assert_sound(result)
    assert result.requests == 30
    assert result.live["elapsed_s"] >= (29 * 200 + 1200) / 2400 - 0.01  # timers round to 1 ms


def test_a_policy_that_fails_stops_the_run_and_is_pointed_at(tmp_path):
    policy = tmp_path / "mine.py"
    policy.write_text(
        "import boxfleet\n"
        "class Mine(boxfleet.Admission):\n"
        "    def admit(self, part, now):\n"
        "        print('thinking')\n"
        "        return 1 / 0\n"
    )
    with pytest.raises(boxfleet.PolicyError, match=r"mine\.py:5.*ZeroDivisionError"):
        boxfleet.run(**TINY, titles=4, placement="uniform", admission=f"{policy}:Mine")


def test_a_machine_that_cannot_keep_up_says_so():
    """A title plays for 10 microseconds, and no machine starts thirty viewings in so short a time."""
    result = boxfleet.run(**TINY, titles=4, duration="1s", length=8, speedup=100_000, title_size="4KiB")
    assert result.live["on_time"] is False
    assert any("The generator fell behind" in note for note in result.notes)


def test_a_role_that_is_held_up_is_named_though_the_viewers_keep_their_times(tmp_path):
    (tmp_path / "busy.py").write_text(
        "import time, boxfleet\n"
        "class Busy(boxfleet.Admission):\n"
        "    def admit(self, part, now):\n"
        "        time.sleep(0.4)\n"
        "        return boxfleet.Reject()\n"
    )
    result = boxfleet.run(**TINY, titles=4, length=2, load=0.6, admission=f"{tmp_path}/busy.py:Busy")
    assert result.live["on_time"] is False
    assert any("the tracker was over" in note for note in result.notes)
