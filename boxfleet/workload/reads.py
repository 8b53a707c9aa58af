"""What viewers read, and how that falls into the chunks that boxes store."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.ladders import Ladders, places_within
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.titles import chunk_seconds
from boxfleet_wire.catalogue.chunking import CHUNK_SLACK

_ROUNDING = 1e-6  # of a segment


@dataclass(frozen=True)
class Reads:
    """One row for each unbroken read of one rendition, in the order of the viewings."""

    viewings: np.ndarray
    rows: np.ndarray  # of the ladders
    starts: Floats  # seconds into the title
    stops: Floats
    zeros: Floats  # the time at which this row would have been at the title's start

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def times(self) -> Floats:
        return self.zeros + self.starts

    @property
    def ends(self) -> Floats:
        """Just the time of the next row, if that goes on from this one."""
        return self.zeros + self.stops

    def sizes(self, ladders: Ladders) -> Floats:
        return np.asarray(ladders.rates[self.rows] * (self.stops - self.starts))

    def take(self, kept: Bools | Ints | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[kept] for column in fields(self)))


def reads_of(prepared: Prepared) -> Reads:
    """A read for each stretch. A player takes whole segments, so a stretch is widened to those."""
    workload, ladders = prepared.workload, prepared.ladders
    stretches, count = workload.stretches, len(workload)
    if stretches is None:
        return Reads(np.arange(count), workload.titles, np.zeros(count), workload.holds, workload.times)
    titles = workload.titles[stretches.viewings]
    starts, stops = stretches.starts.copy(), stretches.stops.copy()
    cut = ladders.segment_s[titles] > 0
    segment_s, durations = ladders.segment_s[titles[cut]], prepared.durations[titles[cut]]
    first = np.minimum(np.floor(starts[cut] / segment_s + _ROUNDING), _count(durations, segment_s) - 1)
    starts[cut] = first * segment_s
    stops[cut] = np.minimum(np.maximum(_count(stops[cut], segment_s), first + 1) * segment_s, durations)
    zeros = workload.times[stretches.viewings] + (stretches.delays - starts)
    return Reads(stretches.viewings, ladders.first[titles] + stretches.renditions, starts, stops, zeros)


def last_request_s(prepared: Prepared) -> float:
    """Made-up viewers ask for no more once the run is over. Those of a trace go on as they did."""
    return np.inf if prepared.scenario.trace else prepared.workload.span


class ChunkTable:
    """All chunks of a run, numbered by title, rendition and position. A single file is one chunk."""

    def __init__(self, prepared: Prepared) -> None:
        ladders = prepared.ladders
        durations = prepared.durations[ladders.titles]  # by row, as are the next four
        is_file = ladders.segment_s[ladders.titles] == 0
        self._segment_s = np.where(is_file, durations, ladders.segment_s[ladders.titles])
        longest_s = CHUNK_SLACK * chunk_seconds(prepared.scenario, durations)
        self._segments_a_chunk = np.maximum(np.floor(longest_s / self._segment_s) * ~is_file, 1)
        counts = _count(durations, self._segments_a_chunk * self._segment_s).astype(np.int64)
        self._first, self._last = counts.cumsum() - counts, counts.cumsum() - 1

        self.rows = np.arange(len(counts)).repeat(counts)
        self.titles = ladders.titles[self.rows]
        places = places_within(counts)
        segments, segment_s = self._segments_a_chunk[self.rows], self._segment_s[self.rows]
        self.starts: Floats = places * segments * segment_s
        self.stops: Floats = (places + 1) * segments * segment_s
        self.stops[self._last] = durations
        self.sizes = np.maximum(np.rint(ladders.rates[self.rows] * (self.stops - self.starts)), 1)

    def __len__(self) -> int:
        return len(self.rows)

    def split(self, reads: Reads, until: float) -> tuple[Reads, Ints]:
        """The reads that begin by `until` when each is cut at the ends of chunks, and the chunk of each."""
        chunk_s = (self._segments_a_chunk * self._segment_s)[reads.rows]
        base, last = self._first[reads.rows], self._last[reads.rows]
        first = np.minimum(base + (reads.starts / chunk_s + _ROUNDING).astype(np.int64), last)
        final = np.clip(base + _count(reads.stops, chunk_s).astype(np.int64) - 1, first, last)
        counts = final - first + 1
        parents = np.arange(len(reads)).repeat(counts)
        chunks = first[parents] + places_within(counts)
        starts = np.maximum(self.starts[chunks], reads.starts[parents])
        kept = reads.zeros[parents] + starts <= until
        parents, chunks, starts = parents[kept], chunks[kept], starts[kept]
        stops = np.where(chunks == final[parents], reads.stops[parents], self.stops[chunks])
        viewings, rows = (column.astype(np.int32)[parents] for column in (reads.viewings, reads.rows))
        return Reads(viewings, rows, starts, stops, reads.zeros[parents]), chunks


def _count(seconds: Floats, each_s: Floats) -> Floats:
    """How many segments or chunks it takes to cover that long."""
    return np.asarray(np.maximum(np.ceil(seconds / each_s - _ROUNDING), 1))
