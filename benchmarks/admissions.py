"""Admissions a second by one tracker core, with 4,000 real box agents joined and beating."""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks import rivals
from benchmarks.harness import Row, alternate
from boxfleet.live.children import Children
from boxfleet.live.fleet import LaunchedFleet, share_out
from boxfleet.live.jobs import OriginJob, TrackerJob
from boxfleet.live.testbed import on_loopback
from boxfleet.scenario import Scenario
from boxfleet.serving.process import run_loop
from boxfleet.workload.prepare import prepare
from boxfleet_wire import outcomes
from boxfleet_wire.http.network import open_session
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.link import PROTOCOL_HEADER, VIEWER_ROUTE

SCENARIO = Scenario(
    boxes=4000,
    titles=500,
    storage=10,
    slots=4,
    load=0.8,
    placement="proportional",
    title_size=1024,
    length=10,
)
OPEN_VIEWINGS = 12_800  # the load of 0.8
BATCH, BATCHES_IN_FLIGHT = 256, 4
WATCH_S = 1  # nobody follows these redirects, so a longer burst would use up the slots

_NEW_VIEWERS = """
local titles, count = {%s}, 0
function request()
    count = count + 1
    local title = titles[count %% #titles + 1]
    return wrk.format("GET", "/watch/title-" .. title .. "?viewer=" .. os.time() .. count)
end
"""


@contextmanager
def paper_fleet() -> Iterator[tuple[LaunchedFleet, list[int], Path]]:
    """The fleet, the titles that are asked for in turn, and a scratch folder."""
    prepared = prepare(SCENARIO)
    with Children("error") as children:
        boxes = prepared.boxes
        fleet = LaunchedFleet(on_loopback(children, len(boxes)), share_out(boxes, 1, ()), boxes)
        fleet.open_origin(
            OriginJob(None, prepared.sizes.tolist(), prepared.durations.tolist(), 0, 1), lambda: None
        )
        no_limits = {"viewer_rate": 1e9, "viewer_streams": 10**9}
        job = TrackerJob(SCENARIO, prepared.seed, prepared.popularity.tolist(), True, no_limits)
        fleet.open_tracker(job, lambda: None)
        rivals.pin(fleet.tracker.pid, [rivals.SERVER_CORE])
        for child in {fleet.origin, *fleet.boxes.values()}:
            rivals.pin(child.pid, rivals.CLIENT_CORES)
        yield fleet, (np.asarray(prepared.workload.titles) + 1).tolist(), children.scratch


def _frames(titles: list[int]) -> list[bytes]:
    """Each request comes with the release of the oldest viewing."""
    frames = []
    for first in range(0, len(titles) - BATCH, BATCH):
        batch: list[messages.Message] = []
        for ref in range(first, first + BATCH):
            batch += [messages.Release(ref - OPEN_VIEWINGS)] if ref >= OPEN_VIEWINGS else []
            batch.append(messages.Ask(ref, f"title-{titles[ref]}"))
        frames.append(messages.encode(batch))
    return frames


async def _over_the_link(fleet: LaunchedFleet, frames: list[bytes]) -> float:
    """Only requests that got a lease count, and only once releases keep pace with them."""
    headers = {PROTOCOL_HEADER: str(messages.PROTOCOL), "Authorization": f"Bearer {fleet.admin_token}"}
    async with (
        open_session() as session,
        session.ws_connect(fleet.tracker_url + VIEWER_ROUTE, headers=headers) as link,
    ):
        sent = answered = admitted = 0
        began = 0.0
        while answered < len(frames) * BATCH:
            while sent < min(len(frames), answered // BATCH + BATCHES_IN_FLIGHT):
                await link.send_bytes(frames[sent])
                sent += 1
            for message in messages.read_to_viewer(await link.receive_bytes()):
                if isinstance(message, messages.Answer):
                    answered += 1
                    admitted += answered > OPEN_VIEWINGS and message.outcome == outcomes.SERVED
            if not began and answered >= OPEN_VIEWINGS:
                began, admitted = time.perf_counter(), 0
        rate = admitted / (time.perf_counter() - began)
        await link.send_bytes(
            messages.encode([messages.Release(ref) for ref in range(answered - OPEN_VIEWINGS, answered)])
        )
    return rate


async def _metrics(fleet: LaunchedFleet, *names: str) -> list[float]:
    async with open_session() as session, session.get(f"{fleet.tracker_url}/metrics") as response:
        values = dict(line.rsplit(" ", 1) for line in (await response.text()).splitlines())
    return [float(values[f"boxfleet_tracker_{name}"]) for name in names]


def measure(rounds: int) -> list[Row]:
    with (
        paper_fleet() as (fleet, titles, folder),
        rivals.nginx(folder) as nginx,
        rivals.bare_aiohttp() as bare,
    ):
        frames, script = _frames(titles), folder / "viewers.lua"
        script.write_text(_NEW_VIEWERS % ",".join(map(str, titles[:20_000])))
        cores = os.sched_getaffinity(0)
        rivals.pin(os.getpid(), rivals.CLIENT_CORES)

        def wait_until_idle() -> None:
            while asyncio.run(_metrics(fleet, "slots_used")) != [0]:
                time.sleep(0.5)

        def link() -> float:
            wait_until_idle()
            return run_loop(_over_the_link(fleet, frames))

        def watch() -> float:
            wait_until_idle()
            counts = ('requests_total{outcome="served"}', 'requests_total{outcome="rejected"}')
            before = asyncio.run(_metrics(fleet, *counts))
            rate = rivals.wrk(fleet.tracker_url, WATCH_S, 64, "-s", str(script))[0]
            served, rejected = np.subtract(asyncio.run(_metrics(fleet, *counts)), before)
            return float(rate * served / (served + rejected))

        try:
            rates = alternate(
                rounds,
                link,
                lambda: rivals.wrk(f"{nginx}/watch/title-1", 3, 64)[0],
                watch,
                lambda: rivals.wrk(bare, WATCH_S, 64, "-s", str(script))[0],
            )
        finally:
            rivals.pin(os.getpid(), list(cores))
    return [
        Row("admissions on the msgpack link", *rates[:2], "/s", "one nginx worker, a fixed redirect", "1x"),
        Row("admissions on /watch", *rates[2:], "/s", "a bare aiohttp redirect", "0.6x"),
    ]
