"""Grouping a part of a media folder, so that its titles come out as they would from all of it.

A *cluster* is some files with all the others that can have a bearing on their titles: what their playlists
name, and the playlists that name them. Most clusters are one title.
"""

import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from boxfleet_wire.catalogue.files import File, is_safe_path
from boxfleet_wire.catalogue.playlists import Playlist, group, read_playlist
from boxfleet_wire.catalogue.playlists.packages import no_warnings, resolve
from boxfleet_wire.catalogue.playlists.roles import looks_like_segment
from boxfleet_wire.catalogue.playlists.urls import LeavesFolder, path_of
from boxfleet_wire.catalogue.titles import Title
from origin_server.hashed_files import HashedFiles
from origin_server.scan import is_utf8


def may_adopt(title: Title) -> bool:
    """Whether it may be a package that was not understood, which takes the loose segments below it."""
    return title.is_package and title.duration is not None and not title.renditions


class _Asked(list[str]):
    """An empty folder that notes which files it is asked for."""

    def __contains__(self, path: object) -> bool:
        self.append(str(path))
        return False


def _possible_paths(playlist: Playlist, path: str) -> set[str]:
    """Every path that one of its URLs would name if there were such a file."""
    asked = _Asked()
    for url in filter(None, playlist.urls()):
        with suppress(LeavesFolder):
            path_of(url, path, asked)
    return {each for each in asked if is_utf8(each) and is_safe_path(each)}


class Cluster:
    """It also takes in what its files were tied to before they changed."""

    def __init__(
        self, hashed: HashedFiles, seeds: Iterable[str], adopters_of: Callable[[str], Iterable[str]]
    ) -> None:
        """`adopters_of` gives the fronts of the titles so far that may adopt a segment at some path."""
        self._hashed, self._adopters_of = hashed, adopters_of
        self._files: dict[str, File] = {}
        self._contents: dict[str, bytes] = {}
        self._playlists: dict[str, Playlist] = {}
        self.paths: set[str] = set()  # with those of files that are gone, or only named
        self.ties: dict[str, set[str]] = {}  # by playlist
        self.titles: list[Title] = []  # single files have no durations yet
        self.untimed: set[str] = set()  # the single files that should get one
        self.loose: set[str] = set()  # the files that look like segments, and are in no rendition
        self.warnings: list[tuple[str, str]] = []
        wanted = set(seeds)
        while wanted:
            self._take_in(wanted)
            self._group()
            wanted = {*self._named_with_variables(), *self._adoptions()} - self.paths
        for title in filter(may_adopt, self.titles):
            self.ties[title.front_path].update(title.files.paths())

    def _take_in(self, paths: set[str]) -> None:
        while paths:
            self.paths |= paths
            files = self._hashed.files(paths)
            self._files |= files
            tied = {*self._hashed.tied_by(paths), *self._hashed.tying(files)}
            for path, content in self._hashed.playlists(files).items():
                if playlist := read_playlist(content, path):
                    self._contents[path], self._playlists[path] = content, playlist
                    self.ties[path] = _possible_paths(playlist, path)
                    tied |= self.ties[path]
            paths = tied - self.paths

    def _group(self) -> None:
        """Without the playlists that are refused. Their segments are not worth asking ffprobe about."""
        files, kept, orphans = dict(self._files), {}, set[str]()
        self.untimed, self.warnings = set(), []
        for path in sorted(self._playlists, key=lambda path: path.split("/")):
            playlist = self._playlists[path]
            if cause := playlist.refusal:
                self._warn(path, f"left out: {cause}")
                orphans.update(filter(looks_like_segment, resolve(playlist, path, files, no_warnings).urls()))
                del files[path]
            else:
                kept[path] = playlist
        self.titles = group(files.values(), kept, lambda file: self.untimed.add(file.path), self._warn)
        self.untimed -= orphans
        in_renditions = (path for title in self.titles if title.renditions for path in title.files.paths())
        self.loose = set(filter(looks_like_segment, files.keys() - in_renditions))

    def _warn(self, path: str, cause: str) -> None:
        self.warnings.append((path, cause))

    def _named_with_variables(self) -> Iterator[str]:
        """Only grouping tells which variables a playlist takes from its master, and so what it names."""
        for file in (file for title in self.titles for file in title.singles if file.variables):
            if playlist := read_playlist(self._contents[file.path], file.path, file.variables):
                self.ties[file.path] |= _possible_paths(playlist, file.path)
                yield from self.ties[file.path]

    def _adoptions(self) -> Iterator[str]:
        """The segments that its titles may adopt, and the titles that may adopt its segments."""
        for title in filter(may_adopt, self.titles):
            yield from filter(
                looks_like_segment, self._hashed.loose_below(posixpath.dirname(title.front_path))
            )
        for path in self.loose:
            yield from self._adopters_of(path)
