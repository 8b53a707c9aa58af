"""Making a title's renditions of its tracks."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import count

from boxfleet_wire.catalogue.compact import TitleFiles
from boxfleet_wire.catalogue.files import Role
from boxfleet_wire.catalogue.playlists.model import Entry, Kind, Track
from boxfleet_wire.catalogue.rates import mean_rate
from boxfleet_wire.catalogue.titles import Rendition, Segment, WholeFiles


class Cutter:
    """Shares a title's media out among its tracks, so that no byte is in two renditions."""

    def __init__(self, files: TitleFiles, assumed_rates: Mapping[Kind, float]) -> None:
        """The rates are for a track that declares none, and has not been measured."""
        self._files, self._assumed_rates = files, assumed_rates
        self._is_taken = bytearray(len(files.paths))  # by place: whether an earlier track has any of the file
        self._taken_parts: dict[int, list[tuple[int, int]]] = {}  # of those that were not taken whole

    def renditions(self, tracks: list[Track]) -> list[Rendition]:
        """The track that cuts a file most finely gets it."""
        renditions = []
        for track in sorted(tracks, key=lambda track: -len(track.urls)):
            if segments := self._take_whole_files(track) or self._take_segments(track):
                inits = tuple(self._segments(track.inits))
                renditions.append(Rendition(self._rate(track), segments, track.kind == "audio", inits))
        return sorted(renditions, key=lambda rendition: (rendition.audio, rendition.rate))

    def _take_whole_files(self, track: Track) -> WholeFiles | None:
        """If the track plays some of the title's files in turn, as most do."""
        files, length = self._files, len(track.urls)
        if track.ranges or not length or track.urls[0] not in files.roles:
            return None
        first = files.paths.index(track.urls[0])
        run = slice(first, first + length)
        if files.paths[run] != track.urls or self._roles[run].count("media") < length:
            return None
        if 1 in self._is_taken[run] or not all(file.size for file in files.measured_among(track.urls)):
            return None
        self._is_taken[run] = b"\1" * length
        return WholeFiles.of(first, track.durations)

    def _take_segments(self, track: Track) -> tuple[Segment, ...]:
        segments = tuple(filter(self._is_free, self._segments(track.entries)))
        covered: dict[int, tuple[int, int]] = {}
        for segment in segments:
            start, stop = covered.get(segment.file, (segment.start, segment.stop))
            covered[segment.file] = min(start, segment.start), max(stop, segment.stop)
        for place, span in covered.items():
            self._is_taken[place] = True
            self._taken_parts.setdefault(place, []).append(span)
        return segments

    def _is_free(self, segment: Segment) -> bool:
        if (parts := self._taken_parts.get(segment.file)) is not None:
            return not any(start < segment.stop and segment.start < stop for start, stop in parts)
        return self._roles[segment.file] == "media" and not self._is_taken[segment.file]

    @cached_property
    def _roles(self) -> list[Role]:
        return list(self._files.roles.values())

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self._files.paths, count()))

    def _segments(self, entries: list[Entry]) -> Iterable[Segment]:
        """Those that the title owns, each once."""
        segments: dict[tuple[int, int], Segment] = {}
        at_s = 0.0
        for entry in entries:
            if (place := self._places.get(entry.url)) is not None:
                start, stop = self._span(entry)
                if start < stop:
                    segments.setdefault((place, start), Segment(place, start, stop, at_s, entry.duration))
            at_s = round(at_s + entry.duration, 6)
        return segments.values()

    def _span(self, entry: Entry) -> tuple[int, int]:
        size = self._files.size_of(entry.url)
        return min(entry.start, size), size if entry.stop is None else min(entry.stop, size)

    def _rate(self, track: Track) -> float:
        """Measured if it can be, since what playlists declare is a peak, and may include other tracks."""
        measured = self._files.measured
        declared = track.rate or self._assumed_rates[track.kind]
        if measured.keys().isdisjoint(track.urls):
            return declared
        known = [index for index, url in enumerate(track.urls) if url in measured]
        if track.ranges:
            size = sum(stop - start for start, stop in (self._span(track.entries[index]) for index in known))
        else:
            size = sum(file.size for file in self._files.measured_among(track.urls))
        seconds = sum(track.durations[index] for index in known)
        return mean_rate(size, seconds, len(known) == len(track.urls) - track.urls.count("")) or declared
