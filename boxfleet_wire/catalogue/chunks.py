"""What a box stores: whole segments of one rendition, or all of a title's media."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Final

import msgspec
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.titles import (
    DIGEST_BYTES,
    DigestsPlace,
    File,
    PieceSize,
    Segment,
    Size,
    Title,
    content_id,
    origin_url,
)

CHUNK_SLACK: Final = 1.02  # so that ten segments of 6.006 s count as a minute


class Extent(msgspec.Struct, frozen=True, array_like=True):
    """A run of whole pieces of one file."""

    path: str
    file_id: bytes
    file_size: Size
    piece_size: PieceSize
    start: Size  # in the file
    digests: bytes
    # How many pieces it has, if it comes without their digests.
    unhashed: Annotated[int, msgspec.Meta(ge=0, le=limits.PIECES_PER_TITLE)] = 0
    # Where the origin lists those, if it does. The extent is then a whole file, so its id vouches for them.
    listed_in: DigestsPlace | None = None

    @classmethod
    def named(cls, path: str) -> "Extent":
        """A whole file of which nothing else is known yet."""
        return cls(path, b"", 0, 1, 0, b"")

    @classmethod
    def of(cls, file: File, start: int = 0, stop: int | None = None) -> "Extent":
        """The pieces that hold these bytes of the file."""
        first, end = start // file.piece_size, file.pieces if stop is None else -(-stop // file.piece_size)
        digests = file.digests[first * DIGEST_BYTES : end * DIGEST_BYTES]
        unhashed = end - first if file.version else 0
        return cls(file.path, file.id, file.size, file.piece_size, first * file.piece_size, digests, unhashed)

    @property
    def pieces(self) -> int:
        return self.unhashed or len(self.digests) // DIGEST_BYTES

    @property
    def stop(self) -> int:
        return min(self.file_size, self.start + self.pieces * self.piece_size)

    @property
    def etag(self) -> str:
        return f'"{self.file_id.hex()}"'

    def origin_url(self, origin: str) -> str:
        return origin_url(origin, self.path, self.file_id)


class Chunk(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """Extents laid end to end. Its id follows from their content alone.

    The exception is a chunk that *grows*. It is of an upstream's segments, which are not measured until
    somebody asks for them. So its extents are only names, its id follows from those, and its size is an
    estimate. A box adds each file to its copy when it is first read, and every reader says which version of
    the file it expects.
    """

    extents: tuple[Extent, ...]
    share: float = 1.0  # of its title's media, for a box whose storage is counted in titles
    rendition: int = 0  # its place in the title's renditions
    audio: bool = False
    at_s: float = 0.0  # from the title's start
    duration: float | None = None
    segment_s: float | None = None  # the longest of its segments; None unless it is fetched in short ones
    title: str = ""  # by which a box sorts its copies onto shelves; those of releases up to 0.2 have none
    estimate: Size = 0  # of its size, if it grows

    @property
    def grows(self) -> bool:
        return self.estimate > 0

    @cached_property
    def id(self) -> bytes:
        if self.grows:
            return content_id([extent.path for extent in self.extents])
        if self.is_file:
            return self.extents[0].file_id
        return content_id([(extent.file_id, extent.start, extent.stop) for extent in self.extents])

    @property
    def is_file(self) -> bool:
        """Whether it is all of one file."""
        return len(self.extents) == 1 and self.size == self.extents[0].file_size

    @cached_property
    def size(self) -> int:
        return self.estimate or sum(extent.stop - extent.start for extent in self.extents)

    @property
    def path(self) -> str:
        """Of its first file, by which its title can be found."""
        return self.extents[0].path

    @cached_property
    def first_pieces(self) -> list[int]:
        """Each extent's first piece, and then the number of pieces."""
        return [0, *accumulate(extent.pieces for extent in self.extents)]

    @property
    def pieces(self) -> int:
        return self.first_pieces[-1]

    @cached_property
    def _by_path(self) -> dict[str, list[tuple[int, int, float]]]:
        """Each extent's place, and the bytes that a request to it may name."""
        places: dict[str, list[tuple[int, int, float]]] = {}
        for place, extent in enumerate(self.extents):
            stop = math.inf if extent.stop == extent.file_size else extent.stop
            places.setdefault(extent.path, []).append((place, extent.start, stop))
        return places

    def find(self, path: str, start: int, stop: int) -> int | None:
        """Which extent holds all these bytes of a file. `stop` may lie past the file's end."""
        for place, first, end in self._by_path.get(path, ()):
            if first <= start and stop <= end:
                return place
        return None

    def locate(self, piece: int) -> tuple[int, int, int]:
        """Which extent holds a piece, the piece's offset in that file, and its length."""
        place = bisect_right(self.first_pieces, piece) - 1
        extent = self.extents[place]
        offset = extent.start + (piece - self.first_pieces[place]) * extent.piece_size
        return place, offset, min(extent.piece_size, extent.file_size - offset)

    @cached_property
    def learnt(self) -> dict[int, bytes]:
        """By piece: digests that it came without, and that its holder has had from the origin since."""
        return {}

    def digest(self, piece: int) -> bytes | None:
        place = bisect_right(self.first_pieces, piece) - 1
        start = (piece - self.first_pieces[place]) * DIGEST_BYTES
        return self.extents[place].digests[start : start + DIGEST_BYTES] or self.learnt.get(piece)

    def matches(self, piece: int, data: bytes | bytearray | memoryview) -> bool:
        return hashlib.sha256(data).digest() == self.digest(piece)

    def trust(self, piece: int, data: bytes) -> None:
        """Take a piece that has come from the origin as right, unless its digest is known."""
        if self.is_unhashed and self.digest(piece) is None:
            self.learnt[piece] = hashlib.sha256(data).digest()

    @cached_property
    def is_unhashed(self) -> bool:
        return any(extent.unhashed for extent in self.extents)

    def without_digests(self) -> "Chunk":
        """The same chunk, in little memory."""
        extents = (replace(each, digests=b"", unhashed=each.pieces) for each in self.extents)
        return replace(self, extents=tuple(extents))


def default_chunk_s(duration: float) -> float:
    return min(duration / limits.CHUNKS_PER_TITLE, limits.CHUNK_S)


def viewing_rate(title: Title, duration: float) -> float:
    """The most bytes a second that one viewing takes: the top rendition, and any separate sound."""
    if not title.renditions or title.duration is None:
        return title.size / duration
    tops = (
        max((each.rate for each in title.renditions if each.audio == audio), default=0.0)
        for audio in (False, True)
    )
    return sum(tops) * title.duration / duration


def ranked(title: Title) -> list[int]:
    """The places of its renditions: video from the lowest rate up, and then audio as it is listed."""
    rates = [math.inf if each.audio else each.rate for each in title.renditions]
    return sorted(range(len(rates)), key=rates.__getitem__)


def least_rate(titles: Iterable[Title]) -> float:
    """The fewest bytes a second with which any of them can be watched; 0 if none plays."""
    lowest = (
        min((each.rate for each in title.renditions if not each.audio), default=title.size / title.duration)
        for title in titles
        if title.duration and title.has_media
    )
    return min(lowest, default=0.0)


class Chunking:
    """A title cut into chunks. All who cut it with the same settings get the same ones.

    A stretch with a file that has not been measured is no chunk yet. A title that is stored whole goes
    without such a file.
    """

    def __init__(self, title: Title, by_rendition: bool, chunk_s: float | None = None) -> None:
        self.title = title
        self.is_whole = not (by_rendition and title.renditions)
        self.chunks: list[Chunk] = []
        self._starts: dict[int, list[tuple[int, int]]] = {}  # by file: where each chunk begins in it
        media = {place: file for place, file in enumerate(title.files) if file.role == "media" and file.size}
        inits = (init for rendition in title.renditions for init in rendition.inits if init.file in media)
        self.inits = tuple((media[init.file].path, init.start, init.stop) for init in inits)
        self._media_bytes = sum(file.size for file in media.values() if file.is_measured)
        self._unmeasured: dict[int, list[int]] = {}  # by file: all those of its stretch
        if not self.is_whole:
            self._add_renditions(chunk_s)
        elif measured := {place: file for place, file in media.items() if file.is_measured}:
            self._add_whole(measured)
        for starts in self._starts.values():
            starts.sort()

    def _add_renditions(self, chunk_s: float | None) -> None:
        files, measured = self.title.files, []
        for number, rendition in enumerate(self.title.renditions):
            for segments in _groups(rendition.segments, chunk_s):
                if guessed := [each.duration for each in segments if not files[each.file].is_measured]:
                    places = [each.file for each in segments]
                    self._unmeasured.update(dict.fromkeys(places, places))
                    self._media_bytes += round(rendition.rate * sum(guessed))
                else:
                    measured.append((number, segments))
        for number, segments in measured:
            self._add_segments(number, segments)

    def _add_whole(self, media: dict[int, File]) -> None:
        title = self.title
        longest_s = max((one.duration for each in title.renditions for one in each.segments), default=None)
        if longest_s is None and title.is_package and title.duration:
            longest_s = title.duration * max(sizes := [file.size for file in media.values()]) / sum(sizes)
        self._starts = {place: [(0, 0)] for place in media}
        extents = tuple(map(Extent.of, media.values()))
        self.chunks.append(Chunk(extents, duration=title.duration, segment_s=_if_short(longest_s)))

    def _add_segments(self, rendition: int, segments: Sequence[Segment]) -> None:
        spans: list[tuple[int, int, int]] = []
        for segment in segments:
            if spans and spans[-1][0] == segment.file and spans[-1][2] == segment.start:
                spans[-1] = (segment.file, spans[-1][1], segment.stop)
            else:
                spans.append((segment.file, segment.start, segment.stop))
        for file, start, _ in spans:
            self._starts.setdefault(file, []).append((start, len(self.chunks)))
        extents = tuple(Extent.of(self.title.files[file], start, stop) for file, start, stop in spans)
        self.chunks.append(
            Chunk(
                extents,
                sum(stop - start for _, start, stop in spans) / self._media_bytes,
                rendition,
                self.title.renditions[rendition].audio,
                segments[0].at_s,
                sum(segment.duration for segment in segments) or None,
                _if_short(max(segment.duration for segment in segments)),
            )
        )

    def chunk_at(self, file: int, offset: int) -> Chunk | None:
        """The chunk of the segment that a request from this offset is for."""
        starts = self._starts.get(file)
        if starts is None:
            return None
        return self.chunks[starts[max(0, bisect_right(starts, (offset, len(self.chunks))) - 1)][1]]

    def chunk_for(self, file: int, start: int, stop: int) -> Chunk | None:
        """The chunk that holds a request's first byte. If one box has to answer alone, `stop` is its end."""
        chunk, whole = self.chunk_at(file, start), self.title.files[file]
        if chunk is None or chunk.find(whole.path, start, stop or start + 1) is not None:
            return chunk
        if stop >= whole.size and file in self._unbroken:
            return self._unbroken[file]
        return None if chunk.find(whole.path, start, start + 1) is None else chunk

    @cached_property
    def _unbroken(self) -> dict[int, Chunk]:
        """By file: all of it in one chunk, beside the chunks that a playlist's byte ranges cut it into.

        Players of on-demand DASH read such a file to its end in one request.
        """
        unbroken = {}
        for place, starts in self._starts.items():
            file, cut = self.title.files[place], [self.chunks[number] for _, number in starts]
            if cut[0].find(file.path, 0, file.size) is None:
                seconds = sum(chunk.duration or 0.0 for chunk in {id(each): each for each in cut}.values())
                share = min(1.0, file.size / self._media_bytes)
                unbroken[place] = replace(
                    cut[0], extents=(Extent.of(file),), share=share, duration=seconds or None, segment_s=None
                )
        return unbroken

    @cached_property
    def by_id(self) -> dict[bytes, Chunk]:
        """Every chunk that a box may have of the title. Of equal ones, the first."""
        return {chunk.id: chunk for chunk in reversed([*self.chunks, *self._unbroken.values()])}

    @cached_property
    def _places(self) -> dict[str, int]:
        return {file.path: place for place, file in enumerate(self.title.files)}

    def files_beside(self, file: int) -> list[int]:
        """The file, and those that share a chunk with it."""
        if file in self._unmeasured:
            return self._unmeasured[file]
        chunks = (self.chunks[number] for _, number in self._starts.get(file, ()))
        return sorted({file, *(self._places[extent.path] for chunk in chunks for extent in chunk.extents)})


def _if_short(segment_s: float | None) -> float | None:
    return segment_s if segment_s and segment_s <= limits.MOVABLE_FILE_S else None


def _groups(segments: Sequence[Segment], chunk_s: float | None) -> Iterator[list[Segment]]:
    """Runs of at least one segment, each as long as fits in a chunk."""
    if segments:
        most_s = CHUNK_SLACK * (chunk_s or default_chunk_s(segments[-1].at_s + segments[-1].duration))
        group: list[Segment] = []
        for segment in segments:
            if group and segment.at_s + segment.duration - group[0].at_s > most_s:
                yield group
                group = []
            if segment.stop > segment.start:
                group.append(segment)
        if group:
            yield group
