"""How soon a box with terabytes of films serves again after a start, and in how much memory.

Its copies are real files with all their digests, with no index, as after an upgrade. Their zeros are holes,
so they take little disk. They have just been written, so the kernel has them in its cache.
"""

import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from benchmarks.films import outlines
from benchmarks.films.chunks import Chunks, first_path, holdings, segments_of
from benchmarks.films.figures import Figure, report
from benchmarks.films.film import PLAYED_SEGMENTS, Film, contents
from benchmarks.films.fleet import Fleet, Server, fleet_state
from benchmarks.films.http_client import Client, Failure, addresses
from benchmarks.harness import Needs, peak_memory_mb, state_needs
from box_agent.copy_header import CopyHeader
from boxfleet.serving.process import run_loop
from boxfleet_wire.catalogue.layout import Layout

_COPIES_PER_FILM: Final = 100
_DISK_GB_PER_COPY: Final = 16e-6
_LINGER_S: Final = 3.0  # after the tracker has all its copies, before the box's memory is read
# Each start, with its aim in seconds and the signal that ends it.
_STARTS: Final = (
    ("first start, with no index", None, signal.SIGTERM),
    ("restart", 10, signal.SIGKILL),
    ("start after kill -9", 10, signal.SIGKILL),
)


def _is_played(place: int) -> bool:
    return segments_of(place)[1].start < PLAYED_SEGMENTS


def _write_copies(folder: Path, number: int, places: list[int]) -> None:
    film = Film(number)
    chunks = Chunks(film)
    for place in places:
        chunk = replace(chunks[place], title="", number=0)  # which older releases did not record
        with (folder / f"{chunk.id.hex()}-0.copy").open("wb") as file:
            end = file.write(CopyHeader(Layout(chunk)).encode()) + chunk.size
            if _is_played(place):
                rendition, segments = segments_of(place)
                file.writelines(film.segment(rendition, index) for index in segments)
            file.truncate(end)


def _fill(cache: Path, copies: int, films: int) -> list[str]:
    """Gives the paths of some small segments that the box now has."""
    held = {film: places.tolist() for film, places in holdings(0, copies, films).items()}
    (folder := cache / "copies").mkdir(parents=True)
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(_write_copies, folder), held, held.values(), chunksize=10))
    return [first_path(Film(film), place) for film in held for place in filter(_is_played, held[film])]


async def _is_served_by(box: Server, tracker: Server, path: str) -> bool:
    """Asks as a new viewer, since one that has been sent to the origin stays there."""
    with closing(Client(next(addresses))) as client:
        try:
            answer = (await client.follow(f"{tracker.url}/watch/{path}"))[-1]
        except Failure:
            return False
    if answer.body != contents(path):
        sys.exit(f"{answer.url} has wrong bytes")
    return answer.url.startswith(f"{box.url}/")


def _start(fleet: Fleet, tracker: Server, cache: Path, path: str, copies: int) -> tuple[Server, float]:
    """The box, once the tracker has all its copies, and the seconds until it served the one at `path`."""
    fleet.wait_until("the box to be gone", lambda: not fleet_state(tracker)["boxes_up"])
    began = time.monotonic()
    box = fleet.launch_box(tracker, cache)
    fleet.wait_until("the box to serve", lambda: run_loop(_is_served_by(box, tracker, path)), poll_s=0.1)
    took_s = time.monotonic() - began
    fleet.wait_until("all copies to be counted", lambda: fleet_state(tracker)["copies"] >= copies, poll_s=0.5)
    return box, took_s


def _figures(prepared: Path, copies: int) -> list[Figure]:
    films, figures, fetched, lost = max(1, copies // _COPIES_PER_FILM), [], 0.0, 0.0
    outlines.prepare(prepared, [Film(number) for number in range(films)])
    with Fleet() as fleet:
        paths = _fill(cache := fleet.folder / "box", copies, films)
        tracker = fleet.tracker(fleet.catalogue_origin(prepared, films))
        for turn, (name, most_s, ending) in enumerate(_STARTS):
            box, took_s = _start(fleet, tracker, cache, paths[turn * len(paths) // len(_STARTS)], copies)
            time.sleep(_LINGER_S)
            figures += [
                Figure(f"{name}: first byte served", took_s, "s", most_s),
                Figure(f"{name}: peak memory", peak_memory_mb(box.pid), "MB", most=200),
            ]
            fetched += box.metric("box_fill_bytes_total")
            lost = max(lost, copies - box.metric("box_copies"))
            fleet.stop(box.process, ending)
    return [*figures, Figure("copies lost", lost, most=0), Figure("fetched again", fetched, "B", most=0)]


def measure(prepared: Path, copies: int) -> bool:
    state_needs("box", Needs(memory_gb=2, disk_gb=round(1 + copies * _DISK_GB_PER_COPY, 1)))
    counts = copies // 10, copies
    tenth, full = (f"{count:,} chunks" for count in counts)
    return report("a box starting", (tenth, full), *(_figures(prepared, count) for count in counts))
