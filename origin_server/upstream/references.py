"""The URLs behind the paths that naming.py makes up.

The paths of one playlist mostly have the same mark, so they are kept in pages under that mark. A path whose
mark is its own has a row to itself.
"""

import time
from collections.abc import Iterator
from itertools import groupby
from typing import Final
from urllib.parse import quote

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Variables
from origin_server.upstream.database import Database

MARK_CHARS: Final = 12
URL_MARKS: Final = "%/:?@!$&'()*+,;=[]"  # that stay as they are when a URL is percent-encoded

_PAGE_PATHS: Final = 128


class Reference(msgspec.Struct, frozen=True, array_like=True):
    """What a path stands for."""

    target: str  # a playlist's URL from the upstream's own on, with its query
    playlist: str
    variables: Variables  # that the playlist hands down


class _ReferencePage(msgspec.Struct, array_like=True):
    targets: dict[str, str]  # by path
    variables: Variables


def _mark_of(path: str) -> str:
    return path.rpartition("~")[2][:MARK_CHARS]


def _in_pages(paths: list[str]) -> Iterator[list[str]]:
    for _, run in groupby(sorted(paths), _mark_of):
        marked = list(run)
        yield from (marked[at : at + _PAGE_PATHS] for at in range(0, len(marked), _PAGE_PATHS))


class References:
    def __init__(self, database: Database) -> None:
        self._db = database

    def get(self, path: str) -> Reference | None:
        """The one that a playlist gave last."""
        if "~" not in path:
            return None
        row = self._db.execute("select reference, named from refs where path = ?", (path,)).fetchone()
        query = """select playlist, page from ref_pages
            where mark = ? and ? between first and last and named > ? order by named desc"""
        for playlist, encoded in self._db.execute(query, (_mark_of(path), path, row[1] if row else 0)):
            page = msgspec.msgpack.decode(encoded, type=_ReferencePage)
            if path in page.targets:
                return Reference(quote(page.targets[path], URL_MARKS), playlist, page.variables)
        return msgspec.msgpack.decode(row[0], type=Reference) if row else None

    def target(self, path: str) -> str:
        """What to ask the upstream for."""
        return reference.target if (reference := self.get(path)) else quote(path)

    def put(self, playlist: str, targets: dict[str, str], variables: Variables) -> None:
        """Those that the playlist no longer names are kept for as long as a viewing may go on."""
        now, encode, rows, pages = time.time(), msgspec.msgpack.encode, [], []
        for paths in _in_pages(list(targets)):
            first, last = paths[0], paths[-1]
            if first == last:
                reference = Reference(quote(targets[first], URL_MARKS), playlist, variables)
                rows.append((first, encode(reference), playlist, now))
            else:
                page = _ReferencePage({path: targets[path] for path in paths}, variables)
                pages.append((_mark_of(first), first, last, playlist, now, encode(page)))
        with self._db.writing():
            for table in ("refs", "ref_pages"):
                query = f"delete from {table} where playlist = ? and named < ?"
                self._db.execute(query, (playlist, now - limits.RESUME_S))
            self._db.executemany("replace into refs values (?, ?, ?, ?)", rows)
            self._db.executemany("replace into ref_pages values (?, ?, ?, ?, ?, ?)", pages)
