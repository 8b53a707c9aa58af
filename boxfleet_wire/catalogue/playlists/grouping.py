"""Making titles of a flat set of files. A title is one file, or what its playlists name."""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Final

from msgspec.structs import replace

from boxfleet_wire.catalogue.compact import compacted
from boxfleet_wire.catalogue.files import File, Role, Variables
from boxfleet_wire.catalogue.playlists.formats import read_playlist
from boxfleet_wire.catalogue.playlists.model import Entry, Playlist, Track
from boxfleet_wire.catalogue.playlists.packages import Package, Warn, find_packages, resolve
from boxfleet_wire.catalogue.playlists.roles import looks_like_segment, role_alone
from boxfleet_wire.catalogue.playlists.urls import LeavesFolder, parameters_of, path_of
from boxfleet_wire.catalogue.rates import mean_rate
from boxfleet_wire.catalogue.titles import ROOT, Rendition, Segment, Title

ASSUMED_RATE: Final = 1e6  # bytes a second, for a video whose duration cannot be read

_ROLES: Final[tuple[Role, ...]] = ("extra", "init", "media", "key", "playlist")  # the later use holds


def group(
    files: Iterable[File],
    playlists: Mapping[str, Playlist],
    duration_of: Callable[[File], float | None],
    warn: Warn,
    taken: Container[str] = (),
) -> list[Title]:
    """Titles in the order of their paths. Each file is in one, except empty ones that no playlist names.

    `playlists` are those of the files that are playlists, read. `duration_of` is asked about single files.
    Files that are `taken` belong to titles that are not made here.
    """
    by_path = {file.path: replace(file, variables=()) if file.variables else file for file in files}
    playlists = dict(playlists)
    for path, variables in _handed_down(playlists).items():
        data = playlists[path].text.encode(errors="surrogateescape")
        playlists[path] = read_playlist(data, path, variables) or playlists[path]
        taken_up = tuple(pair for pair in playlists[path].variables if pair in variables)
        by_path[path] = replace(by_path[path], variables=taken_up)
    for path, playlist in playlists.items():
        if playlist.fault is not None:
            warn(path, f"{playlist.fault}; its title is served whole")
    packages = find_packages({path: resolve(each, path, by_path, warn) for path, each in playlists.items()})
    _adopt_strays(packages, by_path)
    roles, owners = _share_out(packages)
    for path, file in by_path.items():
        role = roles.get(path) or role_alone(path, file.size)
        by_path[path] = file if file.role == role else replace(file, role=role)
    crowds = Counter(package.folder for package in packages if package.plays)
    titles = []
    for package in packages:
        alone = package.plays and crowds[package.folder] == 1
        named = dict.fromkeys(path for path, _ in package.named())
        own = [by_path[path] for path in named if owners[path] is package and path not in taken]
        path = (package.folder or ROOT) if alone else package.front
        titles.append(_title(path, package, own, by_path))
    for path, file in by_path.items():
        if path in owners:
            continue
        if file.size or file.role == "extra":
            titles.append(Title(path, (file,), duration_of(file) if file.role == "media" else None))
        else:
            warn(path, "left out: it is empty")
    return sorted(titles, key=lambda title: title.path)


def _handed_down(playlists: Mapping[str, Playlist]) -> dict[str, Variables]:
    """The variables for each playlist that takes any, from the first master playlist that offers it."""
    takers = {path for path, playlist in playlists.items() if playlist.takes_variables}
    given: dict[str, Variables] = {}
    for path, playlist in playlists.items() if takers else ():
        for variant in playlist.variants:
            with suppress(LeavesFolder):
                if taker := path_of(variant.url, path, takers):
                    given.setdefault(taker, playlist.variables + parameters_of(variant.url))
    return given


def _folders_above(path: str) -> Iterator[str]:
    while path:
        yield (path := posixpath.dirname(path))


def _adopt_strays(packages: list[Package], files: Iterable[str]) -> None:
    """A package that was not understood takes the segments below its folder that no playlist names."""
    if unsure := {package.folder: package for package in reversed(packages) if not package.understood}:
        named = {path for package in packages for path, _ in package.named()}
        for path in sorted(filter(looks_like_segment, set(files) - named)):
            if package := next(filter(None, map(unsure.get, _folders_above(path))), None):
                package.strays.append(path)


def _share_out(packages: list[Package]) -> tuple[dict[str, Role], dict[str, Package]]:
    """A file that several packages name goes to the nearest one above it, and else to the largest."""
    roles: dict[str, Role] = {}
    owners: dict[str, Package] = {}
    claims: dict[str, tuple[bool, bool, bool, int, int]] = {}
    for package in packages:
        named, folder = list(package.named()), package.folder
        front, understood, plays = package.front, package.understood, package.plays
        for path, role in named:
            roles[path] = max(role, roles.get(path, role), key=_ROLES.index)
            depth = len(folder) if not folder or path.startswith(f"{folder}/") else -1
            claim = (path == front, understood, plays, depth, len(named))
            if path not in claims or claim > claims[path]:
                claims[path], owners[path] = claim, package
    return roles, owners


def _title(path: str, package: Package, own: list[File], files: Mapping[str, File]) -> Title:
    tracks = [track for track in package.tracks if track.kind != "extra"]
    lengths = [sum(entry.duration for entry in track.entries) for track in tracks]
    duration = max([*lengths, *(playlist.seconds for playlist in package.playlists.values())])
    if not 1e-3 < duration < 1e9:
        duration = max(1e-3, sum(file.size for file in own) / ASSUMED_RATE)
    borrowed = frozenset(path for path, _ in package.named()).difference(file.path for file in own)
    renditions = _renditions(tracks, own, files) if package.understood else ()
    return compacted(Title(path, tuple(own), duration if package.plays else None, renditions, borrowed))


def _span(entry: Entry, file: File) -> tuple[int, int]:
    return min(entry.start, file.size), file.size if entry.stop is None else min(entry.stop, file.size)


def _renditions(tracks: list[Track], own: list[File], files: Mapping[str, File]) -> tuple[Rendition, ...]:
    """No byte is in two of them. The track that cuts a file most finely gets it."""
    places = {file.path: place for place, file in enumerate(own)}
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by file: what earlier tracks cover
    renditions = []
    for track in sorted(tracks, key=lambda track: -len(track.entries)):
        segments = [
            segment
            for segment in _segments(track.entries, own, places)
            if own[segment.file].role == "media"
            and not any(start < segment.stop and segment.start < stop for start, stop in taken[segment.file])
        ]
        covered: dict[int, tuple[int, int]] = {}
        for segment in segments:
            start, stop = covered.get(segment.file, (segment.start, segment.stop))
            covered[segment.file] = min(start, segment.start), max(stop, segment.stop)
        for place, span in covered.items():
            taken[place].append(span)
        if segments:
            inits = tuple(_segments(track.inits, own, places))
            renditions.append(Rendition(_rate(track, files), tuple(segments), track.kind == "audio", inits))
    return tuple(sorted(renditions, key=lambda rendition: (rendition.audio, rendition.rate)))


def _segments(entries: list[Entry], own: list[File], places: Mapping[str, int]) -> Iterable[Segment]:
    """Those that the title owns, each once."""
    segments: dict[tuple[int, int], Segment] = {}
    at_s = 0.0
    for entry in entries:
        if (place := places.get(entry.url)) is not None:
            start, stop = _span(entry, own[place])
            if start < stop:
                segments.setdefault((place, start), Segment(place, start, stop, at_s, entry.duration))
        at_s = round(at_s + entry.duration, 6)
    return segments.values()


def _rate(track: Track, files: Mapping[str, File]) -> float:
    """Measured, since what playlists declare is a peak, and may include other tracks."""
    entries = [entry for entry in track.entries if entry.url and files[entry.url].is_measured]
    size = sum(stop - start for start, stop in (_span(entry, files[entry.url]) for entry in entries))
    seconds = sum(entry.duration for entry in entries)
    is_all = len(entries) == sum(bool(entry.url) for entry in track.entries)
    return mean_rate(size, seconds, is_all) or track.rate or ASSUMED_RATE
