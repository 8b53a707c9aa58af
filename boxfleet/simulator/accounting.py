"""What a simulated run counts. Bytes belong to the request or the event that caused them."""

from array import array
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_fields

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.ladders import places_within
from boxfleet.simulator.origin_timeline import OriginTimeline
from boxfleet.simulator.parts import Parts, RequestTable, Span
from boxfleet.simulator.quality import quality_of
from boxfleet.simulator.zone_accounts import ZoneAccounts
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import Reads
from boxfleet_wire import outcomes
from client.load.tally import POSITIONS, Breakdown, Tally
from tracker.core import ORIGIN, Stream

_BATCH = 1 << 18  # reads that are summed at a time, so that the sums need little memory


class Accounts:
    def __init__(self, prepared: Prepared, parts: Parts, requests: RequestTable) -> None:
        self._prepared, self._parts, self._requests = prepared, parts, requests
        self._stripes = prepared.scenario.segments
        self._warmup_s = prepared.warmup_s
        # What began before this is over by the end of the warm-up.
        self._timeline_from_s = prepared.warmup_s - float(prepared.durations.max())
        self._in_detail = prepared.is_watched_in_part
        self.outcomes = bytearray(len(requests))
        self._stream_counts: dict[int, int] = {}  # of requests that read some of their parts at home
        self._interruptions = array("d")  # pairs of a request and a time
        self._crossings = array("d")  # triples of a request, a time, and the change in its streams that cross
        self._zones = ZoneAccounts(prepared)
        self._origin_fills = array("d")  # spans, three numbers each
        self._diverted = array("d")  # spans too
        self._origin_sent = array("d")  # of both: when it began, how long it took, and its bytes
        self._waits = array("d")  # pairs of a request and the seconds that it waited
        self._counters: dict[str, float] = {}
        self._moves = self._preload_bytes = 0
        self._origin_fill_bytes = self._box_fill_bytes = 0.0

    def preloaded(self, parts: Iterable[int]) -> None:
        self._preload_bytes += sum(map(self._parts.size, parts))

    def partly_local(self, request: int, streams: int) -> None:
        self._stream_counts[request] = streams

    def waited(self, request: int, seconds: float) -> None:
        self._waits.extend((request, seconds))

    def start_counters(self, counters: Mapping[str, float]) -> None:
        """The warm-up is over, and these are the policies' counters so far."""
        self._counters = {name: -count for name, count in counters.items()}

    def add_counters(self, counters: Mapping[str, float]) -> None:
        """Those of a core that is done."""
        for name, count in counters.items():
            self._counters[name] = self._counters.get(name, 0) + count

    def filled(self, part: int, source: int, box: int, now: float) -> None:
        """A whole part was sent to a box, from another or from the origin."""
        if now < self._timeline_from_s:
            return
        size = self._parts.size(part)
        if source == ORIGIN:
            self._origin_sent.extend((now, self._parts.copying_s(part), size))
        if now >= self._warmup_s:
            self._count_fill(size, self._parts.spans(part) if self._in_detail else (), source, box)

    def fetched(self, span: Span, source: int, box: int, now: float) -> None:
        """Some of a part was sent."""
        if now < self._timeline_from_s:
            return
        row, start, stop = span
        size = self._prepared.ladders.rates.item(row) * (stop - start)
        if source == ORIGIN:
            self._origin_sent.extend((now, stop - start, size))
        if now >= self._warmup_s:
            self._count_fill(size, (span,) if self._in_detail else (), source, box)

    def _count_fill(self, size: float, spans: Iterable[Span], source: int, box: int) -> None:
        self._zones.sent(size, source, self._prepared.boxes[box].zone)
        if source != ORIGIN:
            self._box_fill_bytes += size
            return
        self._origin_fill_bytes += size
        for span in spans:
            self._origin_fills.extend(span)

    def diverted(self, span: Span, zone: str, now: float) -> None:
        """The origin sent one stripe of this span, of a request that is otherwise on a box."""
        row, start, stop = span
        size = self._prepared.ladders.rates.item(row) * (stop - start) / self._stripes
        self._origin_sent.extend((now, stop - start, size))
        if now >= self._warmup_s:
            self._diverted.extend(span)
            self._zones.sent(size, ORIGIN, zone)

    def crossing_from(self, request: int, time: float, change: int) -> None:
        """For all that it reads from this time on, so many more of the request's streams cross."""
        self._crossings.extend((request, time, change))

    def carried(self, request: int, size: float, box: int, zone: str) -> None:
        """A box has sent a segment. A run that says so of every segment has no use for `crossing_from`."""
        if self._requests.times[request] >= self._warmup_s:
            self._zones.sent(size, box, zone)

    def moved(self, stream: Stream, now: float, *, to_origin: bool) -> None:
        if to_origin:
            self._interruptions.extend((stream.tag, now))
        else:
            self._moves += now >= self._warmup_s

    def tally(self) -> Tally:
        requests = self._requests
        outcome = np.frombuffer(self.outcomes, dtype=np.uint8)
        counted = requests.times >= self._warmup_s
        cut_requests, cut_times = np.array(self._interruptions).reshape(-1, 2).T
        cut, firsts = np.unique(cut_requests.astype(np.int64), return_index=True)
        interrupted = cut[cut_times[firsts] >= self._warmup_s]
        lost = np.append(np.flatnonzero(counted & (outcome >= outcomes.PULLED)), interrupted)
        tally = replace_fields(
            self._outcome_tally(outcome, counted, interrupted),
            viewings=int((self._prepared.workload.times >= self._warmup_s).sum()),
            moves=self._moves,
            origin_fill_bytes=round(self._origin_fill_bytes),
            box_fill_bytes=round(self._box_fill_bytes),
            preload_bytes=self._preload_bytes,
            title_requests=_sums(requests.titles(counted)),
            title_losses=_sums(requests.titles(lost)),
            counters=self._counters,
        )
        for place, name in enumerate(self._prepared.scenario.viewer_classes):
            own = np.asarray(requests.classes == place)
            tally.by_class[name] = self._outcome_tally(outcome, counted & own, interrupted[own[interrupted]])
        origin = OriginTimeline(self._prepared)
        self._count_reads(tally, origin, outcome, counted)
        tally.quality = quality_of(self._prepared, requests, counted, self._waits)
        tally.quality.played_bytes = tally.viewer_bytes

        rests, owners = self._rests(cut_requests.astype(np.int64), cut_times)
        tally.slot_seconds -= float(self._slot_seconds(rests).sum()) / self._stripes
        origin.add_reads(rests, self._stripes)
        origin.add(*np.array(self._origin_sent).reshape(-1, 3).T)
        tally.origin_bit_s = origin.bit_rates()
        rests = rests.take(cut_times[owners] >= self._warmup_s)
        tally.origin_stream_bytes += self._bytes(rests, tally.from_origin, self._stripes)
        tally.origin_stream_bytes += self._bytes(_as_reads(self._diverted), tally.from_origin, self._stripes)
        self._bytes(_as_reads(self._origin_fills), tally.from_origin, self._stripes)
        self._zones.from_origin += self._zones.of_reads(rests, 1 / self._stripes)
        self._count_crossings(counted)
        tally.by_zone = self._zones.by_zone()
        return tally

    def _count_crossings(self, counted: Bools) -> None:
        events = np.array(self._crossings).reshape(-1, 3)
        requests, times, changes = events[counted[events[:, 0].astype(np.int64)]].T
        rests, owners = self._rests(requests.astype(np.int64), times)
        self._zones.crossed += self._zones.of_reads(rests, changes[owners] / self._stripes)

    def _outcome_tally(self, outcome: np.ndarray, counted: Bools, interrupted: Ints) -> Tally:
        tally = Tally(interrupted=len(interrupted))
        for each, count in _sums(outcome[counted]).items():
            tally.count_outcome(each, count)
        for request, seconds in zip(self._waits[::2], self._waits[1::2], strict=True):
            if counted[int(request)]:
                tally.count_wait(seconds)
        return tally

    def _count_reads(self, tally: Tally, origin: OriginTimeline, outcome: np.ndarray, counted: Bools) -> None:
        on_boxes = np.isin(outcome, (outcomes.SERVED, outcomes.PULLED)) * np.int16(self._stripes)
        on_boxes[list(self._stream_counts)] = list(self._stream_counts.values())
        for start in range(0, len(self._requests.reads), _BATCH):
            reads = self._requests.reads.take(slice(start, start + _BATCH))
            owners = self._requests.of_reads[start : start + _BATCH]
            tally.slot_seconds += float(self._slot_seconds(reads) @ on_boxes[owners]) / self._stripes
            rejected = outcome[owners] >= outcomes.NO_COPY
            watched, from_origin = reads.take(counted[owners]), reads.take(counted[owners] & rejected)
            tally.viewer_bytes += self._bytes(watched, tally.watched)
            tally.origin_stream_bytes += self._bytes(from_origin, tally.from_origin)
            self._zones.watched += self._zones.of_reads(watched)
            self._zones.from_origin += self._zones.of_reads(from_origin)
            origin.add_reads(reads.take(rejected))

    def _bytes(self, reads: Reads, breakdown: Breakdown, stripes: int = 1) -> int:
        """Their sum, which is also added to the breakdown if one is kept."""
        if self._in_detail:
            breakdown.add(self._breakdown(reads.rows, reads.starts, reads.stops, stripes))
        return round(float(reads.sizes(self._prepared.ladders).sum()) / stripes)

    def _rests(self, requests: Ints, times: Floats) -> tuple[Reads, Ints]:
        """What these requests had still to read at these times, and for each row its request's place."""
        first, end = (np.searchsorted(self._requests.of_reads, requests, side) for side in ("left", "right"))
        reads = self._requests.reads.take(first.repeat(end - first) + places_within(end - first))
        owners = np.arange(len(requests)).repeat(end - first)
        return replace(reads, starts=np.clip(times[owners] - reads.zeros, reads.starts, reads.stops)), owners

    def _slot_seconds(self, reads: Reads) -> Floats:
        """What each would hold of a box, between the warm-up and the end of the run."""
        prepared, ladders = self._prepared, self._prepared.ladders
        if prepared.scenario.has_uplinks:
            slots = ladders.rates[reads.rows] / prepared.stream_rate
        else:  # in a whole title, separate audio shares the video's slot
            slots = np.where(ladders.is_audio[reads.rows], self._parts.chunks is not None, 1.0)
        in_run = np.minimum(reads.ends, prepared.workload.span) - np.maximum(reads.times, self._warmup_s)
        return np.asarray(np.maximum(in_run, 0) * slots)

    def _breakdown(self, rows: Ints, starts: Floats, stops: Floats, stripes: int = 1) -> Breakdown:
        ladders = self._prepared.ladders
        rates, durations = ladders.rates[rows] / stripes, self._prepared.durations[ladders.titles[rows]]
        lengths = stops - starts
        edges = np.arange(1, POSITIONS) / POSITIONS
        before = [(rates * np.clip(edge * durations - starts, 0, lengths)).sum() for edge in edges]
        positions = np.diff([0, *before, (rates * lengths).sum()])
        return Breakdown(_sums(ladders.kinds[rows], rates * lengths), _sums(np.arange(POSITIONS), positions))


def _as_reads(spans: "array[float]") -> Reads:
    """They belong to no viewing, and have no time."""
    rows, starts, stops = np.array(spans).reshape(-1, 3).T
    return Reads(np.zeros(len(rows)), rows.astype(np.int64), starts, stops, np.zeros(len(rows)))


def _sums(keys: Ints, weights: Floats | None = None) -> dict[int, int]:
    sums = np.bincount(keys, weights).round().astype(np.int64)
    seen = np.flatnonzero(sums)
    return dict(zip(seen.tolist(), sums[seen].tolist(), strict=True))
