"""A box's index: a summary of each copy's file, so that a start need not read every header.

The files are the truth. A row counts only while its check matches its own content and its file's size and
time. So the index may lag behind, be damaged or be lost, and all that this costs is reading headers.
"""

import os
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Final, NamedTuple

import msgspec
from xxhash import xxh3_64_digest

from box_agent.copy_files import CopyFolder, key_of
from box_agent.held_copy import CopySummary
from boxfleet_wire import limits
from boxfleet_wire.util.logs import Log

VERSION: Final = 1
INDEX_FILE: Final = "boxfleet-index.sqlite"

_SCHEMA: Final = f"""
    begin;
    create table copies (name text primary key, summary blob not null, "check" blob not null);
    pragma user_version = {VERSION};
    commit;
"""
_SELECT: Final = 'select name, cast(summary as blob), "check" from copies'
_NO_FAULT_OF_THE_FILE: Final = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_READONLY,
)
_decode_summary: Final = msgspec.msgpack.Decoder(CopySummary).decode

log = Log("box")


class FoundFile(NamedTuple):
    name: str
    modified_ns: int
    summary: CopySummary | None  # None if the file is damaged


class _IndexRow(NamedTuple):
    name: str
    summary: bytes
    check: bytes


class CopyIndex:
    """Every method waits for the disk. The database is open only meanwhile, so an idle box holds nothing."""

    def __init__(self, cache_dir: Path, folder: CopyFolder) -> None:
        self._path, self._folder = str(cache_dir / INDEX_FILE), folder

    def scan(self) -> list[FoundFile]:
        """Every file of a copy. Those that the index does not describe are read, and are added to it."""
        names = self._folder.names()
        is_wanted = len(names) >= limits.INDEXED_COPIES
        if not is_wanted:
            self._discard()
        found, stale = self._read(names)
        if stale:
            self._replace(stale, ())
        unknown = list(names.difference(found))
        if len(unknown) > limits.INDEX_BATCH:
            log.info("reading the headers of copies that the index lacks", copies=len(unknown))
        for at in range(0, len(unknown), limits.INDEX_BATCH):
            batch = unknown[at : at + limits.INDEX_BATCH]
            files, rows = self._look_at(batch)
            found.update((file.name, file) for file in files)
            if is_wanted and not self._replace(batch, rows):
                self._folder.changed.update(map(key_of, batch))
        return list(found.values())

    def exists(self) -> bool:
        return os.path.lexists(self._path)

    def update(self, names: list[str]) -> bool:
        """Describe these files as they are now. False if that could not be done."""
        try:
            return self._replace(names, self._look_at(names)[1])
        except OSError:
            return False

    def _look_at(self, names: Iterable[str]) -> tuple[list[FoundFile], list[_IndexRow]]:
        files, rows = [], []
        for name in names:
            try:
                status = os.lstat(self._folder.path_of(name))  # first, so that a later change voids the row
            except FileNotFoundError:
                continue
            copy = self._folder.read(name)
            summary = CopySummary.of(copy) if copy else None
            files.append(FoundFile(name, status.st_mtime_ns, summary))
            if summary is not None:
                encoded = msgspec.msgpack.encode(summary)
                rows.append(_IndexRow(name, encoded, _check(name, status, encoded)))
        return files, rows

    def _read(self, names: Collection[str]) -> tuple[dict[str, FoundFile], list[str]]:
        """The files that the index describes rightly, and the names in it of files that are gone."""
        found, stale = {}, []
        if not self.exists():
            return {}, []
        with suppress(sqlite3.Error), self._opened() as database:
            for name, encoded, check in database.execute(_SELECT):
                if name not in names:
                    stale.append(name)
                elif check == _check(name, status := os.lstat(self._folder.path_of(name)), encoded):
                    found[name] = FoundFile(name, status.st_mtime_ns, _decode_summary(encoded))
            return found, stale
        return {}, []

    def _replace(self, names: Iterable[str], rows: Iterable[_IndexRow]) -> bool:
        """Put `rows` in the place of those that have these names, in one transaction."""
        with suppress(sqlite3.Error), self._opened() as database:
            database.executemany("delete from copies where name = ?", ((name,) for name in names))
            database.executemany("insert into copies values (?, ?, ?)", rows)
            database.commit()
            return True
        return False

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        """An index that turns out damaged, or of another version, is discarded. Raises sqlite3.Error."""
        if os.path.islink(self._path):
            self._discard()
        try:
            with closing(sqlite3.connect(self._path)) as database:
                database.execute("pragma synchronous = off")
                (version,) = database.execute("pragma user_version").fetchone()
                if version == 0:
                    database.executescript(_SCHEMA)
                elif version != VERSION:
                    raise sqlite3.DatabaseError(f"it has format version {version}")
                yield database
        except (sqlite3.Error, UnicodeError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _NO_FAULT_OF_THE_FILE:
                log.warning("the index cannot be used; making it anew from the copies", cause=str(error))
                self._discard()
            raise sqlite3.Error from error

    def _discard(self) -> None:
        for path in self._path, f"{self._path}-journal":
            with suppress(OSError):
                os.unlink(path)


def _check(name: str, status: os.stat_result, summary: bytes | None) -> bytes:
    return xxh3_64_digest(f"{name} {status.st_size} {status.st_mtime_ns} ".encode() + (summary or b""))
