"""A fleet across a slow, lossy network, beside its simulation: python -m benchmarks.network, as root."""

import argparse
import os
import secrets
import sys
from pathlib import Path
from typing import Any

from benchmarks.harness import Needs, state_needs
from benchmarks.network_hosts import Network
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet import Scenario, simulate

BOXES, SLOTS, STORAGE, TITLES, LOAD = 12, 4, 5, 60, 0.9
DURATION_S = 8
TITLE_BYTES = DURATION_S * 125_000  # 1 Mbit/s
BUFFER_S = 2


def measure(round_trip_ms: float, loss: float, length: float, seed: int) -> tuple[Any, Any, str]:
    """The load's result, the path between the viewers and a box while it ran, and what emulated it."""
    boxes = [f"box-{number:02}" for number in range(1, BOXES + 1)]
    hosts = ["origin", "tracker", "viewers", *boxes]
    shared = {name: secrets.token_urlsafe() for name in ("BOXFLEET_JOIN_SECRET", "BOXFLEET_ADMIN_TOKEN")}
    with Processes() as processes, Network(processes, hosts, round_trip_ms, loss) as network:

        def start(host: str, /, *arguments: str, **values: object) -> Any:
            command = *network.inside(host), *BOXFLEET, *arguments, *flags(**values)
            return processes.start(*command, secrets=shared)

        origin, tracker = network.address("origin"), network.address("tracker")
        catalogue = {"titles": TITLES, "title_size": TITLE_BYTES, "duration": DURATION_S}
        processes.wait_for_log(start("origin", "origin", "--public", host=origin, **catalogue), "serving")
        processes.wait_for_log(
            start("tracker", "tracker", host=tracker, origin=f"http://{origin}:8081", seed=seed), "serving"
        )
        fleet = {"tracker": f"http://{tracker}:8080"}
        shape = fleet | {"slots": SLOTS, "storage": STORAGE}
        for box in [start(box, "box", name=box, cache_dir=processes.folder / box, **shape) for box in boxes]:
            processes.wait_for_log(box, "joined")

        prober, target = (sys.executable, Path(__file__).with_name("network_probe.py")), boxes[0]
        echo = processes.start(*network.inside(target), *prober, "echo", network.address(target))
        processes.wait_for_log(echo, "listening")
        workload = {"load": LOAD, "duration": DURATION_S, "length": length, "warmup": 0.25, "seed": seed}
        load = start("viewers", "load", "--json", buffer=BUFFER_S, min_boxes=BOXES, **fleet, **workload)
        probe = processes.start(
            *network.inside("viewers"), *prober, "probe", network.address(target), length * DURATION_S
        )
        return processes.result(load), processes.result(probe), network.emulator


def _spread(delays: dict[str, float | None]) -> str:
    return ", ".join(
        "none" if (s := delays[key]) is None else f"{s * 1000:.0f} ms" for key in ("median", "p99")
    )


def report(live: dict[str, Any], path: dict[str, float]) -> None:
    simulated, playback = simulate(Scenario.from_dict(live["scenario"])).to_dict(), live["live"]
    both = [(key, f"{live[key]:,}", f"{simulated[key]:,}") for key in ("requests", "moves")]
    both += [
        (key.replace("_", " "), f"{live[key]:.3f}", f"{simulated[key]:.3f}")
        for key in ("loss", "origin_load")
    ]
    only_live = {
        "start-up delay (median, p99)": _spread(playback["start_delay_s"]),
        "hand-over gap (median, p99)": _spread(playback["handover_gap_s"]),
        f"stalls with a {BUFFER_S} s buffer": playback["stalls"],
        "of those, after a move": playback["stalls_after_moves"],
        "failed, corrupt": f"{live['failed']}, {live['corrupt']}",
        "round trip under load (median, p99)": _spread(dict(path)),
        "packet loss, each way": f"{path['loss_each_way']:.2%}",
    }
    print_table(("", "across the network", "simulated"), both + [(*row, "") for row in only_live.items()])
    for note in live["notes"]:
        print(note)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--round-trip", type=float, default=40, metavar="MS")
    parser.add_argument("--packet-loss", type=float, default=0.01, metavar="SHARE", help="each way")
    parser.add_argument("--length", type=float, default=13, help=f"in titles of {DURATION_S} s")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args(arguments)
    if not (0 <= asked.packet_loss < 0.5 and asked.round_trip >= 0 and asked.length >= 1):
        parser.error("--packet-loss must be from 0 to 0.5, --round-trip at least 0 and --length at least 1")
    if os.geteuid():
        sys.exit("only root can make network namespaces")
    state_needs("network", Needs(memory_gb=2, disk_gb=0.5, descriptors=1024))
    live, path, emulator = measure(asked.round_trip, asked.packet_loss, asked.length, asked.seed)
    congestion = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    print(f"Delay and loss by {emulator}; TCP congestion control: {congestion}.\n")
    report(live, path)


if __name__ == "__main__":
    main()
