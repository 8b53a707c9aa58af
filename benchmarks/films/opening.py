"""What it costs to open a cold film: from the request for its master playlist to its first segments.

The smaller job here is a film a tenth as long. The CPU of the origin role includes that of the made-up
library, which reads an outline from disk and puts two annexes of digests together.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Final

from benchmarks import rivals
from benchmarks.films import outlines
from benchmarks.films.figures import Figure, report
from benchmarks.films.film import SEGMENTS, Film
from benchmarks.films.fleet import Fleet, Server
from benchmarks.films.players import Tally, Viewing, watch_all
from benchmarks.harness import Needs, alternate, cpu_ms, state_needs
from boxfleet.serving.process import run_loop

_LISTED: Final = 20_000  # so many that the tracker fetches no details at its start
_DELAY_S: Final = 0.05
_AFTERMATH_S: Final = 0.3  # what the roles do this long after, such as reading ahead, is counted too


def _films(count: int, segments: int) -> list[Film]:
    """The first is opened to warm the roles up, and is not counted."""
    return [Film(number, segments) for number in range(1 + count)]


def _open(base_url: str, film: Film) -> tuple[Tally, float]:
    """Also gives the milliseconds until picture and sound had both come."""

    async def timed() -> tuple[Tally, float]:
        began = time.perf_counter()
        tally = await watch_all(base_url, [Viewing.by_chance(film.number, film, range(1))])
        return tally, 1000 * (time.perf_counter() - began)

    tally, took_ms = run_loop(timed())
    tally.require_faultless()
    return tally, took_ms


def _cpu_to_open(fleet: Fleet, origin: Server, films: list[Film]) -> tuple[float, float]:
    """The median in all roles together, and the share of segments that the box served. Idling is left in."""
    tracker = fleet.tracker(origin)
    (box,) = fleet.boxes(tracker, 1)
    spent, served = [], []
    for film in films:
        before = sum(cpu_ms(role.pid) for role in (origin, tracker, box))
        tally, _ = _open(f"{tracker.url}/watch", film)
        time.sleep(_AFTERMATH_S)
        spent.append(sum(cpu_ms(role.pid) for role in (origin, tracker, box)) - before)
        served.append(tally.served_by[box.url] / tally.segments)
    return median(spent[1:]), sum(served[1:]) / len(served[1:])


def _from_catalogue(prepared: Path, films: list[Film]) -> tuple[float, float]:
    outlines.prepare(prepared, films)
    with Fleet() as fleet:
        origin = fleet.catalogue_origin(prepared, _LISTED, films[0].segments)
        found = _cpu_to_open(fleet, origin, films)
        if origin.json("boxfleet.d/counts").keys() != {film.path for film in films}:
            sys.exit("the tracker fetched details that nobody asked for, so the films may not have been cold")
        return found


def _from_upstream(films: list[Film]) -> tuple[float, float]:
    with Fleet() as fleet:
        return _cpu_to_open(fleet, fleet.upstream_origin(fleet.web_server(films[0].segments)), films)


def _against_nginx(films: list[Film]) -> list[float]:
    """Milliseconds to the first segments through the fleet, and through nginx, from one slow web server."""

    def opener(base_url: str) -> Callable[[], float]:
        cold = iter(films)
        _open(base_url, next(cold))
        return lambda: _open(base_url, next(cold))[1]

    with Fleet() as fleet:
        web_server = fleet.web_server(films[0].segments, _DELAY_S)
        tracker = fleet.tracker(fleet.upstream_origin(web_server))
        fleet.boxes(tracker, 1)
        with rivals.caching_nginx(fleet.folder, web_server.url) as nginx:
            return alternate(len(films) - 1, opener(f"{tracker.url}/watch"), opener(nginx))


def _figures(prepared: Path, films: list[Film]) -> list[Figure]:
    (catalogue_ms, catalogue_share), (upstream_ms, upstream_share) = (
        _from_catalogue(prepared, films),
        _from_upstream(films),
    )
    ours_ms, nginx_ms = _against_nginx(films)
    return [
        Figure("CPU of all roles, from a catalogue", catalogue_ms, "ms", most=100),
        Figure("CPU of all roles, from an upstream", upstream_ms, "ms", most=100),
        Figure("first segments served by the box", 100 * (catalogue_share + upstream_share) / 2, "%"),
        Figure(f"first segments, with {1000 * _DELAY_S:.0f} ms on each upstream request", ours_ms, "ms"),
        Figure("the same through nginx's proxy_cache", nginx_ms, "ms"),
        Figure("the one over the other", ours_ms / nginx_ms, most=2),
    ]


def measure(prepared: Path, openings: int) -> bool:
    state_needs("opening", Needs(memory_gb=1))
    lengths = SEGMENTS // 10, SEGMENTS
    tenth, full = (f"{length:,} segments a rendition" for length in lengths)
    found = (_figures(prepared, _films(openings, length)) for length in lengths)
    return report("opening a cold film", (tenth, full), *found)
