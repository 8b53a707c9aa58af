"""What the load generator's viewers are to watch, and where they keep count."""

import asyncio
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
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


class Scheduled(NamedTuple):
    """A viewing. Without `stretches` it reads a single file from the start."""

    at_s: float  # real seconds from the start
    title: int  # its place in the catalogue
    hold_s: float
    rate: float  # bytes a second
    home: str
    stretches: Sequence[Stretch] = ()
    viewer_class: str = ""


@dataclass
class Scoreboard:
    """Times are on the monotonic clock."""

    zero: float
    opens: float  # the end of the warm-up
    ends: float  # of the run's span
    buffer_s: float
    closes: float = math.inf  # after which a viewing asks for no more segments
    patience_s: float = 0.0  # how much longer players wait for an answer, once the tracker is seen to queue
    tally: Tally = field(default_factory=Tally)
    problems: Counter[str] = field(default_factory=Counter)  # why viewers failed

    def tally_at(self, moment: float) -> Tally:
        """What happens during the warm-up goes into a tally that nobody keeps."""
        return self.tally if moment >= self.opens else Tally()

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
