"""The bytes that fills move. A copy that fills on demand costs only what is read of it.

A stream's reading is worked out when it leaves its box, since only then is it known how far it got there.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from boxfleet.simulator.accounting import Accounts
from boxfleet.simulator.parts import Parts, RequestTable, Span
from boxfleet.workload.prepare import Prepared
from boxfleet_wire import limits
from tracker.core import ORIGIN, Core, Fill, Move, Stream

_SLIVER_S = 1e-6  # a gap this short is a rounding error


@dataclass(slots=True)
class PartialCopy:
    row: int  # of the ladders
    gaps: list[tuple[float, float]]  # in seconds into the title
    feed: Stream | None = None
    source: int = ORIGIN  # the box that the feed is on


class FillTraffic:
    def __init__(self, prepared: Prepared, parts: Parts, requests: RequestTable, accounts: Accounts) -> None:
        self._parts, self._requests, self._accounts = parts, requests, accounts
        # A player names the segment that it wants, so only the reader of a single file is run ahead of.
        is_file = (prepared.ladders.segment_s == 0)[prepared.ladders.titles]
        self._ahead_s = limits.READ_AHEAD_S * is_file  # by row
        self.partial: dict[int, dict[int, PartialCopy]] = {}  # by part, and then by box
        self.whole: list[tuple[int, int]] = []  # (box, part) that the core has yet to hear of

    def is_partial(self, box: int, part: int) -> bool:
        return box in self.partial.get(part, ())

    def order(self, fill: Fill, now: float) -> None:
        box, part, feed = fill.box, fill.part, fill.source
        source = ORIGIN if feed is None else feed.box
        if not (fill.on_demand or self.is_partial(box, part)):
            self._accounts.filled(part, source, box, now)
            self._fetch(source, part, 0, inf, now)
            return
        row, start, stop = self._parts.spans(part)[0]
        copy = self.partial.setdefault(part, {}).setdefault(box, PartialCopy(row, [(start, stop)]))
        copy.feed, copy.source = feed, source
        if not fill.on_demand:
            self._fetch(box, part, 0, inf, now)
            if feed is not None:
                self.whole.remove((box, part))  # not before the feed has had the time to send it

    def forget(self, box: int, part: int) -> None:
        copies = self.partial.get(part)
        if copies is not None and copies.pop(box, None) is not None and not copies:
            del self.partial[part]

    def read(self, request: int, box: int, part: int, until: float = inf) -> None:
        """A request has read a copy from its own start until this time, or to its end."""
        if self.is_partial(box, part):
            reads = self._requests.reads
            stop = min(reads.stops.item(request), until - reads.zeros.item(request))
            stop += self._ahead_s.item(reads.rows.item(request))
            self._fetch(box, part, reads.starts.item(request), stop, self._requests.times.item(request))

    def read_span(self, box: int, part: int, span: Span, now: float) -> None:
        """A viewer is reading just this of a copy."""
        row, start, stop = span
        self._fetch(box, part, start, stop + self._ahead_s.item(row), now)

    def feeders(self, box: int, part: int, span: Span) -> list[int]:
        """The chain of other boxes that this span would have to come through."""
        chain, copies = [box], self.partial.get(part, {})
        start, stop = span[1] + _SLIVER_S, span[2] - _SLIVER_S
        while (copy := copies.get(chain[-1])) and copy.source not in (ORIGIN, *chain):
            if not any(low < stop and start < high for low, high in copy.gaps):
                break
            chain.append(copy.source)
        return chain[1:]

    def read_so_far(self, streams: Iterable[Stream], until: float = inf) -> None:
        for stream in streams:
            if stream.tag is not None:
                self.read(stream.tag, stream.box, stream.part, until)

    def feed_moved(self, move: Move, core: Core, now: float) -> None:
        """What was read until now came through the feed. If that has ended, the origin sends the rest."""
        part = move.stream.part
        for box, copy in list(self.partial.get(part, {}).items()):
            if copy.feed is move.stream:
                self.read_so_far((stream for stream in core.streams_on(box) if stream.part == part), now)
                copy.source = move.target

    def _fetch(self, box: int, part: int, start: float, stop: float, caused_at: float) -> None:
        """Bring in what a copy lacks of this stretch."""
        if not self.is_partial(box, part):
            return
        copy = self.partial[part][box]
        wanted = [
            (max(start, low), min(stop, high)) for low, high in copy.gaps if low < stop and start < high
        ]
        sides = [
            side for low, high in copy.gaps for side in ((low, min(high, start)), (max(low, stop), high))
        ]
        copy.gaps = [(low, high) for low, high in sides if high - low > _SLIVER_S]
        if not copy.gaps:
            self.forget(box, part)
            self.whole.append((box, part))
        for low, high in wanted:
            self._accounts.fetched((copy.row, low, high), copy.source, box, caused_at)
            self._fetch(copy.source, part, low, high, caused_at)
