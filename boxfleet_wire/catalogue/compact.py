"""Between a title with every file spelt out, and the compact form that the catalogue and the tracker keep."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, count, groupby, repeat
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File, Role
from boxfleet_wire.catalogue.rates import mean_rate
from boxfleet_wire.catalogue.series import LARGEST_FILE, Series, SeriesRole
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title, WholeFiles, packed, start_times

_LEAST_EXTRAS: Final = 8  # in a row, such as a subtitle's segments, that are worth a series
_UNMEASURED_SIZE: Final = File.unmeasured("-").size


class TitleFiles:
    """The files of a title that is being made. Those that are not `measured` are known only by name."""

    def __init__(self, roles: dict[str, Role], measured: Mapping[str, File]) -> None:
        """`roles` has them in order. `measured` may hold other titles' files too."""
        self.roles, self.measured, self.paths = roles, measured, list(roles)

    def measured_among(self, paths: Iterable[str]) -> Iterator[File]:
        return filter(None, map(self.measured.get, paths))

    def size_of(self, path: str) -> int:
        return self.measured[path].size if path in self.measured else _UNMEASURED_SIZE

    def file(self, path: str) -> File:
        file, role = self.measured.get(path), self.roles[path]
        if file is None:
            return File.unmeasured(path, role)
        return file if file.role == role else replace(file, role=role)


def compacted(title: Title) -> Title:
    """With its segment files in series. It has the same files at the same places, and so the same chunks."""
    is_spelt_out = not title.series and all(isinstance(each.segments, tuple) for each in title.renditions)
    roles = {file.path: file.role for file in title.singles}
    if not (title.is_package and is_spelt_out and len(roles) == len(title.singles)):
        return title
    files = TitleFiles(roles, {file.path: file for file in title.singles if file.is_measured})
    return compact_title(title.path, files, title.duration, title.renditions, title.borrowed)


def compact_title(
    path: str,
    files: TitleFiles,
    duration: float | None,
    renditions: Sequence[Rendition],
    borrowed: frozenset[str],
) -> Title:
    """The renditions' segments are spelt out, or are any whole files in a row."""
    singles, series, first = list[File](), dict[int, Series](), 0
    for kind, run in groupby(_kinds(files, renditions)):
        paths = files.paths[first : first + len(list(run))]
        role = files.roles[paths[0]]
        if kind is not None and (role == "media" or (role == "extra" and len(paths) >= _LEAST_EXTRAS)):
            series[first] = _series(first, paths, role, files)
        else:
            singles += map(files.file, paths)
        first += len(paths)
    compact = tuple(replace(each, segments=_compact_segments(each, files, series)) for each in renditions)
    return Title(path, tuple(singles), duration, compact, borrowed, tuple(series.values()))


def _series(first: int, paths: Sequence[str], role: SeriesRole, files: TitleFiles) -> Series:
    if paths[0] in files.measured:
        return Series.of(first, list(map(files.file, paths)))
    return Series.unmeasured(first, paths, role)


def _kinds(files: TitleFiles, renditions: Sequence[Rendition]) -> list[object]:
    """For each file, something that all in one series must share; None for a file that can be in none."""
    kinds: list[object] = list(files.roles.values())
    in_ranges = {init.file for rendition in renditions for init in rendition.inits}
    for number, rendition in reversed(list(enumerate(renditions))):
        if isinstance(listed := rendition.segments, WholeFiles):
            kinds[listed.first : listed.first + len(listed)] = [number] * len(listed)
            continue
        for segment in _spelt_out(rendition, files):
            kinds[segment.file] = number
            if (segment.start, segment.stop) != (0, files.size_of(files.paths[segment.file])):
                in_ranges.add(segment.file)
    for place in compress(count(), map(files.measured.__contains__, files.paths)):
        fits = _fits_series(files.measured[files.paths[place]])
        kinds[place] = (kinds[place], "measured") if fits else None
    for place in in_ranges:
        kinds[place] = None
    return kinds


def _fits_series(file: File) -> bool:
    is_plain = not file.version and file.growth == "none" and not file.variables
    return is_plain and file.size <= LARGEST_FILE and "\n" not in file.path and "," not in file.stamp


def _spelt_out(rendition: Rendition, files: TitleFiles) -> Sequence[Segment]:
    listed = rendition.segments
    assert not isinstance(listed, bytes)
    if isinstance(listed, tuple):
        return listed
    durations, sizes = listed.seconds(), map(files.size_of, files.paths[listed.first :])
    return list(map(Segment, count(listed.first), repeat(0), sizes, start_times(durations), durations))


def _compact_segments(
    rendition: Rendition, files: TitleFiles, series: Mapping[int, Series]
) -> WholeFiles | bytes:
    listed = rendition.segments
    if isinstance(listed, WholeFiles) and len(series.get(listed.first, ())) == len(listed):
        return listed
    segments = _spelt_out(rendition, files)
    its = series.get(segments[0].file) if segments else None
    if its is not None and its.role == "media" and len(its) == len(segments):
        durations = [each.duration for each in segments]
        in_turn = zip(range(its.first, its.first + len(its)), start_times(durations), strict=False)
        if [(each.file, each.at_s) for each in segments] == list(in_turn):
            return WholeFiles.of(its.first, durations)
    return packed(segments)


def spelt_out(title: Title) -> Title:
    """As version 2 of the catalogue has it, provided that it has its digests."""
    renditions = (
        replace(each, segments=tuple(title.segments(at))) for at, each in enumerate(title.renditions)
    )
    return replace(title, singles=tuple(title.files), renditions=tuple(renditions), series=())


def outline(title: Title) -> tuple[Title, dict[str, bytes]]:
    """The title without its longer series' digests, and the annexes that hold those, by their ids."""
    series, annexes = [], {}
    for each in title.series:
        if len(each.digests) > limits.INLINE_DIGESTS_BYTES:
            each, data = each.without_digests()
            annexes[each.annex or ""] = data
        series.append(each)
    return replace(title, series=tuple(series)) if annexes else title, annexes


def with_digests(title: Title, annexes: Mapping[str, bytes]) -> Title:
    """The reverse of `outline`. Raises ValueError for an annex that is damaged."""
    series = (each if each.annex is None else each.with_digests(annexes[each.annex]) for each in title.series)
    return replace(title, series=tuple(series))


def with_measures(title: Title, measured: Mapping[str, File]) -> Title:
    """With files that have been measured since. Until then, each was one whole segment."""
    title = spelt_out(title)
    files = tuple(measured.get(file.path, file) for file in title.singles)

    def resize(segment: Segment) -> Segment:
        file = files[segment.file]
        return segment if file is title.singles[segment.file] else replace(segment, stop=file.size)

    def resized(segments: Sequence[Segment]) -> tuple[Segment, ...]:
        return tuple(each for each in map(resize, segments) if each.stop)

    def remade(number: int, rendition: Rendition) -> Rendition:
        segments = resized(title.segments(number))
        known = [each for each in segments if files[each.file].is_measured]
        seconds = sum(each.duration for each in known)
        size = sum(each.stop - each.start for each in known)
        rate = mean_rate(size, seconds, len(known) == len(segments))
        return Rendition(rate or rendition.rate, segments, rendition.audio, resized(rendition.inits))

    return replace(
        title, singles=files, renditions=tuple(remade(*each) for each in enumerate(title.renditions))
    )
