"""The files of a media folder that have been hashed, and how its playlists tie them together."""

from collections.abc import Collection, Iterable, Mapping
from typing import Final

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from origin_server.scratch import EACH, ScratchTables, as_list

_LONE_FILES: Final = 200  # that are grouped at once
_SCHEMA: Final = """
create table files (path text primary key, state text, id blob, seconds real,
    size int, piece_size int, stamp text, digests blob);
create table playlists (path text primary key, content blob);
-- The paths that a playlist's title depends on, whether or not there are such files.
create table ties (playlist text, path text, primary key (playlist, path)) without rowid;
create index ties_by_path on ties (path);
-- What has changed since it was grouped. Only playlists have a turn.
create table ungrouped (path text primary key, turn int) without rowid;
create index turns on ungrouped (turn) where turn is not null;
-- The files that look like segments, and are in no rendition.
create table loose (path text primary key, is_postponed int) without rowid;
create index postponed on loose (path) where is_postponed;
"""


class HashedFiles:
    def __init__(self) -> None:
        self._tables = ScratchTables(_SCHEMA)

    def put(self, file: File, state: str, playlist: bytes | None, seconds: float | None) -> None:
        """`state` is that of the file on disk, and `playlist` its content if it seems to be one."""
        row = file.path, state, file.id, seconds, file.size, file.piece_size, file.stamp, file.digests
        self._tables.run("replace into files values (?, ?, ?, ?, ?, ?, ?, ?)", *row)
        self._note_change(file.path, playlist)

    def remove(self, path: str) -> None:
        if self._tables.run("select 1 from files where path = ?", path):
            self._tables.run("delete from files where path = ?", path)
            self._note_change(path, None)

    def _note_change(self, path: str, playlist: bytes | None) -> None:
        if playlist is None:
            self._tables.run("delete from playlists where path = ?", path)
        else:
            self._tables.run("replace into playlists values (?, ?)", path, playlist)
        self._tables.run("replace into ungrouped values (?, ?)", path, len(playlist) if playlist else None)

    def version_of(self, path: str) -> tuple[str, bytes] | None:
        """The state on disk in which the file was hashed, and the id that this gave."""
        return next(iter(self._tables.run("select state, id from files where path = ?", path)), None)

    def files(self, paths: Iterable[str]) -> dict[str, File]:
        """Those that there are."""
        rows = self._tables.run(
            f"select path, size, piece_size, digests, stamp from files where path in {EACH}", as_list(paths)
        )
        return {
            path: File(path, size, step, digests, stamp=stamp) for path, size, step, digests, stamp in rows
        }

    def playlists(self, paths: Iterable[str]) -> dict[str, bytes]:
        return dict(
            self._tables.run(f"select path, content from playlists where path in {EACH}", as_list(paths))
        )

    def seconds(self, path: str) -> float | None:
        """How long a single file plays, if that has been found out."""
        return next(iter(self._tables.column("select seconds from files where path = ?", path)), None)

    def set_seconds(self, path: str, seconds: float | None) -> None:
        self._tables.run("update files set seconds = ? where path = ?", seconds, path)

    def tied_by(self, playlists: Iterable[str]) -> list[str]:
        return self._tables.column(f"select path from ties where playlist in {EACH}", as_list(playlists))

    def tying(self, paths: Iterable[str]) -> list[str]:
        return self._tables.column(f"select distinct playlist from ties where path in {EACH}", as_list(paths))

    def loose_below(self, folder: str) -> list[str]:
        """Also the files that are not grouped yet, once no playlist is left that might name them."""
        tables = ["loose"] if self._next_playlist() else ["loose", "ungrouped"]
        bounds = (f"{folder}/", f"{folder}0") if folder else ("", b"")  # SQLite puts bytes after any text
        below = "select path from {} where path >= ? and path < ?"
        return [path for table in tables for path in self._tables.column(below.format(table), *bounds)]

    def begin_grouping(self, postponed: int) -> None:
        """Give a turn to each playlist that a change touches, and take up so many postponed segments."""
        self._tables.run(
            "insert or ignore into ungrouped select path, null from loose where is_postponed limit ?",
            postponed,
        )
        # One that is gone comes last, so that its segments are not loose before a new one has named them.
        self._tables.run(
            """replace into ungrouped
            select playlist, coalesce((select length(content) from playlists where path = playlist), ?)
            from (
                select playlist from ungrouped cross join ties on ties.path = ungrouped.path
                union select path from ungrouped
                where exists (select 1 from ties where playlist = ungrouped.path)
            )""",
            limits.DOCUMENT_BYTES,
        )

    def next_ungrouped(self) -> list[str]:
        """One playlist, or else some of the files that none names."""
        return self._next_playlist() or self._tables.column("select path from ungrouped limit ?", _LONE_FILES)

    def _next_playlist(self) -> list[str]:
        """The shortest. That is a master playlist as a rule, so its title is made only once."""
        return self._tables.column("select path from ungrouped where turn is not null order by turn limit 1")

    def set_grouped(
        self,
        paths: Iterable[str],
        ties: Mapping[str, Iterable[str]],
        loose: Iterable[str],
        postponed: Collection[str],
    ) -> None:
        """Replace all that was known of how these paths are grouped."""
        grouped = as_list(paths)
        self._tables.run(f"delete from ungrouped where path in {EACH}", grouped)
        self._tables.run(f"delete from ties where playlist in {EACH}", grouped)
        self._tables.run(f"delete from loose where path in {EACH}", grouped)
        for playlist, tied in ties.items():
            self._tables.run(f"insert into ties select ?, value from {EACH}", playlist, as_list(sorted(tied)))
        for path in loose:
            self._tables.run("insert into loose values (?, ?)", path, path in postponed)
