"""A viewer of the load that reads with our own client, which asks the tracker for each chunk."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from boxfleet_wire import outcomes
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.catalogue.rates import ranked
from boxfleet_wire.catalogue.titles import Segment
from boxfleet_wire.protocol import messages
from client.load.playback import Playback
from client.load.schedule import Scheduled, Scoreboard, Stretch, all_of, segments_in
from client.load.stock_player import Site
from client.load.tally import Tally
from client.reading.link import TrackerLink
from client.reading.reservation import Reservation
from client.reading.stripe_reader import Watcher

_EARLY_S = 0.01  # not worth a sleep


class _Run(NamedTuple):
    """Pieces of a chunk, from `first` up to `stop`, and the stretch that they play."""

    first: int
    stop: int
    stretch: Stretch


class _Read(NamedTuple):
    """One request."""

    chunk: Chunk
    runs: Sequence[_Run]
    rate: float  # bytes a second
    delay_s: float
    hold_s: float
    path: str  # with `offset`, where it begins
    offset: int = 0
    lane: bool = False  # whether it is of separate sound alone


@dataclass
class _Watching:
    """What the reads of one viewing share."""

    link: TrackerLink
    site: Site
    board: Scoreboard
    viewing: Scheduled
    playback: Playback
    lag_s: float = 0.0  # that it has been made to wait so far. The rest of it happens that much later
    asking: asyncio.Lock = field(default_factory=asyncio.Lock)
    # By lane. A read begins only when the one before it has all its bytes.
    turns: defaultdict[bool, asyncio.Lock] = field(default_factory=lambda: defaultdict(asyncio.Lock))


async def read_viewing(
    link: TrackerLink,
    site: Site,
    board: Scoreboard,
    viewing: Scheduled,
    chunking: Chunking,
) -> None:
    """Raises Denial or Undelivered."""
    laps = viewing.rate * viewing.hold_s / chunking.chunk(0, 0).size
    whole = Stretch(0, 0, False, 0.0, laps, 0.0, viewing.hold_s)
    reads = [read for stretch in viewing.stretches or [whole] for read in _reads(chunking, stretch, viewing)]
    if link.welcome is not None and not link.welcome.cuts_ladders and len(reads) > 1:
        reads = [_as_one(reads)]
    begins = board.zero + viewing.at_s
    reads[1:] = [read for read in reads[1:] if begins + read.delay_s <= board.closes]
    last = {read.lane: read for read in reads}
    watching = _Watching(link, site, board, viewing, Playback(board, begins, last, viewing.title_s))
    await all_of(
        _ChunkReader(watching, read).watch(continues=number > 0, is_last=read is last[read.lane])
        for number, read in enumerate(reads)
    )


def _reads(chunking: Chunking, stretch: Stretch, viewing: Scheduled) -> Iterator[_Read]:
    title = chunking.title
    if not (title.renditions and viewing.stretches):
        # A viewing longer than its title starts it again; one that ends within a piece is rounded.
        whole = chunking.chunk(0, 0)
        laps, rest = divmod(stretch.stop + 1e-9, 1)
        first = min(int(stretch.start * whole.pieces), whole.pieces - 1)
        stops = [whole.pieces] * int(laps) + [max(round(rest * whole.pieces), 0 if laps else first + 1)]
        spans = [(0 if lap else first, stop) for lap, stop in enumerate(stops) if stop]
        runs = [_Run(a, b, stretch._replace(start=a / whole.pieces, stop=b / whole.pieces)) for a, b in spans]
        yield _Read(whole, runs, viewing.rate, stretch.delay_s, stretch.hold_s, whole.path)
        return
    segments = title.segments(ranked(title)[stretch.rendition])
    timed = [(segments[index], each) for index, each in segments_in([s.duration for s in segments], stretch)]
    for chunk, group in groupby(timed, lambda item: chunking.chunk_at(item[0].file, item[0].start)):
        if chunk is not None and not chunk.grows:
            own, times = zip(*group, strict=True)
            hold_s = sum(each.hold_s for each in times)
            rate = sum(segment.stop - segment.start for segment in own) / hold_s
            runs = list(_runs(chunking, chunk, own, times))
            path = title.files[own[0].file].path
            yield _Read(chunk, runs, rate, times[0].delay_s, hold_s, path, own[0].start, stretch.audio)


def _runs(
    chunking: Chunking, chunk: Chunk, segments: Sequence[Segment], times: Sequence[Stretch]
) -> Iterator[_Run]:
    """A piece that two byte ranges share is read once."""
    stop = 0
    for segment, stretch in zip(segments, times, strict=True):
        place = chunk.find(chunking.title.files[segment.file].path, segment.start, segment.stop) or 0
        extent, base = chunk.extents[place], chunk.first_pieces[place]
        first = base + (segment.start - extent.start) // extent.piece_size
        first += first == stop - 1
        stop = base + -(-(segment.stop - extent.start) // extent.piece_size)
        if first < stop:
            yield _Run(first, stop, stretch)


def _as_one(reads: Sequence[_Read]) -> _Read:
    """A title that is stored whole is asked for once, whatever its viewer switches to or hears beside it."""
    runs = sorted((run for read in reads for run in read.runs), key=lambda run: run.stretch.delay_s)
    hold_s = max(read.delay_s + read.hold_s for read in reads)
    rate = sum(read.rate * read.hold_s for read in reads) / hold_s
    return reads[0]._replace(runs=runs, rate=rate, delay_s=0.0, hold_s=hold_s, lane=False)


class _ChunkReader(Watcher):
    """Reads at the play rate, and catches up after a delay."""

    def __init__(self, watching: _Watching, read: _Read) -> None:
        board, viewing = watching.board, watching.viewing
        self._watching, self._board, self._viewing, self._read = watching, board, viewing, read
        self._begins = board.zero + viewing.at_s + read.delay_s
        self._counted = self._begins >= board.opens
        self._tally = board.tally if self._counted else Tally()
        self._received = 0
        self._run, self._pieces_read = read.runs[0], 0
        self._rendition = read.runs[0].stretch.rendition
        self._waited_s = 0.0
        self._was_moved = self._interrupted = False
        self._slot_until = self._begins + read.hold_s

    def _where(self) -> tuple[int, float, float]:
        """The kind of rendition, and the positions in the title, of the piece that comes next."""
        first, stop, stretch = self._run
        step = (stretch.stop - stretch.start) / (stop - first)
        start = stretch.start + step * min(self._pieces_read, stop - first - 1)
        return stretch.kind, start, start + step

    def pace(self) -> tuple[float, float]:
        behind = (time.monotonic() - self._begins) * self._read.rate - self._received
        return self._read.rate, max(0.0, behind)

    def moved(self, to_origin: bool) -> None:
        self._was_moved = True
        tally = self._board.tally_at(now := time.monotonic())
        if not to_origin:
            tally.moves += 1
        elif not self._interrupted:
            self._interrupted = True
            self._slot_until = min(self._slot_until, now)
            for each in tally.with_class(self._viewing.viewer_class):
                each.interrupted += 1
            tally.count_loss(self._viewing.title)
            self._counted |= now >= self._board.opens  # from here on, its bytes from the origin count

    def handed_over(self, gap_s: float) -> None:
        self._tally.handover_gap.record(gap_s)

    def took_from_origin(self, length: int) -> None:
        tally = self._board.tally
        tally.taken_from_origin_bytes += length
        self._board.count_origin(length, now := time.monotonic(), now)
        if self._counted:
            tally.origin_stream_bytes += length
            tally.from_origin.count(*self._where(), length)
            tally.count_in_zone(self._viewing.zone, origin=length)

    def took_from_another_zone(self, length: int) -> None:
        self._tally.count_in_zone(self._viewing.zone, crossing=length)

    def refused_piece(self) -> None:
        self._board.tally.bad_pieces += 1

    async def _ask(self, reservation: Reservation, continues: bool) -> None:
        read, viewing, watching = self._read, self._viewing, self._watching
        ask = messages.Ask(0, read.path, read.hold_s, self._counted, viewing.home)
        ask.offset, ask.continues, ask.viewer_class = read.offset, continues, viewing.viewer_class
        ask.zone_pass = watching.site.pass_for(viewing)
        while True:
            if read.delay_s:
                await asyncio.sleep(self._begins + watching.lag_s - time.monotonic())
            async with watching.asking:
                if not read.delay_s or self._begins + watching.lag_s - time.monotonic() < _EARLY_S:
                    try:
                        await reservation.ask(ask)
                    finally:
                        self._waited_s = waited_s = reservation.waited_s
                        self._tally.count_request(
                            viewing.title, reservation.outcome, viewing.viewer_class, waited_s
                        )
                    watching.lag_s += waited_s
                    self._begins += watching.lag_s
                    self._slot_until += watching.lag_s
                    return

    async def watch(self, continues: bool, is_last: bool) -> None:
        """It `continues` a viewing that has begun, and `is_last` if its lane ends with it."""
        read, watching, playback = self._read, self._watching, self._watching.playback
        link = watching.link
        assert link.welcome is not None
        reservation = Reservation(link, link.welcome.origin, read.chunk, self, session=watching.site.session)
        try:
            async with watching.turns[read.lane]:
                playback.skip_to(read.lane, read.delay_s, time.monotonic())
                try:
                    await self._ask(reservation, continues)
                    await self._download(reservation)
                finally:
                    if is_last:
                        playback.end(read.lane, time.monotonic())
                watching.lag_s = max(watching.lag_s, playback.stalled_s)
            left_s = self._begins + read.hold_s - time.monotonic()
            self._tally.overrun.record(-left_s)
            await asyncio.sleep(max(0.0, left_s))
        finally:
            reservation.release()
        if outcomes.LOCAL < reservation.outcome < outcomes.NO_COPY:
            self._board.count_slot(self._begins, self._slot_until, read.rate)

    async def _download(self, reservation: Reservation) -> None:
        for run in self._read.runs:
            self._run, self._pieces_read = run, 0
            if run.stretch.audio == self._read.lane:
                self._rendition = run.stretch.rendition
            async with aclosing(reservation.pieces(run.first, run.stop)) as pieces:
                async for piece in pieces:
                    self._arrived(len(piece), reservation)
                    # A box paces its own sending; the origin and the viewer's own box do not.
                    due = self._begins + (self._received - len(piece)) / self._read.rate
                    early_s = due - time.monotonic()
                    if early_s > _EARLY_S:
                        await asyncio.sleep(early_s)

    def _arrived(self, length: int, reservation: Reservation) -> None:
        now, tally, read, playback = time.monotonic(), self._tally, self._read, self._watching.playback
        if not self._received:
            tally.start_delay.record(now - self._begins + self._waited_s)
        kind, start, stop = self._where()
        times = read.delay_s + self._received / read.rate, length / read.rate
        box, stalls = reservation.box_of(self._run.first + self._pieces_read), playback.stalls
        playback.arrived(Stretch(self._rendition, kind, read.lane, start, stop, *times), length, box, now)
        tally.stalls_after_moves += (playback.stalls - stalls) * self._was_moved
        tally.count_watched(kind, start, stop, length, reservation.outcome)
        tally.count_in_zone(self._viewing.zone, length)
        self._received += length
        self._pieces_read += 1
