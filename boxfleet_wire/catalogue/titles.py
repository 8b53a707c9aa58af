"""A title's details: its files, and the renditions that its playlists make of them."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, count, repeat
from typing import Annotated, Final

import msgspec
from msgspec import Meta

from boxfleet_wire.catalogue.files import ID_BYTES, Duration, File, Seconds, Size, content_id, is_safe_path
from boxfleet_wire.catalogue.series import Series

ROOT: Final = "."  # the path of a package that is the media folder itself

_SECONDS: Final = struct.Struct("<d")
_SEGMENT: Final = struct.Struct("<IQQdd")


class Segment(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The bytes that a player fetches in one request."""

    file: Size  # its place in the title's files
    start: Size
    stop: Size
    at_s: Seconds = 0.0  # from the title's start
    duration: Seconds = 0.0


def packed(segments: Iterable[Segment]) -> bytes:
    return b"".join(_SEGMENT.pack(*msgspec.structs.astuple(each)) for each in segments)


def start_times(durations: Iterable[float], first_s: float = 0.0) -> Iterator[float]:
    """Chunks are cut by these times, so their rounding must never change."""
    return accumulate(durations, lambda at_s, duration: round(at_s + duration, 6), initial=first_s)


class WholeFiles(msgspec.Struct, frozen=True):
    """The segments of a rendition that plays each file of one series in turn, from the title's start."""

    first: Size  # as in the series
    durations: bytes  # in seconds, each a little-endian double

    @classmethod
    def of(cls, first: int, durations: Sequence[float]) -> "WholeFiles":
        return cls(first, struct.pack(f"<{len(durations)}d", *durations))

    def __len__(self) -> int:
        return len(self.durations) // _SECONDS.size

    def seconds(self, first: int = 0, stop: int | None = None) -> Sequence[float]:
        length = (len(self) if stop is None else stop) - first
        return struct.unpack_from(f"<{length}d", self.durations, first * _SECONDS.size)


class Rendition(msgspec.Struct, frozen=True, omit_defaults=True):
    rate: Annotated[float, Meta(gt=0)]  # bytes a second, on average
    # In play order, without those that another title owns: spelt out, `packed`, or as whole files.
    # `Title.segments` reads all three.
    segments: tuple[Segment, ...] | bytes | WholeFiles
    audio: bool = False  # sound alone, which a player fetches beside a picture
    inits: tuple[Segment, ...] = ()


class Files:
    """All the files of a title, by their places. The singles have the places that no series takes."""

    def __init__(self, singles: Sequence[File], series: Sequence[Series]) -> None:
        self._singles, self._series = singles, series
        self._firsts = [each.first for each in series]
        self._taken = [0, *accumulate(map(len, series))]  # by the series before each

    def __len__(self) -> int:
        return len(self._singles) + self._taken[-1]

    def __getitem__(self, place: int) -> File:
        if (series := self.series_at(place)) is not None:
            return series.file(place - series.first)
        return self._singles[place - self._taken[bisect_left(self._firsts, place)]]

    def __iter__(self) -> Iterator[File]:
        """This makes every file, which takes tens of milliseconds for a film."""
        return map(self.__getitem__, range(len(self)))

    def paths(self) -> Iterator[str]:
        for _, each in self.in_order():
            yield from [each.path] if isinstance(each, File) else each.paths()

    def series_at(self, place: int) -> Series | None:
        if number := bisect_right(self._firsts, place):
            series = self._series[number - 1]
            return series if place < series.first + len(series) else None
        return None

    def in_order(self) -> Iterator[tuple[int, File | Series]]:
        """The singles and the series, each with its first place."""
        place = 0
        while place < len(self):
            series = self.series_at(place)
            yield place, series or self[place]
            place += len(series) if series else 1


class Title(msgspec.Struct, frozen=True, dict=True, omit_defaults=True):
    """One file, or a package: playlists and what they name. The first file is what a player opens.

    A film has thousands of files, so most are kept in `series`. compact.py makes those.
    """

    path: str
    singles: Annotated[tuple[File, ...], Meta(min_length=1)] = msgspec.field(name="files")
    duration: Duration | None = None  # seconds; None if it does not play
    renditions: tuple[Rendition, ...] = ()  # none for one file, or if the playlists were not understood
    borrowed: frozenset[str] = frozenset()  # the paths that its playlists name and other titles own
    series: tuple[Series, ...] = ()

    def __post_init__(self) -> None:
        if self.path != ROOT and not is_safe_path(self.path):
            raise ValueError(f"the path {self.path!r} leads out of the media folder")
        end = 1
        for series in self.series:
            if not end <= series.first <= len(self.files) - len(series):
                raise ValueError(f"{self.path!r} has a series in the place of other files")
            end = series.first + len(series)
        for number, rendition in enumerate(self.renditions):
            if not (self._has_sound_segments(number) and all(map(self._holds, rendition.inits))):
                raise ValueError(f"{self.path!r} has a segment outside its files")

    def _has_sound_segments(self, rendition: int) -> bool:
        listed = self.renditions[rendition].segments
        if not isinstance(listed, WholeFiles):
            is_cut_short = isinstance(listed, bytes) and len(listed) % _SEGMENT.size
            return not is_cut_short and all(map(self._holds, self.segments(rendition)))
        series = self.files.series_at(listed.first)
        if series is None or (series.first, len(series), series.role) != (listed.first, len(listed), "media"):
            return False
        return min(seconds := listed.seconds()) >= 0 and sum(seconds) < 1e12

    def _holds(self, segment: Segment) -> bool:
        if segment.file >= len(self.files) or not (0 <= segment.at_s < 1e12 and 0 <= segment.duration < 1e12):
            return False
        return segment.start <= segment.stop <= self.files[segment.file].size

    @cached_property
    def files(self) -> Files:
        return Files(self.singles, self.series)

    def segments(self, rendition: int, first: int = 0, stop: int | None = None) -> Sequence[Segment]:
        """Those of the rendition at this place, from one index up to another."""
        listed = self.renditions[rendition].segments
        if isinstance(listed, tuple):
            return listed[first:stop]
        if isinstance(listed, bytes):
            rows = listed[first * _SEGMENT.size : None if stop is None else stop * _SEGMENT.size]
            return [Segment(*row) for row in _SEGMENT.iter_unpack(rows)]
        series, durations = self.files.series_at(listed.first), listed.seconds(first, stop)
        assert series is not None
        times = start_times(durations, round(sum(listed.seconds(0, first)), 6))
        sizes = series.file_sizes(first, first + len(durations))
        return list(map(Segment, count(listed.first + first), repeat(0), sizes, times, durations))

    def seconds_of(self, rendition: int) -> float:
        listed = self.renditions[rendition].segments
        if isinstance(listed, WholeFiles):
            return sum(listed.seconds())
        return sum(segment.duration for segment in self.segments(rendition))

    def is_measured(self, rendition: int) -> bool:
        """Whether the sizes of its segments are known. Of an upstream's, they are not."""
        listed = self.renditions[rendition].segments
        if isinstance(listed, WholeFiles) and (series := self.files.series_at(listed.first)):
            return series.is_measured
        return all(self.files[each.file].is_measured for each in self.segments(rendition, 0, 1))

    @cached_property
    def id(self) -> bytes:
        if not self.is_package:
            return self.singles[0].id
        ids = []
        for _, each in self.files.in_order():
            if isinstance(each, File):
                ids.append(each.id)
            else:
                ids += [each.ids[at : at + ID_BYTES] for at in range(0, len(each.ids), ID_BYTES)]
        return content_id(ids)

    @cached_property
    def size(self) -> int:
        """Segments that have not been measured are taken to have their rendition's rate."""
        renditions = enumerate(self.renditions)
        guessed = sum(each.rate * self.seconds_of(at) for at, each in renditions if not self.is_measured(at))
        return (
            sum(file.size for file in self.singles) + sum(each.size for each in self.series) + round(guessed)
        )

    @property
    def front_path(self) -> str:
        return self.singles[0].path

    @property
    def is_package(self) -> bool:
        return self.singles[0].role == "playlist"

    @cached_property
    def has_media(self) -> bool:
        """Whether boxes store any of it."""
        if any(each.role == "media" and (each.size or not each.is_measured) for each in self.series):
            return True
        return any(file.role == "media" and file.size for file in self.singles)
