"""Hashing a media folder into titles, and keeping those up to date.

The watcher says which files have changed. Those are hashed, and the clusters that they are in are grouped
again, one at a time. What there is of every file is kept in temporary files, and not in memory.
"""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import DIGEST_BYTES, File, piece_size_for
from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.catalogue.playlists.formats import OPENING_BYTES, holds_playlist
from boxfleet_wire.catalogue.playlists.packages import Warn, no_warnings
from boxfleet_wire.catalogue.playlists.roles import may_be_playlist, plays
from boxfleet_wire.catalogue.playlists.urls import folder_of
from boxfleet_wire.catalogue.titles import Title
from origin_server.clusters import Cluster, may_adopt
from origin_server.duration import duration_of
from origin_server.hashed_files import HashedFiles
from origin_server.recall import Recall
from origin_server.scan import DiskFile, state_of, unreadable
from origin_server.title_roll import TitleRoll
from origin_server.watcher import FolderWatcher

_RESTS_PER_LOOK: Final = 10  # so that watching a large folder takes a small share of a core
# In one refresh. While a film is copied, thousands of its segments may be there before their playlist, and
# to ask ffprobe about each would hold up everything for minutes.
_LOOSE_SEGMENTS_TIMED: Final = 20


class Indexer:
    """Hashes only what is new or changed, starting from the folder's catalogue if it has one."""

    def __init__(self, root: Path, warn: Warn, hashed: Callable[[int], None] = lambda length: None) -> None:
        self._root, self._warn, self._hashed = root, warn, hashed
        self.watcher = FolderWatcher(root, self._leave_out, self._say)
        self.files, self.titles = HashedFiles(), TitleRoll()
        self._is_first = True
        self._adopters: set[str] = set()  # the fronts of the titles that may adopt loose segments
        self._timings_left = math.inf
        self._said: set[tuple[str, str]] = set()

    @property
    def rest_s(self) -> float:
        """How long to wait for the next refresh."""
        return max(limits.CATALOGUE_POLL_S, _RESTS_PER_LOOK * self.watcher.routine_s)

    def refresh(self) -> list[Listed]:
        """The entries that have changed. Later than at the start, a file must first sit still."""
        self._take_changes()
        self.files.begin_grouping(_LOOSE_SEGMENTS_TIMED)
        while seeds := self.files.next_ungrouped():
            self._regroup(Cluster(self.files, seeds, self._adopters_of))
        self._is_first, self._timings_left = False, _LOOSE_SEGMENTS_TIMED
        return self.titles.publish()

    def _take_changes(self) -> None:
        changes = self.watcher.changes(at_once=self._is_first)
        recall = self._recall() if self._is_first else None
        for path, found in changes:
            if found is None:
                self.files.remove(path)
            elif (known := self.files.version_of(path)) is None or known[0] != found.state:
                self._index(found, recall.of(found) if recall else None)

    def _recall(self) -> Recall | None:
        return Recall(self._root)

    def _index(self, found: DiskFile, recalled: tuple[File, float | None] | None) -> None:
        """After a failure, it is tried again at the next refresh."""
        try:
            playlist = self._playlist_in(found.path) if may_be_playlist(found.path) else None
            file, seconds = recalled or (self._hash(found), None)
            if file is not None:
                self.files.put(file, found.state, playlist, seconds)
                return
            self._leave_out(found.path, "it changed while it was read")
        except (OSError, ValueError) as error:
            self._leave_out(found.path, unreadable(error))
        self.files.remove(found.path)
        self.watcher.suspect(found.path)

    def _playlist_in(self, path: str) -> bytes | None:
        with open(self._root / path, "rb") as file:
            opening = file.read(OPENING_BYTES)
            return opening + file.read(limits.DOCUMENT_BYTES) if holds_playlist(opening, path) else None

    def _hash(self, found: DiskFile) -> File | None:
        piece_size, digests = piece_size_for(found.size), bytearray()
        with open(f"{self._root}/{found.path}", "rb") as file:
            for _ in range(0, found.size, piece_size):
                piece = file.read(piece_size)
                self._hashed(len(piece))
                digests += hashlib.sha256(piece).digest()
            if state_of(os.fstat(file.fileno())) != found.state:
                return None
        return File(found.path, found.size, piece_size, bytes(digests), stamp=found.stamp)

    def _regroup(self, cluster: Cluster) -> None:
        for path, cause in cluster.warnings:
            self._say(path, cause)
        self.titles.withdraw(cluster.paths)
        self._adopters -= cluster.paths
        self._adopters.update(title.front_path for title in cluster.titles if may_adopt(title))
        postponed = set()
        for title in cluster.titles:
            if title.path not in cluster.untimed or not plays(title.path):
                self.titles.put(title)
            elif seconds := self.files.seconds(title.path):
                self.titles.put(replace(title, duration=seconds))
            elif title.path in cluster.loose and self._timings_left <= 0:
                postponed.add(title.path)
            else:
                self._timings_left -= title.path in cluster.loose
                self.titles.put(replace(title, duration=self._time(title.singles[0])))
        self.files.set_grouped(cluster.paths, cluster.ties, cluster.loose, postponed)

    def _time(self, file: File) -> float | None:
        seconds = duration_of(f"{self._root}/{file.path}", file.size)
        self.files.set_seconds(file.path, seconds)
        return seconds

    def _adopters_of(self, path: str) -> Iterator[str]:
        return (front for front in self._adopters if path.startswith(folder_of(front)))

    def _say(self, path: str, cause: str) -> None:
        if (path, cause) not in self._said:
            self._said.add((path, cause))
            self._warn(path, cause)

    def _leave_out(self, path: str, cause: str) -> None:
        self._say(path, f"left out: {cause}")


class _Surveyor(Indexer):
    """It reads only playlists, and what tells how long a single file plays if it is to `measure` that."""

    def __init__(self, root: Path, measure: bool) -> None:
        super().__init__(root, no_warnings)
        self._measure = measure

    def _recall(self) -> None:
        return None

    def _hash(self, found: DiskFile) -> File:
        pieces = -(-found.size // limits.PIECE_BYTES)
        return File(found.path, found.size, limits.PIECE_BYTES, bytes(pieces * DIGEST_BYTES))

    def _time(self, file: File) -> float | None:
        return super()._time(file) if self._measure else None


def survey(root: Path, measure: bool = False) -> list[Title]:
    """A folder's titles with blank digests, and unless `measure`d without single files' durations."""
    surveyor = _Surveyor(root, measure)
    surveyor.refresh()
    return list(surveyor.titles)
