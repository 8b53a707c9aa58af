"""Following playlists to the files that they name, and finding which of them make one title."""

import posixpath
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import Final

from boxfleet_wire.catalogue.files import Role
from boxfleet_wire.catalogue.playlists.model import Kind, Playlist, Track, Variant, line_of
from boxfleet_wire.catalogue.playlists.resolving import PathFinder
from boxfleet_wire.catalogue.playlists.roles import role_by_name, unusualness

Warn = Callable[[str, str], None]  # hears of a path, and of what is wrong there

ROLES: Final[tuple[Role, ...]] = ("extra", "init", "media", "key", "playlist")  # of two, the later one holds
_KINDS: Final[tuple[Kind, ...]] = ("video", "audio", "extra")  # likewise


def no_warnings(path: str, cause: str) -> None:
    pass


def resolve(playlist: Playlist, path: str, files: Container[str], warn: Warn) -> Playlist:
    """With paths in place of URLs. A segment that is no file keeps its place in time, with an empty path."""
    finder = PathFinder(path, files)
    find = finder.find
    resolved = replace(
        playlist,
        tracks=list(map(finder.find_track, playlist.tracks)),
        variants=[each._replace(url=found) for each in playlist.variants if (found := find(each.url))],
        keys=list(filter(None, map(find, playlist.keys))),
        others=list(filter(None, map(find, playlist.others))),
    )
    for fault, urls in finder.faults.items() if playlist.fault is None else ():
        more = f" (and {len(urls) - 1:,} more like it)" * (len(urls) > 1)
        warn(path, f"line {line_of(playlist.text, urls[0])}: {urls[0][:200]!r} {fault}{more}")
    resolved.others += filter(None, (find(track.spare) for track in playlist.tracks))  # which may be missing
    return resolved


@dataclass
class Package:
    """Playlists that offer one video, with what they name. Some of that may belong to another package."""

    playlists: dict[str, Playlist] = field(default_factory=dict)  # by path; a player opens the first
    tracks: list[Track] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)  # what a playlist that was not understood may mean

    @property
    def front(self) -> str:
        return next(iter(self.playlists))

    @property
    def folder(self) -> str:
        return posixpath.dirname(self.front)

    @property
    def is_dash(self) -> bool:
        return self.playlists[self.front].is_dash

    @property
    def understood(self) -> bool:
        return all(playlist.fault is None for playlist in self.playlists.values())

    @property
    def plays(self) -> bool:
        return not self.understood or any(track.kind != "extra" for track in self.tracks)

    def named(self) -> Iterator[tuple[Sequence[str], Role]]:
        """Its files in runs, each with what it is used for. One file may come several times."""
        for path, playlist in self.playlists.items():
            yield [path], "playlist"
            yield playlist.keys, "key"
            for other in playlist.others:
                yield [other], "extra" if playlist.fault is None else role_by_name(other)
        for track in self.tracks:
            extra = track.kind == "extra"
            yield [init.url for init in track.inits if init.url], "extra" if extra else "init"
            yield list(filter(None, track.urls)), "extra" if extra else "media"
        yield self.strays, "media"

    def roles(self) -> dict[str, Role]:
        """Its files, each once, in the order in which they are named."""
        runs = list(self.named())
        roles = dict(chain.from_iterable(zip(paths, repeat(role)) for paths, role in runs))
        if len(roles) < sum(len(paths) for paths, _ in runs):
            for paths, role in sorted(runs, key=lambda run: ROLES.index(run[1])):
                roles.update(zip(paths, repeat(role)))
        return roles

    def pictures(self) -> list[frozenset[str]]:
        """The files of each video track, or of each sound track if there is no video."""
        tracks = [track for track in self.tracks if track.kind == "video"] or self.tracks
        files = (frozenset(track.urls) - {""} for track in tracks)
        return list(filter(None, files))


def _children(playlist: Playlist, playlists: Container[str]) -> list[Variant]:
    unsure = [Variant(path, "video") for path in playlist.others]
    return [variant for variant in playlist.variants + unsure if variant.url in playlists]


def follow(top: str, playlists: Mapping[str, Playlist]) -> Package:
    offers, waiting = {top: Variant(top, "video")}, [top]
    for path in waiting:
        for child in _children(playlists[path], playlists):
            if child.url not in offers:
                waiting.append(child.url)
            earlier = offers.get(child.url, child)
            offers[child.url] = earlier._replace(kind=max(earlier.kind, child.kind, key=_KINDS.index))
    package = Package({path: playlists[path] for path in offers})
    for path, offer in offers.items():
        for track in playlists[path].tracks:
            first = next(filter(None, track.urls), "")
            by_name: Kind = "extra" if _is_text(first) else "video"
            kind = max(track.kind, offer.kind, by_name, key=_KINDS.index)
            package.tracks.append(replace(track, kind=kind, rate=track.rate or offer.rate))
    return package


def _is_text(path: str) -> bool:
    """Segments of video are sometimes named like pictures, but never like subtitles."""
    return path.lower().endswith((".vtt", ".webvtt"))


def _precedence(path: str, playlist: Playlist) -> tuple[object, ...]:
    """A master playlist is a better front than a playlist of segments, and a usual name than an odd one."""
    is_master = bool(playlist.variants) or playlist.is_dash
    return playlist.fault is not None, not is_master, path.count("/"), unusualness(path), path


def find_packages(playlists: Mapping[str, Playlist]) -> list[Package]:
    """Playlists over the same video are one package if they lie in one folder, or are HLS and DASH."""
    offered = {child.url for playlist in playlists.values() for child in _children(playlist, playlists)}
    packages: list[Package] = []
    reached: set[str] = set()
    by_picture: dict[frozenset[str], list[Package]] = defaultdict(list)
    for top in sorted(playlists, key=lambda path: (path in offered, _precedence(path, playlists[path]))):
        if top in reached:
            continue
        package = follow(top, playlists)
        reached.update(package.playlists)
        pictures = package.pictures() if package.understood else []
        twins = (other for picture in pictures for other in by_picture[picture] if _are_twins(package, other))
        if twin := next(twins, None):
            twin.playlists |= package.playlists
            twin.tracks += package.tracks
        else:
            packages.append(package)
        for picture in pictures:
            by_picture[picture].append(twin or package)
    return packages


def _are_twins(one: Package, other: Package) -> bool:
    return one.folder == other.folder or one.is_dash != other.is_dash
