"""Hashing a media folder into a catalogue, and keeping that up to date."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File, piece_size_for
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.playlists import Playlist, group, read_playlist
from boxfleet_wire.catalogue.playlists.formats import OPENING_BYTES, holds_playlist
from boxfleet_wire.catalogue.playlists.packages import Warn, no_warnings, resolve
from boxfleet_wire.catalogue.playlists.roles import looks_like_segment, may_be_playlist
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.catalogue.version1 import TitleV1
from boxfleet_wire.http.network import explain
from origin_server.catalogue_folder import CatalogueFolder
from origin_server.duration import duration_of
from origin_server.scan import DiskFile, scan, stamp_of


def _read_playlist(found: DiskFile) -> Playlist | None:
    """Raises OSError."""
    with open(found.location, "rb") as file:
        opening = file.read(OPENING_BYTES)
        if not holds_playlist(opening, found.path):
            return None
        return read_playlist(opening + file.read(limits.DOCUMENT_BYTES), found.path)


def _titles(
    files: Iterable[File],
    playlists: Mapping[str, Playlist],
    duration: Callable[[File], float | None],
    warn: Warn,
) -> list[Title]:
    """Without the playlists that are refused. Their segments are not worth asking ffprobe about."""
    by_path, kept, orphans = {file.path: file for file in files}, {}, set[str]()
    for path, playlist in playlists.items():
        if cause := playlist.refusal:
            warn(path, f"left out: {cause}")
            orphans.update(filter(looks_like_segment, resolve(playlist, path, by_path, no_warnings).urls()))
            del by_path[path]
        else:
            kept[path] = playlist
    return group(by_path.values(), kept, lambda file: None if file.path in orphans else duration(file), warn)


def survey(root: Path, measure: bool = False) -> list[Title]:
    """A folder's titles without their digests, and unless `measure`d without single files' durations."""
    found = scan(root)
    files = (File(path, each.size, limits.PIECE_BYTES, version=each.stamp) for path, each in found.items())
    playlists = {}
    for path in filter(may_be_playlist, found):
        with suppress(OSError):
            if playlist := _read_playlist(found[path]):
                playlists[path] = playlist

    def duration(file: File) -> float | None:
        return duration_of(found[file.path].location, file.size) if measure else None

    return _titles(files, playlists, duration, no_warnings)


class Indexer:
    """Hashes only what is new or changed, starting from the folder's catalogue if it has one."""

    def __init__(self, root: Path, warn: Warn, hashed: Callable[[int], None] = lambda length: None) -> None:
        self._root, self._warn, self._hashed = root, warn, hashed
        self.catalogue = Catalogue()
        self.indexed: dict[str, tuple[DiskFile, File]] = {}  # by path
        self._seen: dict[str, DiskFile] | None = None
        self._playlists: dict[DiskFile, Playlist] = {}
        self._durations: dict[bytes, float | None] = {}  # by file id
        self._said: set[tuple[str, str]] = set()

    def refresh(self) -> bool:
        """Whether the catalogue changed. Later than at the start, a file must first sit still."""
        unreadable: list[str] = []

        def note_unreadable(path: str, cause: str) -> None:
            unreadable.append(path)
            self._say(path, cause)

        found, seen = scan(self._root, self._leave_out, note_unreadable), self._seen
        known = self._recall(found) if seen is None else self.indexed
        found |= self._kept_despite(unreadable)
        indexed = {}
        for path, each in found.items():
            record = known.get(path)
            if seen is None or (seen.get(path) == each and (record is None or record[0] != each)):
                record = self._index(each, record[1] if record and record[0] == each else None)
            if record is not None:
                indexed[path] = record
        self._seen = found
        if seen is not None and indexed == self.indexed:
            return False
        titles = self._group(indexed)
        changed = seen is None or titles != list(self.catalogue)
        self.catalogue, self.indexed = Catalogue(titles), indexed
        return changed

    def _kept_despite(self, unreadable: list[str]) -> dict[str, DiskFile]:
        """A file or folder that cannot be read just now has not been deleted, and the boxes keep it."""
        places = tuple(f"{path}/" for path in unreadable)
        indexed = self.indexed.items() if places else ()
        return {path: each for path, (each, _) in indexed if f"{path}/".startswith(places)}

    def _group(self, indexed: dict[str, tuple[DiskFile, File]]) -> list[Title]:
        present = (each for each, _ in indexed.values())
        self._playlists = {each: self._playlists[each] for each in present if each in self._playlists}
        known, self._durations = self._durations, {}

        def duration(file: File) -> float | None:
            seconds = known.get(file.id) or duration_of(indexed[file.path][0].location, file.size)
            return self._durations.setdefault(file.id, seconds) or seconds

        playlists = {each.path: playlist for each, playlist in self._playlists.items()}
        return _titles((file for _, file in indexed.values()), playlists, duration, self._say)

    def _recall(self, found: dict[str, DiskFile]) -> dict[str, tuple[DiskFile, File]]:
        """The files that are still as the folder's catalogue has them."""
        files: list[File] = []
        for title in CatalogueFolder(self._root).titles():
            if isinstance(title, TitleV1):  # its durations were wrong for fragmented MP4
                files += _restamped(title, found)
            else:
                files += title.files
                self._durations[title.id] = title.duration
        pairs = ((found[file.path], file) for file in files if file.path in found)
        return {each.path: (each, file) for each, file in pairs if file.stamp == each.stamp}

    def _say(self, path: str, cause: str) -> None:
        if (path, cause) not in self._said:
            self._said.add((path, cause))
            self._warn(path, cause)

    def _leave_out(self, path: str, cause: str) -> None:
        self._say(path, f"left out: {cause}")

    def _index(self, found: DiskFile, hashed: File | None) -> tuple[DiskFile, File] | None:
        """After a failure, it is tried again at the next refresh."""
        try:
            if may_be_playlist(found.path) and (playlist := _read_playlist(found)):
                self._playlists[found] = playlist
            if file := hashed or self._hash(found):
                return found, file
            self._leave_out(found.path, "it changed while it was read")
        except (OSError, ValueError) as error:
            self._leave_out(found.path, f"it cannot be read ({explain(error)})")
        return None

    def _hash(self, found: DiskFile) -> File | None:
        piece_size, digests = piece_size_for(found.size), bytearray()
        with open(found.location, "rb") as file:
            for _ in range(0, found.size, piece_size):
                piece = file.read(piece_size)
                self._hashed(len(piece))
                digests += hashlib.sha256(piece).digest()
            if not found.matches(os.fstat(file.fileno())):
                return None
        return File(found.path, found.size, piece_size, bytes(digests), stamp=found.stamp)


def _restamped(title: TitleV1, found: dict[str, DiskFile]) -> Iterable[File]:
    """Version 1 has one stamp for all of a title's files."""
    files = title.split()
    if all(file.path in found for file in files):
        named = [(name, found[file.path]) for (name, _), file in zip(title.files, files, strict=True)]
        if stamp_of(named) == title.stamp:
            return (replace(file, stamp=found[file.path].stamp) for file in files)
    return ()
