"""The catalogue as the core knows it. Chunks with the same content are one, whatever their paths."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Final, NamedTuple

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.catalogue.files import File, content_id
from boxfleet_wire.catalogue.finding import Catalogue, Found
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.catalogue.rates import least_rate, viewing_rate
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.protocol.messages import Located
from tracker.control.records import ChunkRecord, TitleRecord
from tracker.control.title_rates import TitleRates
from tracker.core import Core, Instructions
from tracker.core.instructions import Instruction

_FALLBACK_RATE: Final = 1e6  # bytes a second, when nothing in the catalogue plays
# A last chunk of a few frames has a huge rate of its own. It gets at most this many times its rendition's.
_MOST_PEAK: Final = 2.0


class Pacing(NamedTuple):
    """How titles become chunks and rates. None leaves a value to the catalogue."""

    slot_rate: float | None = None  # by default the most that one viewing takes
    chunk_s: float | None = None
    play_s: float | None = None  # makes every title play this long
    speedup: float = 1.0  # makes every title play this many times as fast


class Aftermath(NamedTuple):
    """What a change to the catalogue means for the boxes."""

    evictions: Instructions
    relocated: list[ChunkRecord]  # whose bytes are now in other files of the origin


class TitleIndex:
    """A title that is stored whole enters the core at once, and a ladder's chunk when it is first needed."""

    def __init__(self, core: Core, pacing: Pacing) -> None:
        self._core, self.pacing = core, pacing
        self.catalogue = Catalogue()  # the titles whose details are at hand
        self.revision = 0  # of the catalogue
        self.entries: list[TitleRecord] = []  # by the core's number, retired ones too
        self.by_part: list[ChunkRecord] = []  # likewise, since their streams go on
        self.by_id: dict[bytes, ChunkRecord] = {}
        self.by_path: dict[str, TitleRecord] = {}
        self._chunkings: dict[str, Chunking] = {}
        self._closed: dict[str, bytes] = {}  # the titles whose details were given up, with a hash of those
        self._claims: dict[str, list[ChunkRecord]] = {}  # by title; a chunk is retired when none claims it
        self._top_rates, self._least_rates = TitleRates(), TitleRates()  # that a viewing of each takes
        self._unrestored: dict[bytes, Any] = {}  # what was learnt of titles that have not entered yet

    @property
    def slot_rates(self) -> Sequence[float]:
        """The rates that a slot may have to carry, sorted."""
        return (
            (self.pacing.slot_rate,) if self.pacing.slot_rate else self._top_rates.sorted or (_FALLBACK_RATE,)
        )

    @property
    def slot_rate(self) -> float:
        return self.slot_rates[-1]

    @property
    def least_rate(self) -> float:
        return next(iter(self._least_rates.sorted), 0.0)

    def update(self, titles: Sequence[Title], gone: Sequence[str], now: float) -> Aftermath:
        """Take new or changed titles, and the paths of those that have left."""
        self.revision += 1
        titles = [title for title in titles if not self._reopen(title)]
        paths = [*gone, *(title.path for title in titles)]
        released = {each: None for path in paths for each in self._release(path)}
        for path in gone:
            self._reopen_core(path)
            self.catalogue.remove(path)
            self._measure(path, None)
        for title in titles:
            self.catalogue.put(title)
            self._measure(title.path, title)
        before = {path: self.by_path.get(path) for path in paths}
        for path in gone:
            self.by_path.pop(path, None)
        for title in titles:
            self.by_path[title.path] = self._enter(title, before[title.path])
        chunks_of = functools.cache(self.chunks_by_id)
        for title in titles if released else ():
            for record in filter(None, map(self.current, chunks_of(title.path))):
                self._claim(title.path, record)
        for path, entry in before.items():
            if entry is not None and entry.whole is None and entry is not self.by_path.get(path):
                entry.retired = True
        if self._unrestored:
            self._restore([self.by_path[title.path] for title in titles], now)
        relocated = [record for record in released if record.titles and self._relocate(record, chunks_of)]
        return Aftermath(self._retire([record for record in released if not record.titles], now), relocated)

    def _relocate(self, record: ChunkRecord, chunks_of: Callable[[str], Mapping[bytes, Chunk]]) -> bool:
        """Point a chunk at files that still have its bytes. Gives whether those are other files."""
        was, record.home = record.path, ""
        title = next(filter(None, map(self.catalogue.by_path.get, record.titles)), None)
        if title is not None and (chunk := chunks_of(title.path).get(record.id)):
            record.move_to(title, chunk)
        return record.path != was

    def _claim(self, path: str, record: ChunkRecord) -> None:
        if path not in record.titles:
            record.titles.append(path)
            self._claims.setdefault(path, []).append(record)

    def _release(self, path: str) -> list[ChunkRecord]:
        self._chunkings.pop(path, None)
        records = self._claims.pop(path, [])
        for record in records:
            record.titles.remove(path)
        return records

    def _retire(self, records: list[ChunkRecord], now: float) -> Instructions:
        instructions: list[Instruction] = []
        for record in sorted(records, key=lambda record: record.parts.start):
            record.retired = True
            record.entry.retired |= record.entry.whole is record
            for part in record.parts:
                instructions += self._core.retire_part(part, now)
        return instructions

    def close(self, path: str) -> None:
        """Give up a title's details for want of memory.

        It stays in the core, and its copies on the boxes. No more can be ordered until it is open again.
        """
        title, entry = self.catalogue.by_path[path], self.by_path[path]
        self.catalogue.remove(path)
        self._chunkings.pop(path, None)
        self._closed[path] = content_id(title)
        if entry.title is title:
            entry.title = Title(path, (File(title.front_path, 0, 1, role="extra"),), title.duration)
        if entry.whole is None or entry.whole.titles == [path]:
            self._core.bar_fills(entry.index, True)

    def _reopen(self, title: Title) -> bool:
        """Gives whether it was closed and has not changed, so that there is nothing more to do."""
        was = self._reopen_core(title.path)
        if was is None or was != content_id(title):
            return False
        self.catalogue.put(title)
        self.by_path[title.path].title = title
        return True

    def _reopen_core(self, path: str) -> bytes | None:
        if path in self._closed:
            self._core.bar_fills(self.by_path[path].index, False)
        return self._closed.pop(path, None)

    def note_measured(self, found: Found, file: File) -> bool:
        """An upstream has said what a file is that its title only names. Gives whether a rate has changed."""
        self.catalogue.note_measured(file)
        chunking, title = self.chunking(found.title), found.title
        if is_news := file.role == "media" and chunking.note_measured(found.place, file.size):
            rated = (
                replace(each, rate=rate) for each, rate in zip(title.renditions, chunking.rates, strict=True)
            )
            self._measure(title.path, replace(title, renditions=tuple(rated)))
        return is_news

    def _duration(self, title: Title) -> float | None:
        return self.pacing.play_s or (title.duration and title.duration / self.pacing.speedup)

    def _measure(self, path: str, title: Title | None) -> None:
        duration = self._duration(title) if title and title.has_media else None
        # A ladder with false durations or bandwidths must not lift the pacing of every box.
        if title and title.is_package and viewing_rate(title, title.duration or 1) > limits.LADDER_RATE:
            duration = None
        self._top_rates.set(path, self._rate(title, duration) if title and duration else None)
        self._least_rates.set(path, least_rate([title]) if title else None)

    def _rate(self, title: Title, duration: float) -> float:
        """With stripes, the largest one sets the pace."""
        if self._core.stripes == 1 or title.renditions:
            return viewing_rate(title, duration)
        return sum(map(self._stored_size, Chunking(title, False).chunks)) / duration

    def _stored_size(self, chunk: Chunk) -> int:
        """The core takes stripes to be equal, so it is told of the largest."""
        count = self._core.stripes
        return chunk.size if count == 1 else count * max(Layout(chunk, at, count).size for at in range(count))

    def chunking(self, title: Title) -> Chunking:
        if title.path not in self._chunkings:
            self._chunkings[title.path] = Chunking(title, self._core.model.cuts_ladders, self.pacing.chunk_s)
        return self._chunkings[title.path]

    def chunks_by_id(self, path: str) -> Mapping[bytes, Chunk]:
        """Of a title that is at hand. They are made anew at each call."""
        return self.chunking(self.catalogue.by_path[path]).by_id()

    def _enter(self, title: Title, listed: TitleRecord | None) -> TitleRecord:
        core, duration = self._core, self._duration(title) or title.size / self.slot_rate
        if core.model.cuts_ladders and title.renditions and title.has_media:
            if listed is None or listed.whole is not None or listed.index < 0:
                listed = TitleRecord(title, core.add_ladder(duration), duration)
                self._add(listed, content_id(title.path))
            listed.title, listed.duration = title, duration
            return listed
        if (chunk := Chunking(title, by_rendition=False).whole) is None:
            return TitleRecord(title, -1, duration)
        record = self.current(chunk.id)
        if record is None or record.entry.whole is not record:
            rate = self._rate(title, duration)
            entry = TitleRecord(title, core.add_title(self._stored_size(chunk), duration, rate), duration)
            self._add(entry, title.id)
            first = core.parts_of(entry.index)[0]
            record = entry.whole = self._record(chunk, entry, first, duration, rate / core.stripes)
        record.entry.title = title
        return self.record_of(title, chunk).entry

    def _add(self, entry: TitleRecord, key: bytes) -> None:
        self.entries.append(entry)
        entry.key = key

    def _record(
        self, chunk: Chunk, entry: TitleRecord, first: int, duration: float, rate: float
    ) -> ChunkRecord:
        parts = range(first, first + self._core.stripes)
        segment_s = chunk.segment_s and chunk.segment_s * entry.duration / (
            entry.title.duration or entry.duration
        )
        accompanies = chunk.audio and not all(rendition.audio for rendition in entry.title.renditions)
        rate = min(int(rate), 2**32 - 1)
        record = ChunkRecord(
            chunk.id, entry, parts, duration, rate, segment_s, accompanies, chunk.size, chunk.share
        )
        self.by_id[chunk.id] = record
        self.by_part += [record] * len(parts)
        return record

    def current(self, chunk_id: bytes) -> ChunkRecord | None:
        record = self.by_id.get(chunk_id)
        return None if record is None or record.retired else record

    def record_of(self, title: Title, chunk: Chunk) -> ChunkRecord:
        record = self.current(chunk.id) or self._add_chunk(title, chunk)
        if record.home not in self.catalogue.by_path:
            record.move_to(title, chunk)
        self._claim(title.path, record)
        return record

    def chunk_of(self, record: ChunkRecord) -> Chunk | None:
        """As the core counts it. None if it is retired, or its title's details are not at hand."""
        title = self.catalogue.by_path.get(record.home)
        if title is None or record.retired:
            return None
        chunk = self.chunking(title).chunk(*record.spot)
        if (chunk.size, chunk.share) == (record.size, record.share):
            return chunk
        return replace(chunk, share=record.share, estimate=record.size if chunk.grows else 0)

    def _add_chunk(self, title: Title, chunk: Chunk) -> ChunkRecord:
        entry, rendition = self.by_path[title.path], title.renditions[chunk.rendition]
        scale = entry.duration / (title.duration or entry.duration)
        usual_rate = chunk.size / chunk.duration if chunk.grows and chunk.duration else rendition.rate
        duration = scale * max(chunk.duration or 0.0, chunk.size / (_MOST_PEAK * usual_rate))
        ladder = sorted(title.renditions, key=lambda each: (each.audio, each.rate))
        rank = next(rank for rank, each in enumerate(ladder) if each is rendition)
        part = self._core.add_chunk(entry.index, rank, scale * chunk.at_s, duration, chunk.size, chunk.share)
        return self._record(chunk, entry, part, duration, self._core.rate_of(part))

    def records_of(self, title: Title) -> list[ChunkRecord]:
        return [self.record_of(title, chunk) for chunk in self.chunking(title).chunks]

    def parts_of(self, path: str) -> list[int]:
        """Those that the core knows so far."""
        return [part for record in self._claims.get(path, ()) for part in record.parts]

    def locate(self, found: Found, start: int, stop: int) -> Located:
        """A file, with the chunk for a request for these bytes of it."""
        title, chunking = found.title, self.chunking(found.title)
        chunk = chunking.chunk_for(found.place, start, stop)
        return Located(title.path, title.is_package, found.file, chunk, chunking.inits)

    def at(self, path: str, offset: int, stop: int = 0) -> ChunkRecord | None:
        """The chunk for a request for a file; or by its title's path, one that is stored whole."""
        entry = self.by_path.get(path)
        if entry is not None and entry.whole is not None:
            return entry.whole
        found = self.catalogue.find(path)
        chunk = found and self.chunking(found.title).chunk_for(found.place, offset, stop)
        return self.record_of(found.title, chunk) if found and chunk else None

    def part_of(self, chunk_id: bytes, stripe: int) -> int | None:
        """The core's number for a part that a peer names."""
        record = self.by_id.get(chunk_id)
        return None if record is None or stripe >= len(record.parts) else record.parts[stripe]

    def learnt(self, now: float) -> list[tuple[bytes, Any]]:
        """What the placement has learnt, by title key; under the empty key, what is not of one title."""
        by_number = self._core.learnt(now)
        ids = {entry.index: entry.key for entry in self.entries if not entry.retired} | {-1: b""}
        return [(ids[number], value) for number, value in by_number.items() if number in ids]

    def restore(self, learnt: Iterable[tuple[bytes, Any]], now: float) -> None:
        self._unrestored = dict(learnt)
        self._restore(self.entries, now)

    def _restore(self, entries: Iterable[TitleRecord], now: float) -> None:
        numbers = {entry.key: entry.index for entry in entries if entry.index >= 0} | {b"": -1}
        if known := {
            number: self._unrestored.pop(key) for key, number in numbers.items() if key in self._unrestored
        }:
            self._core.restore(known, now)
