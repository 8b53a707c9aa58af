"""Noticing what changes in a media folder, without looking at every file each time.

A folder's own time shows that files have come or gone. A file that is written to in place leaves no such
sign, so a slow *sweep* goes round all of them.
"""

import json
import os
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Final

from boxfleet_wire.catalogue.playlists.packages import Warn
from origin_server.scan import DiskFile, entries_of, look_at, unreadable, unreadable_root
from origin_server.scratch import ScratchTables

_SWEPT_FILES: Final = 5000  # at each look, so a folder with no more than this is swept whole
_BATCH: Final = 1000  # rows that are in memory at once
_CLOCK_TICK_S: Final = 2.0  # of the coarsest file systems; a second change within it leaves the same time
_SCHEMA: Final = """
create table files (
    folder text, name text,
    inode text,  -- as its folder lists it; null if that no longer does
    state text,  -- at the last look; empty if it was left out
    is_due int,  -- whether it may have changed since it was last reported
    primary key (folder, name)
) without rowid;
create index due on files (folder, name) where is_due;
create table listing (name text, inode text);
"""


@dataclass
class _Directory:
    state: tuple[int, int, int] | None = None  # when it was listed; None if it must be listed again
    children: set[str] = field(default_factory=set)


def _folder_state(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_mtime_ns, status.st_ctime_ns, status.st_ino


class FolderWatcher:
    """A folder is named by its path with a slash at the end, and the media folder itself by nothing."""

    def __init__(self, root: Path, skip: Warn, fail: Warn) -> None:
        """`skip` hears of each path that is left out, and why; `fail` of each that cannot be read."""
        self._root, self._skip, self._fail = root, skip, fail
        self._tables = ScratchTables(_SCHEMA)
        self._folders = {"": _Directory()}  # each comes before those in it
        self._suspects: set[str] = set()
        self._unswept: deque[tuple[str, str]] = deque()  # folders, each with the last name that was swept
        self.routine_s = 0.0  # of CPU that the last look took, without the work that changes caused

    def suspect(self, path: str) -> None:
        """Have a file looked at, and reported, next time. Any thread may call this."""
        self._suspects.add(path)

    def changes(self, at_once: bool) -> Iterator[tuple[str, DiskFile | None]]:
        """The paths that may have changed, with None for a file that is gone.

        Unless `at_once`, a file is given only when two looks in a row have found it the same.
        """
        began = time.thread_time()
        changed = [folder for folder in self._folders if self._has_changed(folder)]
        self.routine_s = time.thread_time() - began
        for folder in changed:
            if self._list(folder):
                self._check_files(folder, "")  # a playlist is often rewritten as files are added beside it
        if not at_once:
            self._sweep()
        while self._suspects:
            folder, slash, name = self._suspects.pop().rpartition("/")
            self._set_due(folder + slash, name)
        return self._due_files(at_once)

    def _has_changed(self, folder: str) -> bool:
        try:
            return _folder_state(os.stat(f"{self._root}/{folder}")) != self._folders[folder].state
        except OSError:
            return True

    def _list(self, top: str) -> bool:
        """Find what has come or gone in a folder, and all that is in new ones. Gives whether it was read."""
        if top not in self._folders or (waiting := self._list_alone(top)) is None:
            return False
        while waiting:
            folder = waiting.pop()
            self._folders[folder] = _Directory()
            waiting += self._list_alone(folder) or ()
        return True

    def _list_alone(self, folder: str) -> list[str] | None:
        """Gives the new folders in it. One that cannot be read just now is taken to be as it was."""
        known = self._folders[folder]
        known.state = None
        try:
            status = os.stat(self._root / folder)
            is_recent = abs(time.time() - status.st_ctime) < _CLOCK_TICK_S
            children = self._read_listing(folder)
        except OSError as error:
            if not folder:
                raise unreadable_root(self._root, error) from None
            self._fail(folder[:-1], unreadable(error))
            return None
        self._compare_listing(folder)
        for child in known.children - children:
            self._forget(child)
        added = sorted(children - known.children)
        known.state, known.children = None if is_recent else _folder_state(status), children
        return added

    def _read_listing(self, folder: str) -> set[str]:
        """Its files go into a table, since there may be a million. Gives its folders."""
        children, entries = set(), entries_of(self._root, folder, self._skip)
        self._tables.run("delete from listing")
        while batch := list(islice(entries, _BATCH)):
            inodes = {}
            for entry in batch:
                if entry.is_dir(follow_symlinks=False):
                    children.add(f"{folder}{entry.name}/")
                else:
                    inodes[entry.name] = str(entry.inode())
            self._tables.run("insert into listing select key, value from json_each(?)", json.dumps(inodes))
        return children

    def _compare_listing(self, folder: str) -> None:
        # With `order by`, SQLite merges two sorted lists, which is faster than to search for each name.
        known, listed = "select name, inode from files where folder = ?1", "select name, inode from listing"
        self._tables.run(
            f"""update files set inode = null, is_due = 1 where folder = ?1
            and name in (select name from ({known} except {listed} order by 1, 2 limit -1))""",
            folder,
        )
        self._tables.run(
            f"""replace into files select ?1, name, inode, null, 1
            from ({listed} except {known} order by 1, 2 limit -1)""",
            folder,
        )

    def _forget(self, top: str) -> None:
        waiting = [top]
        for folder in waiting:
            waiting += self._folders.pop(folder).children
            self._tables.run("update files set inode = null, is_due = 1 where folder = ?", folder)

    def _sweep(self) -> None:
        """It lists folders too, since some file systems keep no times for them."""
        self._unswept = self._unswept or deque((folder, "") for folder in self._folders)
        left = _SWEPT_FILES
        while self._unswept and left > 0:
            folder, after = self._unswept.popleft()
            began = time.thread_time()
            names = self._check_files(folder, after) if after or self._list(folder) else []
            left -= len(names) + 1
            if len(names) == _BATCH:
                self._unswept.appendleft((folder, names[-1]))
            if after or len(names) < _BATCH:  # to list a huge folder is rare, and no cause for a long rest
                self.routine_s += time.thread_time() - began

    def _check_files(self, folder: str, after: str) -> list[str]:
        """Look at a batch of a folder's files, from a name on. Gives their names."""
        rows = self._tables.run(
            "select name, state, is_due from files where folder = ? and name > ? order by name limit ?",
            *(folder, after, _BATCH),
        )
        for name, state, is_due in rows:
            if not (is_due or self._is_still(folder + name, state)):
                self._set_due(folder, name)
        return [name for name, _, _ in rows]

    def _is_still(self, path: str, state: str) -> bool:
        try:
            found = look_at(self._root, path)
        except OSError:
            return False
        return state == (found.state if found else "")

    def _set_due(self, folder: str, name: str) -> None:
        self._tables.run("update files set is_due = 1 where folder = ? and name = ?", folder, name)

    def _due_files(self, at_once: bool) -> Iterator[tuple[str, DiskFile | None]]:
        batch = """select folder, name, inode, state from files indexed by due
            where is_due and (folder, name) > (?, ?) order by folder, name limit ?"""
        note = "update files set state = ?, is_due = ? where folder = ? and name = ?"
        folder = name = ""
        while rows := self._tables.run(batch, folder, name, _BATCH):
            for folder, name, inode, state in rows:
                path = folder + name
                if inode is None:
                    self._tables.run("delete from files where folder = ? and name = ?", folder, name)
                    yield path, None
                    continue
                try:
                    found = look_at(self._root, path, self._skip)
                except OSError as error:  # it has not been deleted, and the boxes keep it
                    self._fail(path, unreadable(error))
                    continue
                is_settled = found is None or at_once or found.state == state
                self._tables.run(note, found.state if found else "", not is_settled, folder, name)
                if is_settled:
                    yield path, found
