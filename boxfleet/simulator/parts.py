"""A run as the core sees it: chunks and uplinks if its policies know them, else whole titles and slots."""

from collections.abc import Sequence

import numpy as np

from boxfleet.arrays import Bools, Floats, Ints
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import ChunkTable, last_request_s, reads_of
from tracker.core import Core
from tracker.core.storage_model import StorageModel

_UNKNOWN = -1
Span = tuple[int, float, float]  # a row of the ladders, and seconds into its title


class RequestTable:
    """What the core is asked for, one row a request: a chunk, or else a whole viewing."""

    def __init__(self, prepared: Prepared, chunks: ChunkTable | None) -> None:
        workload, reads = prepared.workload, reads_of(prepared)
        self.continues: Bools
        self.of_reads: np.ndarray  # the request that each read belongs to
        if chunks is None:
            self.times, self.asked = workload.times, workload.titles
            ends = self.times.copy()
            np.maximum.at(ends, reads.viewings, reads.ends)
            self.continues, self.of_reads = np.zeros(len(workload), bool), reads.viewings
        else:
            reads, self.asked = chunks.split(reads, last_request_s(prepared))
            self.times, ends = reads.times, reads.ends
            self.continues = np.diff(reads.viewings, prepend=-1) == 0
            self.of_reads = np.arange(len(reads), dtype=np.int32)
        self._chunks = chunks
        viewings = slice(None) if chunks is None else reads.viewings
        self.homes, self.classes, self.zones = (
            None if column is None else column[viewings]
            for column in (workload.homes, workload.classes, workload.zones)
        )
        self.ends: Floats = np.maximum(ends, np.nextafter(self.times, np.inf))
        self.reads = reads

    def __len__(self) -> int:
        return len(self.times)

    def viewing_of(self, request: int) -> int:
        return request if self._chunks is None else int(self.reads.viewings[request])

    def reads_of(self, request: int) -> slice:
        return slice(*self.of_reads.searchsorted(np.array([request, request + 1], self.of_reads.dtype)))

    def titles(self, requests: Bools | Ints) -> Ints:
        return self.asked[requests] if self._chunks is None else self._chunks.titles[self.asked[requests]]


class Parts:
    """Tells a core of the titles, and knows what each of its parts stands for.

    As in a live fleet, the core hears of a chunk when it is first asked for.
    """

    def __init__(self, prepared: Prepared, model: StorageModel) -> None:
        self._prepared, self._stripes = prepared, prepared.scenario.segments
        self._slot_rate = float(prepared.ladders.top_rates.max())
        self._own_rates = model.cuts_ladders and prepared.scenario.has_uplinks
        is_cut = model.cuts_ladders and prepared.workload.stretches is not None
        self.chunks = ChunkTable(prepared) if is_cut else None
        self._numbers = [_UNKNOWN] * len(self.chunks or ())  # by chunk, its part
        self._chunk_of: list[int] = []  # by part

    def introduce(self, core: Core) -> None:
        """Tell a new core all that the last one knew, so that the parts keep their numbers."""
        prepared, chunks = self._prepared, self.chunks
        is_cut = (prepared.ladders.segment_s > 0) & (chunks is not None)
        rates = prepared.ladders.top_rates.tolist()
        for size, duration, rate, in_chunks in zip(
            prepared.sizes.tolist(), prepared.durations.tolist(), rates, is_cut.tolist(), strict=True
        ):
            if in_chunks:
                core.add_ladder(duration)
            else:
                core.add_title(size, duration, rate)
        core.set_title_rates(sorted(rates), 0.0)
        if chunks is not None:
            files = np.flatnonzero(~is_cut[chunks.titles]).tolist()
            known, self._chunk_of = self._chunk_of[len(files) :], files
            for part, chunk in enumerate(files):
                self._numbers[chunk] = part
            for chunk in known:
                self._add(core, chunk)

    def of_chunk(self, core: Core, chunk: int) -> int:
        part = self._numbers[chunk]
        return self._add(core, chunk) if part == _UNKNOWN else part

    def _add(self, core: Core, chunk: int) -> int:
        chunks, prepared = self.chunks, self._prepared
        assert chunks is not None
        title, size = chunks.titles.item(chunk), int(chunks.sizes.item(chunk))
        kind = prepared.ladders.kinds.item(chunks.rows.item(chunk))
        start = chunks.starts.item(chunk)
        duration = chunks.stops.item(chunk) - start
        part = core.add_chunk(
            title, kind, start, duration, size, size / max(size, prepared.sizes.item(title))
        )
        self._numbers[chunk] = part
        self._chunk_of.append(chunk)
        return part

    def size(self, part: int) -> int:
        if self.chunks is None:
            return int(-(-self._prepared.sizes.item(part // self._stripes) // self._stripes))
        return int(self.chunks.sizes.item(self._chunk_of[part]))

    def spans(self, part: int) -> Sequence[Span]:
        """The play time that it holds, or holds a stripe of."""
        if (chunks := self.chunks) is not None:
            chunk = self._chunk_of[part]
            return [(chunks.rows.item(chunk), chunks.starts.item(chunk), chunks.stops.item(chunk))]
        title, first = part // self._stripes, self._prepared.ladders.first
        duration = self._prepared.durations.item(title)
        return [(row, 0.0, duration) for row in range(first.item(title), first.item(title + 1))]

    def copying_s(self, part: int) -> float:
        """How long a stream takes to send all of it to another box."""
        if self._own_rates:
            _, start, stop = self.spans(part)[0]
            return stop - start
        return self.size(part) * self._stripes / self._slot_rate
