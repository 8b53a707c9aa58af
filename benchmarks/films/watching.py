"""Many different films at once, each with two players, from a catalogue and from an upstream.

Two thousand players in real time ask for 1,000 segments a second. With the boxes, the origin and the players
on one machine, that takes more than two cores. So they play as much more slowly as `most_rate` demands.
"""

import math
import sys
import time
from pathlib import Path
from statistics import median
from typing import Final, NamedTuple

import uvloop

from benchmarks.films import outlines
from benchmarks.films.chunks import SEGMENTS_PER_CHUNK
from benchmarks.films.figures import Figure, report
from benchmarks.films.film import SEGMENT_S, Film
from benchmarks.films.fleet import Fleet, Server
from benchmarks.films.players import BUFFERED, Tally, Viewing, watch_all
from benchmarks.harness import Needs, cpu_ms, peak_memory_mb, state_needs

_PLAYERS_PER_FILM: Final = 2
_FEW_FILMS: Final = 10
_BOXES: Final = 4
# Players resume shortly before a chunk's end, so that even the last to arrive soon crosses it.
_FIRST_SEGMENT: Final = SEGMENTS_PER_CHUNK - 2
_LONE_VIEWERS: Final = 10
_LONE_SEGMENTS: Final = 20


class Pace(NamedTuple):
    arrivals: float  # players a second
    together_s: float  # how long all stay once the last is due
    most_rate: float  # segments a second, from all players

    def segment_s(self, players: int) -> float:
        """The time between a player's requests in each of its two renditions."""
        return max(SEGMENT_S, 2 * players / self.most_rate)


class Roles(NamedTuple):
    web_server: Server | None  # None for a catalogue
    origin: Server
    tracker: Server
    boxes: list[Server]

    @classmethod
    def start(cls, fleet: Fleet, prepared: Path | None, films: int, boxes: int) -> "Roles":
        """With a folder of outlines they serve a catalogue, and without one an upstream."""
        if prepared is None:
            origin = fleet.upstream_origin(web_server := fleet.web_server())
        else:
            origin, web_server = fleet.catalogue_origin(prepared, films), None
        tracker = fleet.tracker(origin)
        return cls(web_server, origin, tracker, fleet.boxes(tracker, boxes))

    def watch(self, viewings: list[Viewing], ramp_s: float = 0.0) -> Tally:
        return uvloop.run(watch_all(f"{self.tracker.url}/watch", viewings, ramp_s))

    def cpu_ms(self) -> float:
        return sum(cpu_ms(role.pid) for role in (self.origin, self.tracker, *self.boxes))

    def upstream_requests(self) -> int:
        return 0 if self.web_server is None else int(self.web_server.json("counts")["requests"])

    def box_share(self, tally: Tally) -> float:
        return sum(tally.served_by[box.url] for box in self.boxes) / max(1, tally.segments)


class _Run(NamedTuple):
    tally: Tally
    arrival_redirect_ms: float  # the median, while players still arrive
    redirect_ms: float  # the median, while all watch together
    box_share: float
    tracker_mb: float
    origin_mb: float
    upstream_requests: int
    roles_cpu_ms: float
    players_cpu_ms: float


def _median_redirect_ms(tally: Tally, since: float, until: float) -> float:
    return 1000 * median([took_s for at, took_s in tally.redirects if since < at <= until] or [math.nan])


def _run(prepared: Path | None, films: int, players: int, pace: Pace) -> _Run:
    segment_s = pace.segment_s(players)
    ramp_s = players / pace.arrivals
    viewings = []
    for player in range(players):
        stays_s = ramp_s * (1 - player / players) + pace.together_s
        segments = range(_FIRST_SEGMENT, _FIRST_SEGMENT + BUFFERED + math.ceil(stays_s / segment_s))
        viewings.append(
            Viewing.by_chance(player, Film(player // _PLAYERS_PER_FILM % films), segments, segment_s)
        )
    with Fleet() as fleet:
        roles = Roles.start(fleet, prepared, films, _BOXES)
        first_leaves_at = time.monotonic() + ramp_s + pace.together_s
        roles_ms, players_s = roles.cpu_ms(), time.process_time()
        tally = roles.watch(viewings, ramp_s)
        fleet.check()
        if tally.failures:
            print(f"{players:,} players on {films:,} films met {dict(tally.failures)}", file=sys.stderr)
        return _Run(
            tally,
            _median_redirect_ms(tally, 0.0, tally.last_start_at),
            _median_redirect_ms(tally, tally.last_start_at, first_leaves_at),
            roles.box_share(tally),
            peak_memory_mb(roles.tracker.pid),
            peak_memory_mb(roles.origin.pid),
            roles.upstream_requests(),
            roles.cpu_ms() - roles_ms,
            1000 * (time.process_time() - players_s),
        )


def _lone_requests(viewers: int) -> float:
    """Upstream requests a segment, when nobody shares a film. These viewers do not wait between segments."""
    viewings = [Viewing.by_chance(each, Film(each), range(_LONE_SEGMENTS), 0) for each in range(viewers)]
    with Fleet() as fleet:
        roles = Roles.start(fleet, None, viewers, 1)
        tally = roles.watch(viewings)
        tally.require_faultless()
        return roles.upstream_requests() / tally.segments


def _figures(prepared: Path | None, films: int, pace: Pace) -> list[Figure]:
    players = films * _PLAYERS_PER_FILM
    few = _run(prepared, min(films, _FEW_FILMS), players, pace)
    many = _run(prepared, films, players, pace)
    segments = max(1, many.tally.segments)
    figures = [
        Figure("the players' pace, of real time", 100 * SEGMENT_S / pace.segment_s(players), "%"),
        Figure("segments watched", many.tally.segments),
        Figure("failures, in both runs", (many.tally.failures + few.tally.failures).total(), most=0),
        Figure("files with a wrong byte, in both runs", many.tally.wrong + few.tally.wrong, most=0),
        Figure("segments that came too late to play", 100 * many.tally.late / segments, "%"),
        Figure("segments served by boxes", 100 * many.box_share, "%"),
        Figure("CPU a segment in all roles", many.roles_cpu_ms / segments, "ms"),
        Figure("CPU a segment in the players", many.players_cpu_ms / segments, "ms"),
        Figure("tracker's peak memory", many.tracker_mb, "MB", most=1000),
        Figure("origin role's peak memory", many.origin_mb, "MB", most=500),
        Figure("median redirect while players arrive", many.arrival_redirect_ms, "ms"),
        Figure(f"the same with as many players on {_FEW_FILMS} films", few.arrival_redirect_ms, "ms"),
        Figure("median redirect once all are watching", many.redirect_ms, "ms"),
        Figure(f"the same with as many players on {_FEW_FILMS} films", few.redirect_ms, "ms"),
        Figure("the one over the other", many.redirect_ms / few.redirect_ms, most=2),
    ]
    if prepared is None:
        lone = _lone_requests(min(films, _LONE_VIEWERS))
        figures += [
            Figure("upstream requests a segment", many.upstream_requests / segments, most=2),
            Figure(f"the same for lone viewers of {_LONE_SEGMENTS} segments", lone, most=2),
        ]
    return figures


def measure(prepared: Path, films: int, pace: Pace) -> bool:
    players = films * _PLAYERS_PER_FILM
    state_needs("watching", Needs(memory_gb=4, disk_gb=2, descriptors=1024 + 6 * players))
    outlines.prepare(prepared, [Film(number) for number in range(films)])
    counts = max(1, films // 10), films
    tenth, full = (f"{count:,} films, {count * _PLAYERS_PER_FILM:,} players" for count in counts)
    met = [
        report(title, (tenth, full), *(_figures(source, count, pace) for count in counts))
        for title, source in (("watching a catalogue", prepared), ("watching an upstream", None))
    ]
    return all(met)
