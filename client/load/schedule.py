"""What the load generator's viewers are to watch, and where they keep count."""

import asyncio
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from client.load.tally import Tally


class Stretch(NamedTuple):
    """An unbroken read of one rendition, or of a single file."""

    rendition: int  # its rank: video from the lowest rate up, and then audio
    kind: int  # by which its bytes are counted
    audio: bool
    start: float  # a share of the title
    stop: float
    delay_s: float  # from the viewing's start
    hold_s: float

    def from_segment(self, segment: "Stretch") -> "Stretch":
        """What is left of it when that segment, which lies in it, comes next."""
        left = (self.stop - segment.start) / (self.stop - self.start)
        return self._replace(start=segment.start, delay_s=segment.delay_s, hold_s=self.hold_s * left)


class Scheduled(NamedTuple):
    """A viewing. Without `stretches` it reads a single file from the start."""

    at_s: float  # real seconds from the start
    title: int  # its place in the catalogue
    hold_s: float
    rate: float  # bytes a second
    home: str
    stretches: Sequence[Stretch] = ()
    viewer_class: str = ""
    title_s: float = math.inf  # how long the whole title plays
    kinds: Sequence[int] = ()  # of the title's renditions, by rank. Only an adaptive player is given them
    zone: str | None = None  # empty if it is in none, and None if the fleet has no zones
    address: str | None = None  # its own, on an emulated network


@dataclass
class Scoreboard:
    """Times are on the monotonic clock."""

    zero: float
    opens: float  # the end of the warm-up
    ends: float  # of the run's span
    buffer_s: float
    closes: float = math.inf  # after which a viewing asks for no more segments
    steps: int = 1  # into which the time from `opens` to `ends` is cut, for the origin's rate
    speedup: float = 1.0  # seconds of the workload in a real one
    patience_s: float = 0.0  # how much longer players wait for an answer, once the tracker is seen to queue
    tally: Tally = field(default_factory=Tally)
    problems: Counter[str] = field(default_factory=Counter)  # why viewers failed

    def starting_at(self, zero: float) -> "Scoreboard":
        """An empty one for the same run, at another time."""
        times = {name: getattr(self, name) - self.zero + zero for name in ("opens", "ends", "closes")}
        return replace(self, zero=zero, tally=Tally(), problems=Counter(), **times)

    def tally_at(self, moment: float) -> Tally:
        """What happens during the warm-up goes into a tally that nobody keeps."""
        return self.tally if moment >= self.opens else Tally()

    def count_origin(self, size: float, begins: float, until: float) -> None:
        """The origin sent these bytes evenly between two moments, which may be the same."""
        step_s = max(self.ends - self.opens, 1e-9) / self.steps
        first, last = (begins - self.opens) / step_s, (until - self.opens) / step_s
        for step in range(max(0, math.floor(first)), min(self.steps, math.floor(last) + 1)):
            share = (min(last, step + 1) - max(first, step)) / (last - first) if last > first else 1
            self.tally.origin_bit_s[step] = self.tally.origin_bit_s.get(step, 0) + 8 * size * share / step_s

    def count_slot(self, begins: float, until: float, rate: float) -> None:
        """A box streamed at this rate. What lies in the warm-up, or after the run's span, is left out."""
        seconds = max(0.0, min(until, self.ends) - max(begins, self.opens))
        self.tally.slot_seconds += seconds
        self.tally.uplink_bytes += seconds * rate


def segments_in(durations: Sequence[float], stretch: Stretch) -> Iterator[tuple[int, Stretch]]:
    """The segments that have their middle in the stretch, and at least one, each as a stretch of its own."""
    total = sum(durations) or 1
    edges = [0.0, *(edge / total for edge in accumulate(durations))]
    middles = [(start + stop) / 2 for start, stop in pairwise(edges)]
    first = min(bisect_left(middles, stretch.start), len(middles) - 1)
    title_s = stretch.hold_s / (stretch.stop - stretch.start)
    for index in range(first, max(bisect_left(middles, stretch.stop), first + 1)) if middles else ():
        start, stop = edges[index : index + 2]
        delay_s = stretch.delay_s + (start - edges[first]) * title_s
        hold_s = (stop - start) * title_s
        yield index, stretch._replace(start=start, stop=stop, delay_s=delay_s, hold_s=hold_s)


async def all_of(reads: Iterable[Awaitable[None]]) -> None:
    """Sees them all end, and then raises the first failure."""
    for failure in await asyncio.gather(*reads, return_exceptions=True):
        if failure is not None:
            raise failure
