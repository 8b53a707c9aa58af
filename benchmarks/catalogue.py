"""What a large catalogue costs a fleet: python -m benchmarks.catalogue [--titles N] [--opened N]"""

import argparse
import asyncio
import json
import os
import random
import time
from collections.abc import AsyncGenerator, Callable
from pathlib import Path
from statistics import median
from urllib.request import urlopen

import aiohttp
from msgspec.structs import replace

from benchmarks import rivals
from benchmarks.harness import Needs, state_needs
from benchmarks.ports import free_port
from benchmarks.roles import BOXFLEET, Processes, flags, print_table
from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import DIGEST_BYTES, File, annex_id, piece_size_for
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, ListingLog
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title
from boxfleet_wire.http.network import open_session
from origin_server.library import Library
from origin_server.server import Origin

_FILM_S = 7200
_SEGMENT_S = 6
_RATES = (100_000, 375_000, 750_000)  # bytes a second: 0.8, 3 and 6 Mbit/s
_LADDER_EVERY = 10  # the other titles are single files at the top rate
_ADDED = 15


def _file(path: str, size: int, rng: random.Random) -> File:
    step = piece_size_for(size)
    return File(path, size, step, rng.randbytes(-(-size // step) * DIGEST_BYTES))


def _film(number: int) -> Title:
    rng, path = random.Random(number), f"films/{number:07}"
    if number % _LADDER_EVERY:
        return Title(f"{path}.mp4", (_file(f"{path}.mp4", _RATES[-1] * _FILM_S, rng),), _FILM_S)
    files, renditions = [replace(_file(f"{path}/master.m3u8", 300, rng), role="playlist")], []
    for rate in _RATES:
        segments = []
        for at_s in range(0, _FILM_S, _SEGMENT_S):
            segments.append(Segment(len(files), 0, rate * _SEGMENT_S, at_s, _SEGMENT_S))
            files.append(_file(f"{path}/{rate}/{at_s}.ts", rate * _SEGMENT_S, rng))
        renditions.append(Rendition(rate, tuple(segments)))
    return Title(path, tuple(files), _FILM_S, tuple(renditions))


class Films(Library):
    """Two-hour films. Their details would fill a disk, so each one's are made when they are asked for."""

    def __init__(self, count: int) -> None:
        self.listed, self.catalogue = ListingLog(), Catalogue()
        self._models = [Listed.of(_film(number)) for number in (0, 1)]
        self.listed.add(map(self.entry, range(count)))

    def entry(self, number: int) -> Listed:
        kind = bool(number % _LADDER_EVERY)
        model = self._models[kind]
        path, front, *prefixes = (
            each.replace(f"{int(kind):07}", f"{number:07}")
            for each in (model.path, model.front, *model.prefixes)
        )
        return replace(model, path=path, front=front, prefixes=tuple(prefixes), annex=annex_id(path.encode()))

    async def run(self, ready: Callable[[], None]) -> None:
        ready()
        await asyncio.Future()

    async def details(self, listed: Listed) -> Title:
        return _film(int(listed.path[6:13]))

    async def file(self, path: str, version: str | None) -> File:
        raise NotImplementedError("no box joins, and no redirect is followed")

    def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        raise NotImplementedError("no box joins, and no redirect is followed")


def _spent(pid: int) -> tuple[float, float]:
    """A process's CPU milliseconds, and the kilobytes that it has read."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    read = int(Path(f"/proc/{pid}/io").read_text().split()[1])
    return sum(int(each.read_text().split()[0]) for each in threads) / 1e6, read / 1e3


async def _is_known(session: aiohttp.ClientSession, tracker: str, listed: Listed) -> bool:
    path = f"{listed.path}/{_RATES[0]}/0.ts" if listed.front else listed.path
    async with session.get(f"{tracker}/watch/{path}", allow_redirects=False) as answer:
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
            for number in range(_ADDED):
                listed, before = films.entry(count + _LADDER_EVERY * number + 1), _spent(tracker.pid)
                films.listed.add([listed])
                await asyncio.sleep(1.2 * limits.CATALOGUE_POLL_S)
                while not await _is_known(session, url, listed):
                    await asyncio.sleep(0.2)
                costs.append([after - was for after, was in zip(_spent(tracker.pid), before, strict=True)])
            for number in random.Random(0).sample(range(count), min(count, opened)):
                assert await _is_known(session, url, films.entry(number))
        peak_kib = int(Path(f"/proc/{tracker.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    serving.cancel()
    cpu_ms, read_kb = map(median, zip(*costs, strict=True))
    return [
        f"{count:,}",
        f"{ready_s:.1f} s",
        f"{peak_kib * 1024 / 1e6:.0f} MB",
        f"{cpu_ms:.1f} ms",
        f"{read_kb:.0f} kB",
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
    parser.add_argument("--opened", type=int, default=2000, help="titles asked for before memory is read")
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
