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


def _cpu_to_open(fleet: Fleet, source: str, origin: Server, films: list[Film]) -> list[Figure]:
    """The medians. What the roles take when they are idle is left in."""
    tracker = fleet.tracker(origin)
    (box,) = fleet.boxes(tracker, 1)
    roles = {"tracker": tracker, "origin role": origin, "box": box}

    def spent_on(film: Film) -> dict[str, float]:
        before = {name: cpu_ms(role.pid) for name, role in roles.items()}
        tally, _ = _open(f"{tracker.url}/watch", film)
        if tally.served_by.keys() != {box.url}:
            sys.exit("the box did not serve the first segments, so its share of the cost would be left out")
        time.sleep(_AFTERMATH_S)
        return {name: cpu_ms(role.pid) - before[name] for name, role in roles.items()}

    _, *spent = map(spent_on, films)
    return [
        Figure(
            f"CPU of all roles, from {source}", median(sum(each.values()) for each in spent), "ms", most=100
        ),
        *(Figure(f"- of the {name}", median(each[name] for each in spent), "ms") for name in roles),
    ]


def _from_catalogue(prepared: Path, films: list[Film]) -> list[Figure]:
    outlines.prepare(prepared, films)
    with Fleet() as fleet:
        origin = fleet.catalogue_origin(prepared, _LISTED, films[0].segments)
        figures = _cpu_to_open(fleet, "a catalogue", origin, films)
        if origin.json("boxfleet.d/counts").keys() != {film.path for film in films}:
            sys.exit("the tracker fetched details that nobody asked for, so the films may not have been cold")
        return figures


def _from_upstream(films: list[Film]) -> list[Figure]:
    with Fleet() as fleet:
        origin = fleet.upstream_origin(fleet.web_server(films[0].segments))
        return _cpu_to_open(fleet, "an upstream", origin, films)


def _against_nginx(films: list[Film]) -> list[Figure]:
    """The time to the first segments through the fleet, and through nginx, from one slow web server."""

    def opener(base_url: str) -> Callable[[], float]:
        cold = iter(films)
        _open(base_url, next(cold))
        return lambda: _open(base_url, next(cold))[1]

    with Fleet() as fleet:
        web_server = fleet.web_server(films[0].segments, _DELAY_S)
        tracker = fleet.tracker(fleet.upstream_origin(web_server))
        fleet.boxes(tracker, 1)
        with rivals.caching_nginx(fleet.folder, web_server.url) as nginx:
            ours_ms, nginx_ms = alternate(len(films) - 1, opener(f"{tracker.url}/watch"), opener(nginx))
    return [
        Figure(f"first segments, with {1000 * _DELAY_S:.0f} ms on each upstream request", ours_ms, "ms"),
        Figure("the same through nginx's proxy_cache", nginx_ms, "ms"),
        Figure("the one over the other", ours_ms / nginx_ms, most=2),
    ]


def _figures(prepared: Path, films: list[Film]) -> list[Figure]:
    return [*_from_catalogue(prepared, films), *_from_upstream(films), *_against_nginx(films)]


def measure(prepared: Path, openings: int) -> bool:
    state_needs("opening", Needs(memory_gb=1))
    lengths = SEGMENTS // 10, SEGMENTS
    tenth, full = (f"{length:,} segments a rendition" for length in lengths)
    found = (_figures(prepared, _films(openings, length)) for length in lengths)
    return report("opening a cold film", (tenth, full), *found)
