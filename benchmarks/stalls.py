"""What real players show when a fault strikes at any moment: python -m benchmarks.stalls [--rounds N]

hls.js, and ffmpeg on HLS and on DASH, watch a ladder in real time through `boxfleet up`. In each case every
box that is serving them is killed or frozen, or the tracker is killed, and `up` starts it again.
"""

import argparse
import asyncio
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Final

import aiohttp
from playwright.async_api import Browser

from benchmarks.harness import Needs, state_needs
from benchmarks.ports import free_port
from benchmarks.roles import BOXFLEET, print_table, program
from benchmarks.stock_players import FPS, Ffmpeg, HlsJs, chromium, make_ladder, read_hls_js
from boxfleet_wire.http.network import open_session

SECONDS, SEGMENT_S, KBITS = 60, 4, (600, 3000)
PATIENCE_S: Final = 240
FAULTS: Final = ("none", "killed", "frozen", "restart")


class RunningUp:
    """`boxfleet up` with a process for each box, and its API."""

    def __init__(self, session: aiohttp.ClientSession, ready: dict[str, Any]) -> None:
        self.session, self._ready = session, ready
        self.url: str = ready["tracker"]
        self.box_pids = {f"box-{number}": pid for number, pid in enumerate(ready["pids"]["boxes"], 1)}
        self.tracker_pid: int = ready["pids"]["tracker"]

    async def ask(self, route: str, **body: object) -> Any:
        token = {"Authorization": f"Bearer {self._ready['admin_token']}"}
        async with self.session.request(
            "POST" if body else "GET", f"{self.url}/api/v1/{route}", json=body or None, headers=token
        ) as response:
            response.raise_for_status()
            return await response.json()


@asynccontextmanager
async def boxfleet(*arguments: object) -> AsyncIterator[asyncio.subprocess.Process]:
    process = await asyncio.create_subprocess_exec(*BOXFLEET, *map(str, arguments), stdout=subprocess.PIPE)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


@asynccontextmanager
async def up(media: Path, *flags: object) -> AsyncIterator[RunningUp]:
    async with boxfleet("up", media, "--port", 0, "--json", *flags) as process, open_session() as session:
        assert process.stdout is not None
        yield RunningUp(session, json.loads(await process.stdout.readline()))


async def _strike(fleet: RunningUp, fault: str, after_s: float) -> None:
    await asyncio.sleep(after_s)
    if fault == "restart":
        os.kill(fleet.tracker_pid, signal.SIGKILL)
    elif fault != "none":
        for name in {stream["box"] for stream in (await fleet.ask("streams"))["streams"]}:
            os.kill(fleet.box_pids[name], signal.SIGKILL if fault == "killed" else signal.SIGSTOP)


async def _outcome(watching: Awaitable[tuple[float, float]]) -> str:
    try:
        stall_s, shown_s = await asyncio.wait_for(watching, PATIENCE_S)
    except TimeoutError:
        return "hangs"
    except RuntimeError:
        return "gives up"
    return f"{stall_s:.1f} s" + (f", skips {SECONDS - shown_s:.0f} s" if shown_s < SECONDS - 0.5 else "")


async def _case(
    media: Path, browser: Browser, script: str, fault: str, carried: bool, after_s: float
) -> list[str]:
    async with AsyncExitStack() as stack:
        fleet = await stack.enter_async_context(
            up(media, "--boxes", 4, "--uplink", "20Mbit", "--chunk", "12s")
        )
        server = fleet.url
        if carried:
            port = free_port()
            await stack.enter_async_context(boxfleet("gateway", "--tracker", fleet.url, "--port", port))
            server = f"http://127.0.0.1:{port}"
            await asyncio.sleep(5)

        async def with_hls_js() -> tuple[float, float]:
            async with await browser.new_page() as page:
                player = HlsJs(page, SEGMENT_S)
                await player.open(script, f"{server}/watch/film/master.m3u8", held=False)
                shown_s = await player.finish()
                return await player.longest_stall_s(), shown_s

        async def with_ffmpeg(name: str) -> tuple[float, float]:
            async with Ffmpeg.open(program("ffmpeg", "ffmpeg"), f"{server}/watch/film/{name}") as player:
                shown_s = len(await player.finish(real_time=True)) / FPS
                return player.longest_stall_s, shown_s

        watchers = with_hls_js(), with_ffmpeg("master.m3u8"), with_ffmpeg("film.mpd")
        striking = asyncio.create_task(_strike(fleet, fault, after_s))
        outcomes = await asyncio.gather(*map(_outcome, watchers))
        await striking
        return [fault, "a gateway" if carried else "the tracker", f"{after_s:.1f} s", *outcomes]


async def _measure(faults: list[str], rounds: int, carried: bool) -> None:
    script, moments = read_hls_js(program("mediamtx", "mediamtx of conda-forge")), random.Random(0)
    with tempfile.TemporaryDirectory(prefix="boxfleet-bench-") as folder:
        make_ladder(program("ffmpeg", "ffmpeg"), Path(folder, "film"), SECONDS, SEGMENT_S, KBITS)
        async with chromium(program("chromium", "chromium")) as browser:
            rows = []
            for _ in range(rounds):
                cases = (
                    _case(Path(folder), browser, script, fault, carried, moments.uniform(8, 20))
                    for fault in faults
                )
                rows += await asyncio.gather(*cases)
    print_table(("fault", "through", "after", "hls.js", "ffmpeg, HLS", "ffmpeg, DASH"), sorted(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", default=FAULTS, metavar="FAULT", help=f"of: {', '.join(FAULTS)}")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--gateway", action="store_true", help="watch through one that carries the bytes")
    arguments = parser.parse_args()
    if unknown := set(arguments.faults) - set(FAULTS):
        sys.exit(f"no such fault: {', '.join(sorted(unknown))}")
    state_needs("stalls", Needs(memory_gb=4, descriptors=1024))
    asyncio.run(_measure(arguments.faults, arguments.rounds, arguments.gateway))


if __name__ == "__main__":
    main()
