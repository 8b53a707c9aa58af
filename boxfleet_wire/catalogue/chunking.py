"""Cutting a title into chunks."""

from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Final
from weakref import WeakValueDictionary

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.rates import mean_rate
from boxfleet_wire.catalogue.titles import Segment, Title, WholeFiles

CHUNK_SLACK: Final = 1.02  # so that ten segments of 6.006 s count as a minute
_RATE_SLACK: Final = 0.1  # an estimated rate is corrected once it is out by this share
# A film's first seconds are often almost still. Until a chunk's worth has been measured, the declared rate is
# believed if it is up to this many times the measured one.
_QUIET_OPENING: Final = 3.0

Spot = tuple[int, int]  # a chunk's rendition and number


def default_chunk_s(duration: float) -> float:
    return min(duration / limits.CHUNKS_PER_TITLE, limits.CHUNK_S)


class Chunking:
    """All who cut a title with the same settings get the same chunks.

    A rendition is cut when it is first asked for, and a chunk is kept only while somebody else holds it.
    A title that is stored whole goes without the files that have not been measured.
    """

    def __init__(self, title: Title, by_rendition: bool, chunk_s: float | None = None) -> None:
        self.title, self._chunk_s = title, chunk_s
        self.is_whole = not (by_rendition and title.renditions)
        self.rates = [each.rate for each in title.renditions]  # corrected as their segments are measured
        inits = ((title.files[init.file], init) for each in title.renditions for init in each.inits)
        self.inits = tuple((file.path, init.start, init.stop) for file, init in inits if file.role == "media")
        self._cuts: dict[int, Sequence[int]] = {}  # by rendition: each chunk's first segment, and the end
        self._samples: dict[int, tuple[int, float]] = {}  # by rendition: the bytes and seconds measured
        self._made: WeakValueDictionary[Spot, Chunk] | None = None if self.is_whole else WeakValueDictionary()

    def chunk_for(self, file: int, start: int, stop: int) -> Chunk | None:
        """The chunk that holds a request's first byte. If one box has to answer alone, `stop` is its end."""
        chunk = self.chunk_at(file, start)
        if chunk is None or self.is_whole or self.title.files.series_at(file) is not None:
            return chunk
        whole = self.title.files[file]
        if chunk.find(whole.path, start, stop or start + 1) is not None:
            return chunk
        if stop >= whole.size and self._is_in_ranges(file):
            return self.chunk(chunk.rendition, -file)
        return None if chunk.find(whole.path, start, start + 1) is None else chunk

    def chunk_at(self, file: int, offset: int) -> Chunk | None:
        """The chunk of the segment that a request from this offset is for."""
        if self.is_whole:
            return self.whole if _is_stored(self.title.files[file]) else None
        if (segment := self._segment_at(file, offset)) is None:
            return None
        rendition, index = segment
        return self.chunk(rendition, bisect_right(self._cut(rendition), index) - 1)

    def chunk(self, rendition: int, number: int) -> Chunk:
        """Those of a rendition are numbered from 0. Minus a file's place stands for that file, unbroken."""
        if self._made is None:
            assert self.whole is not None
            return self.whole
        if (chunk := self._made.get((rendition, number))) is None:
            chunk = self._unbroken(-number) if number < 0 else self._of_segments(rendition, number)
            self._made[rendition, number] = chunk
        return chunk

    @property
    def chunks(self) -> list[Chunk]:
        """Those that make up the title. For a film it takes tens of milliseconds to make them."""
        if self.is_whole:
            return [self.whole] if self.whole else []
        return [
            self.chunk(at, number)
            for at in range(len(self.rates))
            for number in range(len(self._cut(at)) - 1)
        ]

    def by_id(self) -> dict[bytes, Chunk]:
        """Every chunk that a box may have of the title. Of equal ones, the first."""
        files = () if self.is_whole else filter(self._is_in_ranges, self._starts)
        return {chunk.id: chunk for chunk in reversed([*self.chunks, *map(self._unbroken, files)])}

    def has_estimate(self, file: int) -> bool:
        """Whether it is a segment of a rendition of which some other has been measured."""
        segment = None if self.is_whole else self._segment_at(file, 0)
        return segment is not None and segment[0] in self._samples

    def note_measured(self, file: int, size: int) -> bool:
        """Learn the size of an upstream's segment. Gives whether that has changed its rendition's rate."""
        if self.is_whole or (segment := self._segment_at(file, 0)) is None:
            return False
        rendition, index = segment
        so_far, seconds = self._samples.get(rendition, (0, 0.0))
        seconds += self.title.segments(rendition, index, index + 1)[0].duration
        self._samples[rendition] = so_far + size, seconds
        if (rate := mean_rate(so_far + size, seconds, is_all=False)) is None:
            return False
        if seconds < default_chunk_s(self.title.duration or 0.0):
            rate = max(rate, min(self.title.renditions[rendition].rate, _QUIET_OPENING * rate))
        if abs(rate / self.rates[rendition] - 1) <= _RATE_SLACK:
            return False
        self.rates[rendition] = rate
        return True

    @cached_property
    def whole(self) -> Chunk | None:
        """All the title's media in one chunk, if it has any."""
        title = self.title
        if not (media := list(filter(_is_stored, title.files))):
            return None
        durations = (each.duration for at in range(len(title.renditions)) for each in title.segments(at))
        longest_s = max(durations, default=None)
        if longest_s is None and title.is_package and title.duration:
            longest_s = title.duration * max(sizes := [file.size for file in media]) / sum(sizes)
        extents = tuple(map(Extent.of, media))
        return Chunk(extents, duration=title.duration, segment_s=_if_short(longest_s), title=title.path)

    def _cut(self, rendition: int) -> Sequence[int]:
        if rendition not in self._cuts:
            self._cuts[rendition] = array("I", _cuts(self.title.segments(rendition), self._chunk_s))
        return self._cuts[rendition]

    def _segment_at(self, file: int, offset: int) -> tuple[int, int] | None:
        """Its rendition, and its index in that."""
        if (series := self.title.files.series_at(file)) and series.first in self._played_in_turn:
            return self._played_in_turn[series.first], file - series.first
        if (starts := self._starts.get(file)) is None:
            return None
        return starts[max(0, bisect_right(starts, offset, key=lambda each: each[0]) - 1)][1:]

    @cached_property
    def _played_in_turn(self) -> dict[int, int]:
        """By a series' first place: the rendition that it is."""
        listed = (each.segments for each in self.title.renditions)
        return {each.first: at for at, each in enumerate(listed) if isinstance(each, WholeFiles)}

    @cached_property
    def _starts(self) -> dict[int, list[tuple[int, int, int]]]:
        """By each file of the other renditions: where chunks go into it, with that rendition and segment."""
        starts = defaultdict(list)
        for rendition in sorted(set(range(len(self.rates))) - set(self._played_in_turn.values())):
            cuts, last = set(self._cut(rendition)), None
            for index, segment in enumerate(self.title.segments(rendition)):
                if segment.stop > segment.start and (index in cuts or last != (segment.file, segment.start)):
                    starts[segment.file].append((segment.start, rendition, index))
                last = segment.file, segment.stop
        return {file: sorted(its) for file, its in starts.items()}

    @cached_property
    def _measured_bytes(self) -> int:
        singles = sum(file.size for file in self.title.singles if _is_stored(file))
        return singles + sum(each.size for each in self.title.series if each.role == "media")

    @cached_property
    def _unmeasured_s(self) -> dict[int, float]:
        """The play time of each rendition whose chunks grow."""
        title = self.title
        return {at: title.seconds_of(at) for at in range(len(self.rates)) if not title.is_measured(at)}

    def _share(self, size: float) -> float:
        guessed = sum(self.rates[at] * seconds for at, seconds in self._unmeasured_s.items())
        return min(1.0, size / (self._measured_bytes + guessed or size or 1))

    def _of_segments(self, rendition: int, number: int) -> Chunk:
        title, cuts = self.title, self._cut(rendition)
        listed = title.segments(rendition, cuts[number], cuts[number + 1])
        segments = [each for each in listed if each.stop > each.start] or listed
        spans = [(title.files[file], start, stop) for file, start, stop in _spans(segments)]
        seconds, estimate = sum(segment.duration for segment in segments), 0
        if all(file.is_measured for file, _, _ in spans):
            extents = tuple(Extent.of(*span) for span in spans)
        else:
            extents = tuple(Extent.named(file.path) for file, _, _ in spans)
            estimate = max(1, min(round(self.rates[rendition] * seconds), limits.LARGEST_ESTIMATE))
        return Chunk(
            extents,
            self._share(estimate or sum(stop - start for _, start, stop in spans)),
            rendition,
            title.renditions[rendition].audio,
            segments[0].at_s,
            seconds or None,
            _if_short(max(segment.duration for segment in segments)),
            title.path,
            estimate,
            number,
        )

    def _is_in_ranges(self, file: int) -> bool:
        """Whether a playlist's byte ranges leave it without one chunk that has all of it."""
        if self.title.files.series_at(file) is not None:
            return False
        whole, first = self.title.files[file], self.chunk_at(file, 0)
        return first is not None and first.find(whole.path, 0, whole.size) is None

    def _unbroken(self, file: int) -> Chunk:
        """All of such a file in one chunk. Players of on-demand DASH read it to its end in one request."""
        spots = dict.fromkeys(
            (at, bisect_right(self._cut(at), index) - 1) for _, at, index in self._starts[file]
        )
        whole, cut = self.title.files[file], [self.chunk(*spot) for spot in spots]
        return replace(
            cut[0],
            extents=(Extent.of(whole),),
            share=self._share(whole.size),
            duration=sum(chunk.duration or 0.0 for chunk in cut) or None,
            segment_s=None,
            estimate=0,
            number=-file,
        )


def _is_stored(file: File) -> bool:
    return file.role == "media" and file.size > 0 and file.is_measured


def _if_short(segment_s: float | None) -> float | None:
    return segment_s if segment_s and segment_s <= limits.MOVABLE_FILE_S else None


def _spans(segments: Sequence[Segment]) -> list[tuple[int, int, int]]:
    """Each is a file and a range of its bytes. Segments that touch make one."""
    spans: list[tuple[int, int, int]] = []
    for segment in segments:
        if spans and spans[-1][0] == segment.file and spans[-1][2] == segment.start:
            spans[-1] = (segment.file, spans[-1][1], segment.stop)
        else:
            spans.append((segment.file, segment.start, segment.stop))
    return spans


def _cuts(segments: Sequence[Segment], chunk_s: float | None) -> Iterator[int]:
    """The first segment of each chunk, and then the number of segments. A chunk is as long as fits."""
    if segments:
        most_s = CHUNK_SLACK * (chunk_s or default_chunk_s(segments[-1].at_s + segments[-1].duration))
        began_s = None
        for index, segment in enumerate(segments):
            is_past = began_s is None or segment.at_s + segment.duration - began_s > most_s
            if is_past and segment.stop > segment.start:
                yield index
                began_s = segment.at_s
    yield len(segments)
