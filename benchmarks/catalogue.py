"""What a large catalogue costs a fleet: python -m benchmarks.catalogue [--titles N] [--opened N]"""

import argparse
import asyncio
import json
import os
import random
import sys
import time
from statistics import median
from urllib.request import urlopen

import aiohttp

from benchmarks import rivals
from benchmarks.films.catalogue_origin import Films
from benchmarks.films.film import Film
from benchmarks.harness import Needs, cpu_ms, peak_memory_mb, read_kb, state_needs
from benchmarks.ports import free_port
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet_wire import limits
from boxfleet_wire.http.network import open_session
from origin_server.server import Origin

_ADDED = 15


def _spent(pid: int) -> tuple[float, float]:
    return cpu_ms(pid), read_kb(pid)


async def _is_known(session: aiohttp.ClientSession, tracker: str, film: Film) -> bool:
    async with session.get(f"{tracker}/watch/{film.segment_path(0, 0)}", allow_redirects=False) as answer:
        return answer.status == 307


async def tracker_with(count: int, opened: int) -> list[str]:
    films = Films(count)
    origin, port = Origin(films), free_port()
    serving = asyncio.create_task(origin.run("127.0.0.1", 0))
    await origin.ready.wait()
    with Processes() as processes:
        began, url = time.monotonic(), f"http://127.0.0.1:{port}"
        tracker = processes.start(*BOXFLEET, "tracker", *flags(origin=origin.listener.url, port=port))
        await asyncio.to_thread(processes.wait_for_log, tracker, "serving")
        ready_s, costs = time.monotonic() - began, []
        async with open_session() as session:
            for number in range(count, count + _ADDED):
                before = _spent(tracker.pid)
                films.listed.add([films.entry(number)])
                await asyncio.sleep(1.2 * limits.CATALOGUE_POLL_S)
                while not await _is_known(session, url, Film(number)):
                    await asyncio.sleep(0.2)
                costs.append([after - was for after, was in zip(_spent(tracker.pid), before, strict=True)])
            for number in random.Random(0).sample(range(count), min(count, opened)):
                if not await _is_known(session, url, Film(number)):
                    sys.exit("the tracker refused a title: --opened may be more than it holds at once")
        peak_mb = peak_memory_mb(tracker.pid)
    serving.cancel()
    spent_ms, fetched_kb = map(median, zip(*costs, strict=True))
    return [
        f"{count:,}",
        f"{ready_s:.1f} s",
        f"{peak_mb:.0f} MB",
        f"{spent_ms:.1f} ms",
        f"{fetched_kb:.0f} kB",
    ]


def fleet_before(count: int) -> list[str]:
    """`boxfleet up`, with its 16 boxes, in front of nginx."""
    with Processes() as processes:
        media = processes.folder / "media"
        media.mkdir()
        for number in range(count):
            (media / f"{number}.mp4").touch()
            os.truncate(media / f"{number}.mp4", 5_400_000_000)  # a hole, which takes no disk
        with rivals.nginx(media) as upstream:
            began = time.monotonic()
            up = processes.start(*BOXFLEET, "up", upstream, "--port", 0, "--json")
            assert up.stdout is not None
            ready, ready_s = json.loads(up.stdout.readline()), time.monotonic() - began
            with urlopen(f"{ready['tracker']}/watch/{count - 1}.mp4") as answer:
                answer.read(1)
            return [f"{count:,}", f"{ready_s:.1f} s", f"{time.monotonic() - began - ready_s:.2f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--titles", type=int, default=100_000)
    parser.add_argument("--opened", type=int, default=1000, help="titles asked for before memory is read")
    arguments = parser.parse_args()
    state_needs("catalogue", Needs(memory_gb=2))
    counts = (1000, arguments.titles)
    print_table(["titles upstream", "fleet ready", "first byte of a title"], map(fleet_before, counts))
    print_table(
        ["titles known", "tracker ready", "peak memory", "CPU to add a title", "read to add a title"],
        [asyncio.run(tracker_with(count, arguments.opened)) for count in counts],
    )


if __name__ == "__main__":
    main()
