"""What has been learnt of an upstream, in SQLite, so that it outlasts a restart."""

import hashlib
import os
import sqlite3
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Final
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import DIGEST_BYTES, File, Role, Variables
from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import explain
from boxfleet_wire.util.logs import Log
from origin_server.upstream.facts import Facts

_VERSION: Final = 2
_RECENT_FILES: Final = 10_000  # among which witnesses are chosen
_SCHEMA: Final = """
pragma journal_mode = wal;
pragma synchronous = normal;
create table if not exists files (path text primary key, record blob);
create table if not exists digests (version text, piece int, digest blob, primary key (version, piece))
    without rowid;
create table if not exists titles (path text primary key, listed blob);
create table if not exists members (path text primary key, title text, role text) without rowid;
create index if not exists members_by_title on members (title);
create table if not exists refs (path text primary key, reference blob, playlist text, named real)
    without rowid;
create index if not exists refs_by_playlist on refs (playlist, named);
"""

log = Log("origin")


class FileRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    file: File
    facts: Facts
    checked: float  # Unix time
    content: bytes | None = None  # of a playlist, key or init segment
    twins: tuple[Facts, ...] = ()  # what other servers say of the same bytes
    missing_since: float = 0.0  # Unix time, if it has vanished along with many others

    def is_known_by(self, facts: Facts) -> bool:
        return any(map(facts.agrees_with, (self.facts, *self.twins)))

    def range_of(self, first: int, stop: int) -> dict[str, str]:
        """The header that asks for these pieces."""
        step = self.file.piece_size
        return {"Range": f"bytes={first * step}-{min(self.file.size, stop * step) - 1}"}


class Reference(msgspec.Struct, frozen=True, array_like=True):
    """What a path stands for that was made up for a playlist's URL; see naming.py."""

    target: str  # that URL from the upstream's own on, with its query
    playlist: str
    variables: Variables  # that the playlist hands down


class Records:
    def __init__(self, folder: Path | None, upstream: str) -> None:
        """Without a folder they are kept in a temporary file. Each upstream has its own."""
        name = f"upstream-{hashlib.sha256(upstream.encode()).hexdigest()[:16]}.sqlite"
        path = folder / name if folder else None
        try:
            try:
                self._open(path)
            except sqlite3.DatabaseError as error:
                if path is None or isinstance(error, sqlite3.OperationalError):
                    raise
                self._db.close()
                aside = path.replace(path.with_suffix(".damaged"))
                log.warning("what was learnt of the upstream is damaged; starting without it", kept_as=aside)
                self._open(path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot keep the origin's state in {folder}: {explain(error)}") from None

    def _open(self, path: Path | None) -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))  # it holds the titles' keys
        self._db = sqlite3.connect(path or "")
        (version,) = self._db.execute("pragma user_version").fetchone()
        if version > _VERSION:
            raise InputError(f"{path} has format version {version}; this boxfleet reads {_VERSION}")
        self._db.executescript(_SCHEMA)
        if version == 1:
            self._expire_playlists()
        self._db.execute(f"pragma user_version = {_VERSION}")

    def _expire_playlists(self) -> None:
        """Version 1 dropped their queries and redirects. Each is fetched again when it is next needed."""
        for (path,) in self._db.execute("select path from members where role = 'playlist'").fetchall():
            if record := self.file(path):
                self.set_file(path, replace(record, facts=Facts(), checked=0.0))

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            raise Unavailable(503, f"the origin cannot save its state: {error}") from None

    def file(self, path: str) -> FileRecord | None:
        row = self._db.execute("select record from files where path = ?", (path,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=FileRecord) if row else None

    def current(self, file: File) -> FileRecord | None:
        """The file's record, unless that version has been replaced or removed."""
        record = self.file(file.path)
        return record if record and record.file.id == file.id else None

    def set_file(self, path: str, record: FileRecord | None) -> None:
        with self._writing():
            if (old := self.file(path)) and (record is None or record.file.version != old.file.version):
                self._db.execute("delete from digests where version = ?", (old.file.version,))
            if record is None:
                self._db.execute("delete from files where path = ?", (path,))
            else:
                self._db.execute("replace into files values (?, ?)", (path, msgspec.msgpack.encode(record)))

    def digests(self, version: str, first: int, most: int) -> bytes:
        """Those that are known in a row from `first`."""
        query = "select piece, digest from digests where version = ? and piece between ? and ? order by piece"
        found = bytearray()
        for piece, digest in self._db.execute(query, (version, first, first + most - 1)):
            if piece != first + len(found) // DIGEST_BYTES:
                break
            found += digest
        return bytes(found)

    def all_digests(self, version: str) -> dict[int, bytes]:
        return dict(self._db.execute("select piece, digest from digests where version = ?", (version,)))

    def add_digests(self, version: str, digests: Iterable[tuple[int, bytes]]) -> None:
        with self._writing():
            rows = ((version, piece, digest) for piece, digest in digests)
            self._db.executemany("replace into digests values (?, ?, ?)", rows)

    def reference(self, path: str) -> Reference | None:
        row = self._db.execute("select reference from refs where path = ?", (path,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=Reference) if row else None

    def target(self, path: str) -> str:
        """What to ask the upstream for."""
        return reference.target if (reference := self.reference(path)) else quote(path)

    def set_references(self, playlist: str, references: Mapping[str, Reference]) -> None:
        """Those that it no longer names are kept for as long as a viewing may go on."""
        now = time.time()
        rows = ((path, msgspec.msgpack.encode(each), playlist, now) for path, each in references.items())
        with self._writing():
            self._db.execute(
                "delete from refs where playlist = ? and named < ?", (playlist, now - limits.RESUME_S)
            )
            self._db.executemany("replace into refs values (?, ?, ?, ?)", rows)

    def witnesses(self, path: str, title: str) -> dict[str, str]:
        """Other files that were looked at of late, each with its title. As many titles as can be have one."""
        query = "select path, title from files join members using (path) order by files.rowid desc limit ?"
        taken, ranked = Counter[str](), []
        for other, its in self._db.execute(query, (_RECENT_FILES,)):
            if other != path:
                ranked.append(((its == title, taken[its]), other, its))
                taken[its] += 1
        ranked.sort(key=lambda row: row[0])
        return {other: its for _, other, its in ranked[: limits.WITNESSES]}

    def titles(self) -> Iterator[Listed]:
        for (listed,) in self._db.execute("select listed from titles order by rowid"):
            yield msgspec.msgpack.decode(listed, type=Listed)

    def owner(self, path: str) -> tuple[str, Role] | None:
        """The title that a file belongs to, and what the file is for."""
        row = self._db.execute("select title, role from members where path = ?", (path,)).fetchone()
        return (row[0], row[1]) if row else None

    def known_members(self, title: str) -> list[str]:
        query = "select path from members join files using (path) where title = ?"
        return [path for (path,) in self._db.execute(query, (title,))]

    def set_title(self, listed: Listed, files: Iterable[File]) -> None:
        """One that is gone has no files."""
        with self._writing():
            self._db.execute("delete from members where title = ?", (listed.path,))
            rows = ((file.path, listed.path, file.role) for file in files)
            self._db.executemany("replace into members values (?, ?, ?)", rows)
            if listed.is_gone:
                self._db.execute("delete from titles where path = ?", (listed.path,))
            else:
                query = "insert into titles values (?, ?) on conflict do update set listed = excluded.listed"
                self._db.execute(query, (listed.path, msgspec.msgpack.encode(listed)))
