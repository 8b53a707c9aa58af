"""What has been learnt of an upstream's files: the version of each, and the digests of its pieces."""

from collections.abc import Iterable

import msgspec

from boxfleet_wire.catalogue.files import DIGEST_BYTES, File
from origin_server.upstream.database import Database
from origin_server.upstream.facts import Facts
from origin_server.upstream.references import References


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


class Records:
    def __init__(self, database: Database) -> None:
        self._db, self.references = database, References(database)

    def file(self, path: str) -> FileRecord | None:
        row = self._db.execute("select record from files where path = ?", (path,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=FileRecord) if row else None

    def current(self, file: File) -> FileRecord | None:
        """The file's record, unless that version has been replaced or removed."""
        record = self.file(file.path)
        return record if record and record.file.id == file.id else None

    def set_file(self, path: str, record: FileRecord | None) -> None:
        with self._db.writing():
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
        with self._db.writing():
            rows = ((version, piece, digest) for piece, digest in digests)
            self._db.executemany("replace into digests values (?, ?, ?)", rows)
