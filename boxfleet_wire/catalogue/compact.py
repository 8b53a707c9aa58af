"""Between a title with every file spelt out, and the compact form that the catalogue and the tracker keep."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.rates import mean_rate
from boxfleet_wire.catalogue.series import LARGEST_FILE, Series
from boxfleet_wire.catalogue.titles import Rendition, Segment, Title, WholeFiles, packed, start_times

_LEAST_EXTRAS: Final = 8  # in a row, such as a subtitle's segments, that are worth a series


def compacted(title: Title) -> Title:
    """With its segment files in series. It has the same files at the same places, and so the same chunks."""
    is_spelt_out = not title.series and all(isinstance(each.segments, tuple) for each in title.renditions)
    if not (title.is_package and is_spelt_out):
        return title
    singles, series = list[File](), dict[int, Series]()
    for first, files, may_be_series in _runs(title):
        if may_be_series and (files[0].role == "media" or len(files) >= _LEAST_EXTRAS):
            series[first] = Series.of(first, files)
        else:
            singles += files
    renditions = tuple(
        replace(each, segments=_compact_segments(title.segments(number), series))
        for number, each in enumerate(title.renditions)
    )
    return replace(title, singles=tuple(singles), renditions=renditions, series=tuple(series.values()))


def _runs(title: Title) -> Iterator[tuple[int, list[File], bool]]:
    """Its files in runs of one kind, each with its first place and whether it may be a series."""
    files, played_in, in_ranges = title.singles, dict[int, int](), set[int]()
    for number, rendition in enumerate(title.renditions):
        in_ranges.update(init.file for init in rendition.inits)
        for segment in title.segments(number):
            played_in.setdefault(segment.file, number)
            if (segment.start, segment.stop) != (0, files[segment.file].size):
                in_ranges.add(segment.file)

    def kind(place: int) -> tuple[str, int | None, bool] | None:
        file = files[place]
        is_plain = not (file.version and file.is_measured) and file.growth == "none" and not file.variables
        fits = file.size <= LARGEST_FILE and "\n" not in file.path and "," not in file.stamp
        if file.role not in ("media", "extra") or place in in_ranges or not (is_plain and fits):
            return None
        return file.role, played_in.get(place), file.is_measured

    for its_kind, run in groupby(range(len(files)), kind):
        places = list(run)
        yield places[0], [files[place] for place in places], its_kind is not None


def _compact_segments(segments: Sequence[Segment], series: Mapping[int, Series]) -> WholeFiles | bytes:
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
