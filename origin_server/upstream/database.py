"""The SQLite file that holds what has been learnt of an upstream, so that it outlasts a restart."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

import msgspec

from boxfleet_wire.errors import InputError
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import explain
from boxfleet_wire.util.logs import Log

_VERSION: Final = 2
_SCHEMA: Final = """
pragma journal_mode = wal;
pragma synchronous = normal;
create table if not exists files (path text primary key, record blob);
create table if not exists digests (version text, piece int, digest blob, primary key (version, piece))
    without rowid;

create table if not exists titles (path text primary key, listed blob);
create table if not exists details (path text primary key, encoded blob);
create table if not exists members (path text primary key, title text, role text) without rowid;
create index if not exists members_by_title on members (title);
create table if not exists series (prefix text, suffix text, title text, role text, names text);
create index if not exists series_by_prefix on series (prefix, title);
create index if not exists series_by_title on series (title);

create table if not exists refs (path text primary key, reference blob, playlist text, named real)
    without rowid;
create index if not exists refs_by_playlist on refs (playlist, named);
create table if not exists ref_pages (
    mark text, first text, last text, playlist text, named real, page blob, primary key (mark, first, last)
);
create index if not exists ref_pages_by_playlist on ref_pages (playlist, named);
"""

log = Log("origin")


class Database:
    def __init__(self, folder: Path | None, upstream: str) -> None:
        """Without a folder it is a temporary file. Each upstream has its own."""
        name = f"upstream-{hashlib.sha256(upstream.encode()).hexdigest()[:16]}.sqlite"
        path = folder / name if folder else None
        try:
            try:
                self._open(path)
            except sqlite3.DatabaseError as error:
                if path is None or isinstance(error, sqlite3.OperationalError):
                    raise
                self._connection.close()
                aside = path.replace(path.with_suffix(".damaged"))
                log.warning("what was learnt of the upstream is damaged; starting without it", kept_as=aside)
                self._open(path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot keep the origin's state in {folder}: {explain(error)}") from None
        self.execute, self.executemany = self._connection.execute, self._connection.executemany

    def _open(self, path: Path | None) -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))  # it holds the titles' keys
        self._connection = sqlite3.connect(path or "")
        (version,) = self._connection.execute("pragma user_version").fetchone()
        if version > _VERSION:
            raise InputError(f"{path} has format version {version}; this boxfleet reads {_VERSION}")
        self._connection.executescript(_SCHEMA)
        if version == 1:
            _expire_playlists(self._connection)
        self._connection.execute(f"pragma user_version = {_VERSION}")

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """All that is done meanwhile is saved together, or else not at all."""
        try:
            with self._connection:
                yield
        except sqlite3.Error as error:
            raise Unavailable(503, f"the origin cannot save its state: {error}") from None


def _expire_playlists(connection: sqlite3.Connection) -> None:
    """Version 1 dropped their queries and redirects. Each is fetched again when it is next needed."""
    query = "select path, record from members join files using (path) where role = 'playlist'"
    with connection:
        for path, record in connection.execute(query).fetchall():
            expired = msgspec.msgpack.encode(msgspec.msgpack.decode(record) | {"facts": {}, "checked": 0.0})
            connection.execute("update files set record = ? where path = ?", (expired, path))
