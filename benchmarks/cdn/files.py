"""Single files on boxes with slots, on loopback: the origin load of boxfleet and of its rival."""

import asyncio
import secrets
import select
import subprocess
import time
from collections.abc import Awaitable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import aiohttp

from benchmarks.cdn.file_caches import MANAGER_START_S, Rival, Shape
from benchmarks.cdn.haproxy import Tuning
from benchmarks.cdn.origin_counter import sent_by
from benchmarks.ports import free_ports
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet import Scenario, simulate
from boxfleet.serving.process import run_loop
from boxfleet.workload.prepare import Prepared, prepare
from boxfleet_wire.http.network import open_session

SLOTS, STORAGE, TITLE_BYTES = 4, 10, 64 << 10
SHAPE = Shape(20, STORAGE, TITLE_BYTES, 2.0)
WORKLOADS = {
    "small": {"titles": 50, "load": 0.9},
    "tight": {"titles": 200, "load": 0.9},
    "long-tail": {"titles": 1000, "load": 0.8},
}
TUNINGS = [Tuning(*pair, SLOTS) for pair in ((125, 1), (150, 1), (200, 1), (400, 1), (200, 2))]
LENGTH, WARMUP = 32, 0.4
_LEAD_S = 8.0  # for the load generator to get ready
_TOLERATED_LATENESS_S = 0.25


class RivalRun(NamedTuple):
    origin_load: float
    overflow: float  # the share of requests sent straight to the origin
    titles_held: float  # by a cache, on average
    slot_time: float  # that a viewing held its slot, over the play time


class Contest(NamedTuple):
    origin_load: float
    result: dict[str, Any]
    rivals: dict[Tuning, RivalRun]
    hash_ring: float  # simulated


class Replay:
    """One workload from one starting time. Each contestant has an origin of its own, all alike."""

    def __init__(self, session: aiohttp.ClientSession, prepared: Prepared, zero: float) -> None:
        self._session, self._prepared, self._zero = session, prepared, zero
        self._times = prepared.workload.times
        self.counted = int((self._times >= prepared.warmup_s).sum())
        self.latest_s = 0.0  # that a request to a rival was behind its time

    async def _until(self, moment: float) -> None:
        if (left_s := self._zero + moment - time.time()) > 0:
            await asyncio.sleep(left_s)

    async def origin_load(self, origin: str, played: Awaitable[object]) -> float:
        """What the origin sent after the warm-up, over the size of the titles requested after it."""
        await self._until(self._prepared.warmup_s)
        before = await sent_by(self._session, origin)
        await played
        return (await sent_by(self._session, origin) - before) / (self.counted * TITLE_BYTES)

    async def through(self, rival: Rival, origin: str) -> RivalRun:
        playing = asyncio.create_task(self._play(rival))
        return RivalRun(await self.origin_load(origin, playing), *playing.result())

    async def _play(self, rival: Rival) -> tuple[float, float, float]:
        prepared, viewings, held = self._prepared, [], []
        async with asyncio.TaskGroup() as group:
            for at, title in zip(self._times.tolist(), prepared.workload.titles.tolist(), strict=True):
                await self._until(at)
                self.latest_s = max(self.latest_s, time.time() - self._zero - at)
                viewings.append(group.create_task(rival.watch(self._session, prepared.names[title])))
                if at >= prepared.warmup_s and len(viewings) % 50 == 0:
                    held += rival.titles_held()
        slot_times = [each.result() for each in viewings[-self.counted :] if each.result() is not None]
        return 1 - len(slot_times) / self.counted, fmean(held), fmean(slot_times) / SHAPE.duration_s


async def _ended(load: subprocess.Popen[bytes]) -> None:
    """Until it prints its result, which it does once the fills have ended."""
    while not select.select([load.stdout], [], [], 0)[0]:
        await asyncio.sleep(0.1)


async def contest(titles: int, workload: dict[str, Any], tunings: list[Tuning]) -> Contest:
    shape = {"slots": SLOTS, "storage": STORAGE}
    catalogue = {"titles": titles, "title_size": TITLE_BYTES, "duration": SHAPE.duration_s}
    scenario = Scenario.from_dict({"boxes": SHAPE.boxes, **shape, **catalogue, **workload})
    prepared = prepare(scenario, 0, [(f"title-{rank + 1}", TITLE_BYTES) for rank in range(titles)])
    token = {"BOXFLEET_ADMIN_TOKEN": secrets.token_urlsafe()}
    with Processes() as processes:

        def start(*arguments: str, **values: object) -> Any:
            return processes.start(*BOXFLEET, *arguments, *flags(**values), secrets=token)

        tracker_port, *ports = free_ports(2 + len(tunings))
        tracker, ours, *theirs = (f"http://127.0.0.1:{port}" for port in (tracker_port, *ports))
        servers = [start("origin", port=port, **catalogue) for port in ports]
        servers.append(start("tracker", port=tracker_port, origin=ours, seed=scenario.seed))
        for server in servers:
            processes.wait_for_log(server, "serving")
        rivals = [Rival(processes, origin, SHAPE, each) for origin, each in zip(theirs, tunings, strict=True)]
        awake_at = time.time() + MANAGER_START_S
        folders = [processes.folder / f"box-{number}" for number in range(SHAPE.boxes)]
        async with open_session() as session:
            for rival in rivals:
                await rival.wind_up(session, prepared.workload.span + 60)
            for box in [start("box", tracker=tracker, cache_dir=folder, **shape) for folder in folders]:
                processes.wait_for_log(box, "joined")
            zero = max(awake_at, time.time() + _LEAD_S)
            load = start(
                "load", "--json", tracker=tracker, start_at=zero, duration=SHAPE.duration_s, **workload
            )
            replay = Replay(session, prepared, zero)
            origin_load, *runs = await asyncio.gather(
                replay.origin_load(ours, _ended(load)), *map(replay.through, rivals, theirs)
            )
        result = processes.result(load)
    if result["requests"] != replay.counted:
        raise SystemExit(f"boxfleet had {result['requests']} requests, and its rivals {replay.counted}")
    if replay.latest_s > _TOLERATED_LATENESS_S:
        result["notes"].append(f"A request to a rival was {replay.latest_s:.2f} s late: the machine is busy.")
    ring = simulate(scenario.replace(placement="lru", admission="hash-ring")).origin_load
    return Contest(origin_load, result, dict(zip(tunings, runs, strict=True)), ring)


def report(contests: dict[str, Contest], tunings: list[Tuning]) -> None:
    def row(name: str, figure: Any, form: str = ".3f") -> list[str]:
        return [name, *(format(figure(each), form) for each in contests.values())]

    def best(each: Contest) -> RivalRun:
        return min(each.rivals.values())

    loads = [row("**boxfleet**", lambda each: each.origin_load)]
    loads += [row(f"HAProxy and nginx, {t}", lambda each, t=t: each.rivals[t].origin_load) for t in tunings]
    loads += [row("`lru` with `hash-ring`, simulated", lambda each: each.hash_ring)]
    print_table(["origin load", *contests], loads)
    checks = [
        row("requests after the warm-up", lambda each: each.result["requests"], ","),
        row(
            "boxfleet: moves per request", lambda each: each.result["moves"] / each.result["requests"], ".2f"
        ),
        row("boxfleet: origin load by its own count", lambda each: each.result["origin_load"]),
        row("best rival: requests that overflowed", lambda each: best(each).overflow, ".1%"),
        row("best rival: mean titles in a cache", lambda each: best(each).titles_held, ".2f"),
        row("best rival: slot time over play time", lambda each: best(each).slot_time, ".3f"),
    ]
    print_table(["", *contests], checks)
    for name, each in contests.items():
        for note in each.result["notes"]:
            print(f"{name}: {note}")


def measure(workloads: Sequence[str], seed: int, tunings: list[Tuning]) -> None:
    contests = {}
    for name in workloads:
        workload = WORKLOADS[name] | {"length": LENGTH, "warmup": WARMUP, "seed": seed}
        contests[name] = run_loop(contest(int(workload.pop("titles")), workload, tunings))
    report(contests, tunings)
