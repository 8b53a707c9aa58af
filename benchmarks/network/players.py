"""Our adaptive player beside hls.js. Each watches the same film from a server behind a line of its own."""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.network import watchers
from benchmarks.roles import print_table, program
from benchmarks.stock_players import make_ladder, read_hls_js
from boxfleet.live.children import Children
from boxfleet.live.emulation.network import EmulatedNetwork
from boxfleet.live.jobs import OriginJob
from boxfleet.results.figures import bit_rate
from boxfleet.scenario.lines import RealLine

SECONDS, SEGMENT_S, KBITS = 120, 4, (300, 700, 1500, 3000)


class Course(NamedTuple):
    """What a line does."""

    mbit: float
    falls_after_s: float = 0.0  # of sending at its full rate, so a player that starts late has as long
    to: float = 1.0  # the share of its rate that it keeps

    @property
    def rate(self) -> float:
        return self.mbit * 125_000


COURSES = {
    "steady at 6 Mbit/s": Course(6),
    "falling from 6 to 1.8 Mbit/s": Course(6, 20, 0.3),
    "steady at 2.5 Mbit/s": Course(2.5),
    "falling from 6 to 0.18 Mbit/s": Course(6, 20, 0.03),
}
Pair = tuple[watchers.Seen, watchers.Seen]  # by ours, and by hls.js


def _as_they_fall(
    courses: Sequence[Course], sent_bytes: Callable[[int], int]
) -> Iterator[tuple[int, Course]]:
    """Gives each line's number and course, when it has carried all that it does before its fall."""
    standing, deadline = dict(enumerate(courses)), time.monotonic() + SECONDS
    while standing:
        if time.monotonic() > deadline:
            raise TimeoutError("a player has not fetched enough for its line to fall")
        time.sleep(0.05)
        for line, course in list(standing.items()):
            if sent_bytes(line) >= course.falls_after_s * course.rate:
                yield line, standing.pop(line)


def watch_side_by_side(
    film: Path, courses: Mapping[str, Course], hls_js: str, chromium: str
) -> dict[str, Pair]:
    twice = [course for course in courses.values() for _ in range(2)]
    with Children("error") as children:
        network = EmulatedNetwork(children, [RealLine(course.rate) for course in twice], None, 1)
        viewers = network.viewers.start("the players", watchers.__name__)
        servers = [host.start("a server", "origin") for host in network.boxes]
        urls = [
            f"http://{host.address}:{children.ask(server, OriginJob(film.parent, host=host.address)).port}"
            for host, server in zip(network.boxes, servers, strict=True)
        ]
        children.ask(viewers, watchers.Job(urls[::2], urls[1::2], film.name, hls_js, chromium))
        for line, course in _as_they_fall(twice, lambda line: children.ask(servers[line]).sent_bytes):
            network.slow(line, course.to)
        return dict(zip(courses, children.hear(viewers), strict=True))


def measure(_seed: int) -> None:
    hls_js = read_hls_js(program("mediamtx", "mediamtx of conda-forge"))
    with tempfile.TemporaryDirectory(prefix="boxfleet-bench-") as folder:
        make_ladder(program("ffmpeg", "ffmpeg"), film := Path(folder, "film"), SECONDS, SEGMENT_S, KBITS)
        pairs = watch_side_by_side(film, COURSES, hls_js, program("chromium", "chromium"))
    rows = [
        (
            name,
            *(bit_rate(each.mean_bit_s) for each in (ours, theirs)),
            f"{ours.mean_bit_s / theirs.mean_bit_s:.3f}",
            *(f"{each.stalled_s:.1f} s" for each in (ours, theirs)),
        )
        for name, (ours, theirs) in pairs.items()
    ]
    print_table(("line", "ours", "hls.js", "ratio", "ours stalled", "hls.js stalled"), rows)
