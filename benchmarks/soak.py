"""Two long live runs on loopback, each of which exits with 1 if it fails.

`python -m benchmarks.soak kills` plays over 20,000 streams while a fifth of the boxes are killed and the
tracker is killed twice. `python -m benchmarks.soak flat` keeps every role busy for ten minutes and judges
whether its memory and descriptors stay flat.
"""

import argparse
import asyncio
import json
import random
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from statistics import median
from typing import NamedTuple

import aiohttp
import psutil

import boxfleet
from benchmarks.harness import Needs, state_needs
from benchmarks.ports import free_port

LEAST_STREAMS = 20_000
TITLE_BYTES = 32 * 1024
_SAMPLE_S = 2.0
_PLAYERS_PER_S = 4
# What the last third of the run may add to the middle third; the first third is for warming up.
_MEMORY_SHARE = 0.02
_DESCRIPTOR_SHARE, _DESCRIPTORS = 0.1, 5


def kills():
    result = boxfleet.run(
        boxes=40,
        slots=5,
        titles=200,
        title_size=TITLE_BYTES,
        length=135,
        warmup=0,
        faults=[
            {"kind": "kill-box", "at": 30, "boxes": 4},
            {"kind": "restart-tracker", "at": 60, "down_for": 1},
            {"kind": "restart-tracker", "at": 95, "down_for": 3},
            {"kind": "kill-box", "at": 95.25, "boxes": 4},  # while the tracker is down
        ],
    ).to_dict()
    keys = "requests", "failed", "corrupt", "moves", "interrupted", "rejections", "loss", "live"
    print(json.dumps({key: result[key] for key in keys}, indent=2))
    return result["requests"] >= LEAST_STREAMS and result["failed"] == result["corrupt"] == 0


class Sample(NamedTuple):
    megabytes: float
    descriptors: int


def thirds(samples):
    """The medians of the middle and of the last third."""
    third = len(samples) // 3
    return [
        Sample(*map(median, zip(*some, strict=True))) for some in (samples[third:-third], samples[-third:])
    ]


def is_flat(samples):
    middle, last = thirds(samples)
    return (
        last.megabytes <= middle.megabytes * (1 + _MEMORY_SHARE)
        and last.descriptors <= middle.descriptors * (1 + _DESCRIPTOR_SHARE) + _DESCRIPTORS
    )


def _start(stack, *arguments):
    command = [sys.executable, "-m", "boxfleet", *map(str, arguments)]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(process.terminate)
    return process


async def _play(session, url, counts):
    """A stock player. One in four walks away in mid-title."""
    try:
        async with session.get(url) as response:
            leaves = random.random() < 0.25
            data = await (response.content.readany() if leaves else response.read())
            counts["played" if response.ok and (leaves or len(data) == TITLE_BYTES) else "failed"] += 1
    except (aiohttp.ClientError, TimeoutError):
        counts["failed"] += 1


async def _watch(fronts, roles, seconds):
    samples, counts = defaultdict(list), Counter()
    ends = time.monotonic() + seconds
    async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
        while time.monotonic() < ends:
            for role, processes in roles().items():
                memory = sum(process.memory_info().rss for process in processes) / 1e6
                samples[role].append(Sample(memory, sum(process.num_fds() for process in processes)))
            for _ in range(round(_SAMPLE_S * _PLAYERS_PER_S)):
                await asyncio.sleep(1 / _PLAYERS_PER_S)
                title, viewer = 1 + int(100 * random.random() ** 3), random.getrandbits(32)
                url = f"{random.choice(fronts)}/watch/title-{title}?viewer={viewer}"
                group.create_task(_play(session, url, counts))
    return samples, counts


def flat(seconds):
    random.seed(0)
    port = free_port()
    with ExitStack() as stack:
        shape = "--boxes", 8, "--slots", 8, "--storage", 8, "--titles", 100, "--title-size", TITLE_BYTES
        up = _start(stack, "up", *shape, "--duration", "2s", "--port", 0, "--json")
        fleet = json.loads(up.stdout.readline())
        tracker, pids = fleet["tracker"], fleet["pids"]
        gateway = _start(stack, "gateway", "--tracker", tracker, "--port", port, "--log-level", "error")
        workload = "--load", 0.7, "--drift", 0.01, "--duration", "2s", "--length", seconds / 2 + 5
        load = _start(stack, "load", "--tracker", tracker, *workload, "--json")
        time.sleep(10)

        def roles():
            groups = {"tracker": [pids["tracker"]], "origin": [pids["origin"]], "8 boxes": set(pids["boxes"])}
            groups["gateway"] = [gateway.pid]
            groups["load generator"] = [child.pid for child in psutil.Process(load.pid).children()]
            return {role: list(map(psutil.Process, group)) for role, group in groups.items()}

        samples, players = asyncio.run(_watch([tracker, f"http://127.0.0.1:{port}"], roles, seconds - 5))
        result = json.load(load.stdout)
    for role, series in samples.items():
        middle, last = thirds(series)
        print(
            f"{role:15} {middle.megabytes:6.1f} to {last.megabytes:6.1f} MB, {middle.descriptors:4.0f} to "
            f"{last.descriptors:4.0f} descriptors: {'flat' if is_flat(series) else 'GROWING'}"
        )
    failed = result["failed"] + result["corrupt"] + players["failed"]
    print(f"{result['requests']:,} streams after the warm-up, {players['played']:,} players, {failed} failed")
    return not failed and all(map(is_flat, samples.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("mode", choices=["kills", "flat"])
    parser.add_argument("--seconds", type=float, default=600, help="how long `flat` runs")
    arguments = parser.parse_args()
    state_needs("soak", Needs(memory_gb=3, disk_gb=1, descriptors=1024))
    sys.exit(0 if (kills() if arguments.mode == "kills" else flat(arguments.seconds)) else 1)
