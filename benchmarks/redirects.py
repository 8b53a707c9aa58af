"""Segments redirected a second by one core, at the tracker and at a redirecting gateway."""

import asyncio
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Final

from aiohttp import ClientSession

from benchmarks import rivals
from benchmarks.harness import Row, alternate
from benchmarks.ports import free_port
from boxfleet.live.children import Children
from boxfleet.live.fleet import LaunchedFleet, share_out
from boxfleet.live.jobs import OriginJob, TrackerJob
from boxfleet.live.testbed import on_loopback
from boxfleet.scenario import Scenario
from boxfleet_wire.http.network import open_session
from tracker.core import Capacity

BOXES, TITLES, VIEWERS = 20, 10, 2000
SEGMENTS, SEGMENT_S = 200, 6  # twenty minutes, so by default ten segments are a chunk
RATE: Final = 100  # bytes a second; nobody follows these redirects
BURST_S: Final = 3

# The viewers take turns. Each asks for its next segment, and they are spread evenly over their titles.
_VIEWERS = """
local folders, count = {%s}, %d
function request()
    count = count + 1
    local viewer = count %% #folders + 1
    local segment = (viewer * 7 + math.floor(count / #folders)) %% %d
    return wrk.format("GET", folders[viewer] .. "0/" .. segment .. ".ts")
end
"""


async def _is_copying(session: ClientSession, tracker: str) -> bool:
    async with session.get(f"{tracker}/api/v1/boxes") as response:
        return any(box["fills"] for box in (await response.json())["boxes"])


async def _open_sessions(fleet: LaunchedFleet) -> list[str]:
    """Put every title on two boxes. Gives each viewer's folder, in its session."""
    token, folders = {"Authorization": f"Bearer {fleet.admin_token}"}, []
    async with open_session() as session:
        for title in range(1, TITLES + 1):
            order = {"title": f"title-{title}", "copies": 2}
            async with session.post(f"{fleet.tracker_url}/api/v1/preheat", json=order, headers=token) as done:
                done.raise_for_status()
        async with asyncio.timeout(120):
            while await _is_copying(session, fleet.tracker_url):
                await asyncio.sleep(0.5)
        for viewer in range(VIEWERS):
            url = f"{fleet.tracker_url}/watch/title-{viewer % TITLES + 1}/master.m3u8"
            async with session.get(url, allow_redirects=False) as response:
                folders.append(response.headers["Location"].removesuffix("master.m3u8"))
    return [folder.removeprefix(fleet.tracker_url) for folder in folders]


async def _metric(server: str, name: str) -> float:
    async with open_session() as session, session.get(f"{server}/metrics") as response:
        values = dict(line.rsplit(" ", 1) for line in (await response.text()).splitlines())
    return float(values[f"boxfleet_{name}"])


def _bursts(server: str, folders: list[str], script: Path) -> Callable[[], float]:
    """Each burst goes on where the last one ended."""
    asked = 0

    def burst() -> float:
        nonlocal asked
        script.write_text(_VIEWERS % (",".join(map(repr, folders)), asked, SEGMENTS))
        rate = rivals.wrk(server, BURST_S, 64, "-s", str(script))[0]
        asked += round(rate * BURST_S) + VIEWERS  # or some would seem to ask for a segment twice
        return rate

    burst()  # in which every viewer begins
    return burst


def measure(rounds: int) -> list[Row]:
    boxes, port = [Capacity(None, 10**6, TITLES, None)] * BOXES, free_port()
    with Children("error") as children, rivals.bare_aiohttp() as bare:
        fleet = LaunchedFleet(on_loopback(children, len(boxes)), share_out(boxes, 1, ()), boxes)
        ladders = [([RATE], [], SEGMENT_S)] * TITLES
        fleet.open_origin(OriginJob(None, [0] * TITLES, [SEGMENTS * SEGMENT_S] * TITLES, 0, 1, ladders), bool)
        no_limits = {"viewer_rate": 1e9, "viewer_streams": 10**9}
        fleet.open_tracker(TrackerJob(Scenario(), 0, None, True, no_limits), bool)
        folders = asyncio.run(_open_sessions(fleet))
        for child in {fleet.origin, *fleet.boxes.values()}:
            rivals.pin(child.pid, rivals.CLIENT_CORES)
        gateway = f"http://127.0.0.1:{port}"
        command = [sys.executable, "-m", "boxfleet", "gateway", "--redirect", "--tracker", fleet.tracker_url]
        with rivals.server([*command, "--port", str(port), "--log-level", "error"], port):

            def with_tracker_on(cores: list[int], server: str) -> Callable[[], float]:
                rivals.pin(fleet.tracker.pid, cores)
                burst = _bursts(server, folders, children.scratch / "viewers.lua")
                return lambda: rivals.pin(fleet.tracker.pid, cores) or burst()

            rates = alternate(
                rounds,
                with_tracker_on([rivals.SERVER_CORE], fleet.tracker_url),
                with_tracker_on(rivals.CLIENT_CORES, bare),
                with_tracker_on(rivals.CLIENT_CORES, gateway),
            )
            at_origin = asyncio.run(_metric(gateway, 'gateway_redirects_total{to="origin"}'))
            at_origin += asyncio.run(_metric(fleet.tracker_url, 'tracker_requests_total{outcome="rejected"}'))
            if at_origin > VIEWERS:
                sys.exit(f"{at_origin:.0f} requests were sent to the origin; the machine may be busy")
    return [
        Row(f"a segment's redirect at {where}", rate, rates[1], "/s", "a bare aiohttp redirect", "0.6x")
        for where, rate in (("the tracker", rates[0]), ("a gateway", rates[2]))
    ]
