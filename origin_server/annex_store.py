"""The annexes that an origin publishes: each title's outline, and the digests that this leaves out."""

import time
from collections.abc import Iterable
from typing import Final

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.catalogue.compact import outline
from boxfleet_wire.catalogue.listing import Listed, annex_path, digests_path, encode
from boxfleet_wire.catalogue.titles import Title
from origin_server.scratch import ScratchTables

_KEPT_S: Final = 60.0  # once it is replaced, since trackers and boxes go on asking for it for a moment
_BLOCK_BYTES: Final = 64 * limits.KIB
_SCHEMA: Final = "create table blocks (path text, number int, data blob, primary key (path, number));"


class AnnexStore:
    """They are kept in a temporary file, by their paths in the catalogue. Any thread may read them."""

    def __init__(self) -> None:
        self._tables = ScratchTables(_SCHEMA)
        self.sizes: dict[str, int] = {}  # of all that it has
        self._needs: dict[str, list[str]] = {}  # by the id of a title's details: its annexes
        self._listed: set[str] = set()
        self._replaced: dict[str, float] = {}  # with when that was

    def add(self, title: Title) -> Listed:
        """Gives its entry. The title may be one that `details` gave."""
        details, digests = outline(title)
        listed = Listed.of(details)
        needs = [digests_path(series.annex) for series in details.series if series.annex]
        for annex, data in digests.items():
            self._put(digests_path(annex), data)
        if listed.details is None:
            needs.append(path := annex_path(listed.annex or ""))
            self._put(path, encode(details))
        if needs:
            self._needs[listed.annex or ""] = needs
        return listed

    def _put(self, path: str, data: bytes) -> None:
        if path not in self.sizes:
            for number, at in enumerate(range(0, len(data), _BLOCK_BYTES)):
                self._tables.run(
                    "insert into blocks values (?, ?, ?)", path, number, data[at : at + _BLOCK_BYTES]
                )
            self.sizes[path] = len(data)

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Raises KeyError if there is no such annex."""
        stop = self.sizes[path] if stop is None else stop
        first, skipped = divmod(start, _BLOCK_BYTES)
        blocks = self._tables.column(
            "select data from blocks where path = ? and number between ? and ? order by number",
            *(path, first, (stop - 1) // _BLOCK_BYTES),
        )
        if not blocks:
            raise KeyError(path)
        return b"".join(blocks)[skipped : skipped + stop - start]

    def details(self, listed: Listed) -> Title:
        return listed.details or msgspec.json.decode(self.read(annex_path(listed.annex or "")), type=Title)

    def keep_only(self, entries: Iterable[Listed]) -> None:
        """Delete what these do not need, unless it was listed a moment ago."""
        now = time.monotonic()
        self._needs = {each.annex: self._needs[each.annex] for each in entries if each.annex in self._needs}
        needed = {path for needs in self._needs.values() for path in needs}
        self._replaced = {path: since for path, since in self._replaced.items() if now - since < _KEPT_S}
        self._replaced |= dict.fromkeys(self._listed - needed, now)
        self._listed = needed
        for path in self.sizes.keys() - needed - self._replaced.keys():
            del self.sizes[path]
            self._tables.run("delete from blocks where path = ?", path)
