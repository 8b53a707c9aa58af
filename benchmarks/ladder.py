"""Stock players on a folder of HLS ladders, live through `boxfleet up`: python -m benchmarks.ladder"""

import argparse
import asyncio
import json
import random
import re
import time
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import numpy as np

from benchmarks.harness import Needs, state_needs
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet import Scenario, simulate
from boxfleet.serving.process import run_loop
from boxfleet.workload.prepare import Prepared, prepare
from boxfleet.workload.reads import ChunkTable, reads_of
from boxfleet_wire.http.network import open_session

TITLES, SEGMENTS, SEGMENT_S = 100, 20, 1.0
# The bytes of a segment, and the share of viewers. Each size leaves room in a disk block for nginx's header.
RENDITIONS = {15 << 10: 0.2, 31 << 10: 0.45, 63 << 10: 0.35}
BOXES, STREAMS_A_BOX = 20, 6  # of the mean rate
LENGTH = 6.0
NEEDS = Needs(memory_gb=2, disk_gb=0.5, descriptors=2048)
_LEAD_S = 8.0  # for the load generator to get ready


class Outcome(NamedTuple):
    origin_load: float  # by the origin's own counter
    result: dict[str, Any]  # of `boxfleet load`


def make_scenario(folder: Path, length: float, seed: int) -> Scenario:
    """Writes the ladders too. The fleet stores a tenth of them."""
    write_ladders(folder)
    return Scenario(
        boxes=BOXES,
        uplink=STREAMS_A_BOX * sum(size * share for size, share in RENDITIONS.items()) / SEGMENT_S,
        storage=f"{TITLES * SEGMENTS * sum(RENDITIONS) // 10 // BOXES}B",
        media=folder,
        duration=SEGMENTS * SEGMENT_S,
        renditions=[{"rate": size / SEGMENT_S, "share": share} for size, share in RENDITIONS.items()],
        retention=[[0, 1], [0.1, 0.65], [1, 0.25]],
        switching=1,
        load=0.75,
        length=length,
        warmup=0.5,
        seed=seed,
    )


def write_ladders(folder: Path) -> None:
    noise = random.Random(0)
    segments = "".join(f"#EXTINF:{SEGMENT_S},\n{number}.ts\n" for number in range(SEGMENTS))
    variants = (
        f"#EXT-X-STREAM-INF:BANDWIDTH={8 * size / SEGMENT_S:.0f}\n{size}/index.m3u8\n" for size in RENDITIONS
    )
    master = "#EXTM3U\n" + "".join(variants)
    for title in (folder / f"title-{rank:03}" for rank in range(1, TITLES + 1)):
        for size in RENDITIONS:
            (rendition := title / str(size)).mkdir(parents=True)
            (rendition / "index.m3u8").write_text(
                f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{segments}#EXT-X-ENDLIST\n"
            )
            for number in range(SEGMENTS):
                (rendition / f"{number}.ts").write_bytes(noise.randbytes(size))
        (title / "master.m3u8").write_text(master)


def pooled_lru(prepared: Prepared) -> float:
    """The origin load of one LRU cache of segments, with the whole fleet's storage and no limit on uplink."""
    segments = ChunkTable(replace(prepared, scenario=prepared.scenario.replace(chunk=SEGMENT_S)))
    reads, asked = segments.split(reads_of(prepared), prepared.workload.span)
    order = np.argsort(reads.times, kind="stable")
    room = sum(box.storage_bytes or 0 for box in prepared.boxes)
    cache: OrderedDict[int, float] = OrderedDict()
    watched = missed = 0.0
    for segment, counted in zip(asked[order].tolist(), reads.times[order] >= prepared.warmup_s, strict=True):
        size = segments.sizes[segment]
        watched += size * counted
        if cache.pop(segment, None) is None:
            missed += size * counted
            room -= size
        cache[segment] = size
        while room < 0:
            room += cache.popitem(last=False)[1]
    return missed / watched


async def sent_by(session: aiohttp.ClientSession, origin: str) -> float:
    async with session.get(f"{origin}/metrics", raise_for_status=True) as response:
        text = await response.text()
    return float(re.findall(r"^boxfleet_origin_sent_bytes_total (.+)", text, re.MULTILINE)[0])


async def sent_in_run(session: aiohttp.ClientSession, origin: str, prepared: Prepared, zero: float) -> float:
    """From the end of the warm-up to that of the run, when players stop asking. `zero` is Unix time."""
    counts = []
    for moment in (prepared.warmup_s, prepared.workload.span):
        await asyncio.sleep(zero + moment - time.time())
        counts.append(await sent_by(session, origin))
    return counts[1] - counts[0]


class UpFleet:
    """`boxfleet up` on the scenario's folder, with its default policies and chunks."""

    def __init__(self, processes: Processes, prepared: Prepared) -> None:
        self._processes, self._prepared, scenario = processes, prepared, prepared.scenario
        shape = flags(boxes=scenario.boxes, uplink=scenario.uplink, storage=scenario.storage, port=0)
        up = processes.start(
            *BOXFLEET, "up", scenario.media, "--json", *shape, secrets={"TMPDIR": str(processes.folder)}
        )
        assert up.stdout is not None
        if not (ready := up.stdout.readline()):
            up.wait()
            processes.check()
        self._fleet = json.loads(ready)
        self.zero = time.time() + _LEAD_S

    async def play(self, session: aiohttp.ClientSession) -> Outcome:
        processes, fleet = self._processes, self._fleet
        (file := processes.folder / "scenario.json").write_text(json.dumps(self._prepared.scenario.to_dict()))
        options = flags(tracker=fleet["tracker"], start_at=self.zero)
        load = processes.start(
            *BOXFLEET,
            "load",
            file,
            "--json",
            *options,
            secrets={"BOXFLEET_ADMIN_TOKEN": fleet["admin_token"]},
        )
        sent = await sent_in_run(session, fleet["origin"], self._prepared, self.zero)
        result = await asyncio.to_thread(processes.result, load)
        viewings = int((self._prepared.workload.times >= self._prepared.warmup_s).sum())
        if result["viewings"] != viewings:
            raise SystemExit(f"the load had {result['viewings']} viewings, and the scenario has {viewings}")
        return Outcome(sent / result["bytes"]["viewers"], result)


def rows_of(outcome: Outcome, prepared: Prepared) -> list[tuple[str, str]]:
    result, simulated = outcome.result, simulate(prepared.scenario)
    return [
        ("**boxfleet**, by the origin's counter", f"{outcome.origin_load:.3f}"),
        ("boxfleet, by its own count", f"{result['origin_load']:.3f}"),
        ("boxfleet, simulated", f"{simulated.origin_load:.3f}"),
        ("one pooled LRU of segments, computed", f"{pooled_lru(prepared):.3f}"),
        ("the floor", f"{simulated.origin_floor:.3f}"),
        ("boxfleet: segments after the warm-up", f"{result['live']['segments']:,}"),
        ("boxfleet: over 3 s late", f"{result['live']['late_share']:.2%}"),
    ]


async def measure(length: float, seed: int) -> None:
    with Processes() as processes:
        prepared = prepare(make_scenario(processes.folder / "media", length, seed))
        async with open_session() as session:
            outcome = await UpFleet(processes, prepared).play(session)
        print_table(["origin load", "ladder"], rows_of(outcome, prepared))
    print(*outcome.result["notes"], sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--length", type=float, default=LENGTH, help=f"in titles of {SEGMENTS * SEGMENT_S:g} s"
    )
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    state_needs("ladder", NEEDS)
    run_loop(measure(asked.length, asked.seed))


if __name__ == "__main__":
    main()
