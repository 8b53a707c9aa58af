"""The titles that have been found upstream, and which of them has a file.

A title's single files have a row each, and its series have one row for all their names. So a file's title is
found without the title's details, and nothing of them is held in memory.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from os.path import commonprefix
from typing import Final, NamedTuple

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import Role
from boxfleet_wire.catalogue.listing import Listed
from boxfleet_wire.catalogue.series import Series
from boxfleet_wire.catalogue.titles import Title
from origin_server.upstream.database import Database

# All that have one prefix are searched for each path that begins so. Further ones get a row for each file.
_SERIES_PER_PREFIX: Final = 32
_LOOKUPS_AT_ONCE: Final = 100  # before other work has its turn
_RECENT_FILES: Final = 10_000  # among which witnesses are chosen


class Owner(NamedTuple):
    title: str
    role: Role  # what the file is for


def _beginnings(path: str) -> tuple[str, list[str]]:
    """A condition that a series' prefix is a beginning of the path, and its parameters."""
    return f"prefix in ({'?,' * len(path)}?)", [path[:length] for length in range(len(path) + 1)]


class KnownTitles:
    def __init__(self, database: Database) -> None:
        self._db = database

    def __iter__(self) -> Iterator[Listed]:
        for (listed,) in self._db.execute("select listed from titles order by rowid"):
            yield msgspec.msgpack.decode(listed, type=Listed)

    def details(self, title: str) -> bytes | None:
        """As the title's annex has them. Release 0.2 kept none."""
        row = self._db.execute("select encoded from details where path = ?", (title,)).fetchone()
        return row[0] if row else None

    def owner(self, path: str) -> Owner | None:
        if row := self._db.execute("select title, role from members where path = ?", (path,)).fetchone():
            return Owner(*row)
        begins, beginnings = _beginnings(path)
        query = f"select prefix, suffix, title, role, names from series where {begins}"
        for prefix, suffix, title, role, names in self._db.execute(query, beginnings):
            name = path.removeprefix(prefix).removesuffix(suffix)
            if path == prefix + name + suffix and f"\n{name}\n" in names:
                return Owner(title, role)
        return None

    async def other_owners(self, paths: Sequence[str], title: str) -> dict[str, str]:
        """By path, the titles besides this one that have any of these files."""
        owners = {}
        for count, path in enumerate(paths if paths and self._has_neighbours(paths, title) else (), 1):
            if (owner := self.owner(path)) and owner.title != title:
                owners[path] = owner.title
            if count % _LOOKUPS_AT_ONCE == 0:
                await asyncio.sleep(0)
        return owners

    def _has_neighbours(self, paths: Sequence[str], title: str) -> bool:
        """Whether another title has files so like these that it may have some of them."""
        ends = [min(paths), max(paths)]
        begins, beginnings = _beginnings(shared := commonprefix(ends))  # noqa: RUF071
        queries = [
            ("select 1 from members where title != ? and path between ? and ?", ends),
            ("select 1 from series where title != ? and prefix between ? and ?", [shared, ends[1]]),
            (f"select 1 from series where title != ? and {begins}", beginnings),
        ]
        return any(self._db.execute(query, [title, *values]).fetchone() for query, values in queries)

    def is_single(self, path: str) -> bool:
        """Whether the file has a row of its own, as a playlist has and a film's segments have not."""
        return bool(self._db.execute("select 1 from members where path = ?", (path,)).fetchone())

    def witnesses(self, path: str, title: str) -> dict[str, str]:
        """Other files that were looked at of late, each with its title. As many titles as can be have one."""
        query = """select path, title from files left join members using (path)
            order by files.rowid desc limit ?"""
        taken, ranked = Counter[str](), []
        for age, (other, its) in enumerate(self._db.execute(query, (_RECENT_FILES,)).fetchall()):
            if its is None and age < _LOOKUPS_AT_ONCE and (owner := self.owner(other)):
                its = owner.title
            if its is not None and other != path:
                ranked.append(((its == title, taken[its]), other, its))
                taken[its] += 1
        ranked.sort(key=lambda row: row[0])
        return {other: its for _, other, its in ranked[: limits.WITNESSES]}

    def put(self, listed: Listed, title: Title, details: bytes) -> None:
        with self._db.writing():
            self._forget_files(title.path)
            query = "insert into titles values (?, ?) on conflict do update set listed = excluded.listed"
            self._db.execute(query, (title.path, msgspec.msgpack.encode(listed)))
            self._db.execute("replace into details values (?, ?)", (title.path, details))
            self._add_members(title.path, [(file.path, file.role) for file in title.singles])
            for series in title.series:
                self._add_series(title.path, series)

    def _add_series(self, title: str, series: Series) -> None:
        query = "select count() from series where prefix = ?"
        (alike,) = self._db.execute(query, (series.prefix,)).fetchone()
        if alike < _SERIES_PER_PREFIX:
            row = series.prefix, series.suffix, title, series.role, series.names
            self._db.execute("insert into series values (?, ?, ?, ?, ?)", row)
        else:
            self._add_members(title, [(path, series.role) for path in series.paths()])

    def _add_members(self, title: str, files: list[tuple[str, Role]]) -> None:
        rows = ((path, title, role) for path, role in files)
        self._db.executemany("replace into members values (?, ?, ?)", rows)

    def remove(self, title: str) -> None:
        with self._db.writing():
            self._forget_files(title)
            self._db.execute("delete from titles where path = ?", (title,))
            self._db.execute("delete from details where path = ?", (title,))

    def _forget_files(self, title: str) -> None:
        self._db.execute("delete from members where title = ?", (title,))
        self._db.execute("delete from series where title = ?", (title,))
