"""Making titles of a flat set of files. A title is one file, or what its playlists name."""

import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Final

from msgspec.structs import replace

from boxfleet_wire.catalogue.compact import TitleFiles, compact_title
from boxfleet_wire.catalogue.files import File, Role, Variables
from boxfleet_wire.catalogue.playlists.formats import read_playlist
from boxfleet_wire.catalogue.playlists.model import Kind, Playlist
from boxfleet_wire.catalogue.playlists.packages import ROLES, Package, Warn, find_packages, resolve
from boxfleet_wire.catalogue.playlists.renditions import Cutter
from boxfleet_wire.catalogue.playlists.roles import looks_like_segment, role_alone
from boxfleet_wire.catalogue.playlists.urls import LeavesFolder, parameters_of, path_of
from boxfleet_wire.catalogue.titles import ROOT, Title

ASSUMED_RATE: Final = 1e6  # bytes a second, for a video whose duration cannot be read
# HLS declares no rate for separate sound, so until that is measured it is taken to have 192 kbit/s.
_ASSUMED_RATES: Final[Mapping[Kind, float]] = {"video": ASSUMED_RATE, "audio": 24e3}


def group(
    files: Iterable[File],
    playlists: Mapping[str, Playlist],
    duration_of: Callable[[File], float | None],
    warn: Warn,
) -> list[Title]:
    """Titles in the order of their paths. Each file is in one, except empty ones that no playlist names.

    `playlists` are those of the files that are playlists, read. `duration_of` is asked about single files.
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
    measured = {path: file for path, file in by_path.items() if file.is_measured}
    crowds = Counter(package.folder for package in packages if package.plays)
    titles, owned = [], set[str]()
    for package, (own, borrowed) in zip(packages, _share_out(packages), strict=True):
        alone = package.plays and crowds[package.folder] == 1
        path = (package.folder or ROOT) if alone else package.front
        titles.append(title_of(path, package, own, borrowed, measured))
        owned.update(own)
    for path, file in by_path.items():
        if path in owned:
            continue
        file = replace(file, role=role_alone(path, file.size))
        if file.size or file.role == "extra":
            titles.append(Title(path, (file,), duration_of(file) if file.role == "media" else None))
        else:
            warn(path, "left out: it is empty")
    return sorted(titles, key=lambda title: title.path)


def title_of(
    path: str, package: Package, own: dict[str, Role], borrowed: Iterable[str], measured: Mapping[str, File]
) -> Title:
    """`own` has its files in order. Any file that is not among the `measured` is known only by name."""
    files = TitleFiles(own, measured)
    tracks = [track for track in package.tracks if track.kind != "extra"]
    lengths = [sum(track.durations) for track in tracks]
    duration = max([*lengths, *(playlist.seconds for playlist in package.playlists.values())])
    if not 1e-3 < duration < 1e9:
        duration = max(1e-3, sum(map(files.size_of, own)) / ASSUMED_RATE)
    renditions = Cutter(files, _ASSUMED_RATES).renditions(tracks) if package.understood else []
    return compact_title(path, files, duration if package.plays else None, renditions, frozenset(borrowed))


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
        named = {path for package in packages for paths, _ in package.named() for path in paths}
        for path in sorted(filter(looks_like_segment, set(files) - named)):
            if package := next(filter(None, map(unsure.get, _folders_above(path))), None):
                package.strays.append(path)


def _share_out(packages: list[Package]) -> list[tuple[dict[str, Role], list[str]]]:
    """For each package, the files that it owns with their roles, and those that it borrows."""
    owned = [package.roles() for package in packages]
    borrowed: list[list[str]] = [[] for _ in packages]
    claims = list(map(_claim_of, packages))
    owners: dict[str, int] = {}  # by path, the number of the package
    for number, own in enumerate(owned):
        for path in own.keys() & owners.keys():
            earlier = owners[path]
            is_better = claims[number](path) > claims[earlier](path)
            winner, loser = (number, earlier) if is_better else (earlier, number)
            owned[winner][path] = max(owned[winner][path], owned[loser].pop(path), key=ROLES.index)
            borrowed[loser].append(path)
        owners.update(dict.fromkeys(own, number))
    return list(zip(owned, borrowed, strict=True))


def _claim_of(package: Package) -> Callable[[str], tuple[int, ...]]:
    """A file that several packages name goes to the nearest one above it, and else to the largest."""
    front, folder, understood, plays = package.front, package.folder, package.understood, package.plays
    size = sum(len(paths) for paths, _ in package.named())

    def claim(path: str) -> tuple[int, ...]:
        depth = len(folder) if not folder or path.startswith(f"{folder}/") else -1
        return path == front, understood, plays, depth, size

    return claim
