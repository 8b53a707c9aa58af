"""The list of an origin's titles, kept as a log so that a change costs the same however long the list is.

The head, `boxfleet.json`, names the log's full pages and holds the entries since. Pages, and each title's
details, are annexes: files in `boxfleet.d` that are named by their content, so nothing is fetched twice.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator
from os.path import commonprefix
from typing import Annotated, Final

import msgspec
from msgspec import Meta

from boxfleet_wire.catalogue.files import AnnexId, Duration, Size, annex_id
from boxfleet_wire.catalogue.finding import spellings
from boxfleet_wire.catalogue.titles import Title, WholeFiles

VERSION: Final = 3
ANNEX_FOLDER: Final = "boxfleet.d"
# With the head, from an origin that fronts an upstream: the bytes that it has sent, and why it fails now.
UPSTREAM_BYTES_HEADER: Final = "Boxfleet-Upstream-Bytes"
UPSTREAM_TROUBLE_HEADER: Final = "Boxfleet-Upstream-Trouble"

_PAGE_ENTRIES: Final = 256
_EXACT_PREFIXES: Final = 40  # in one folder: the playlists, init segments and series of a large ladder
_INLINE_WEIGHT: Final = 2048  # lighter details lie in their entry, which spares a request
_FILM_WEIGHT: Final = 200_000
_FILE_WEIGHT: Final = 1000  # what a file costs a tracker in memory, without its digests
_LOOKUP_WEIGHT: Final = 4  # for each file of a series: 12 bytes, but only in the renditions that are played
_SEGMENT_WEIGHT: Final = 200  # of one that is spelt out


def encode(content: object) -> bytes:
    return msgspec.json.encode(content, order="deterministic") + b"\n"


def annex_path(annex: str) -> str:
    return f"{ANNEX_FOLDER}/{annex}.json"


def digests_path(annex: str) -> str:
    return f"{ANNEX_FOLDER}/{annex}.bin"


def weight_of(title: Title) -> int:
    """About how many bytes of memory it takes."""
    weight = sum(_FILE_WEIGHT + len(file.digests) for file in title.singles)
    for each in title.series:
        columns = (each.names, each.sizes, each.piece_sizes, each.ids, each.digests, each.stamps)
        weight += _FILE_WEIGHT + sum(map(len, columns)) + _LOOKUP_WEIGHT * len(each)
    for segments in (rendition.segments for rendition in title.renditions):
        if isinstance(segments, tuple):
            weight += _SEGMENT_WEIGHT * len(segments)
        else:
            weight += len(segments.durations if isinstance(segments, WholeFiles) else segments)
    return weight


class Listed(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """An entry of the log. A later one for the same path replaces it."""

    path: str
    # The annex that holds its details, or None for a title that is gone.
    annex: AnnexId | None = msgspec.field(default=None, name="part")
    size: Size = 0
    duration: Duration | None = None
    weight: Size = 0  # about how much memory its details take
    front: str = ""  # what a player opens, if that is not its path
    prefixes: tuple[str, ...] = ()  # the path of each of a package's files begins with one of these
    details: Title | None = None

    @classmethod
    def of(cls, title: Title, inline: bool = False) -> "Listed":
        weight = weight_of(title)
        return cls(
            title.path,
            annex_id(encode(title)),
            title.size,
            title.duration,
            weight,
            title.front_path if title.front_path != title.path else "",
            _prefixes(title) if title.is_package else (),
            title if inline or weight <= _INLINE_WEIGHT else None,
        )

    @property
    def is_gone(self) -> bool:
        return self.annex is None

    @property
    def is_film(self) -> bool:
        """Whether it is a package of thousands of segments, whose details take milliseconds to read."""
        return bool(self.prefixes) and self.weight > _FILM_WEIGHT


def _prefixes(title: Title) -> tuple[str, ...]:
    """Outside a folder of its own they must tell it from its neighbours, so there they are exact if few."""
    home, starts = f"{title.path}/", [file.path for file in title.singles]
    for series in title.series:
        spans_folders = "/" in series.names and not series.prefix.startswith(home)
        starts += series.paths() if spans_folders else [series.prefix]
    folders = defaultdict(list)
    for start in starts:
        folders[home if start.startswith(home) else posixpath.dirname(start)].append(start)
    prefixes = []
    for folder, its in folders.items():
        prefixes += its if folder != home and len(its) <= _EXACT_PREFIXES else [commonprefix(its)]  # noqa: RUF071
    return tuple(prefixes)


class LogPage(msgspec.Struct):
    number: int  # it keeps two pages with the same entries apart
    titles: list[Listed]


class Head(msgspec.Struct, omit_defaults=True):
    version: int
    titles: list[Listed]
    pages: list[AnnexId] = []
    # Only from an origin that finds titles when it is asked: how long what it says of a file holds.
    fresh_s: Annotated[float, Meta(gt=0)] | None = None


class Listing:
    """The titles that a log adds up to, in the order in which they first came."""

    def __init__(self) -> None:
        self.by_path: dict[str, Listed] = {}
        self.by_annex: dict[str, Listed] = {}
        self.weight = 0  # of the details that are not in their entries
        self.films = 0
        self._by_prefix: dict[str, dict[str, None]] = {}

    def __len__(self) -> int:
        return len(self.by_path)

    def apply(self, entries: Iterable[Listed]) -> list[Listed]:
        """Gives those that change anything."""
        changes = []
        for listed in {listed.path: listed for listed in entries}.values():
            old = self.by_path.get(listed.path)
            if listed.annex != (old and old.annex):
                changes.append(listed)
                if old is not None:
                    self._forget(old)
                if listed.is_gone:
                    del self.by_path[listed.path]
                else:
                    self._remember(listed)
        return changes

    def _remember(self, listed: Listed) -> None:
        self.by_path[listed.path] = listed
        self.by_annex[listed.annex or ""] = listed
        self.weight += 0 if listed.details else listed.weight
        self.films += listed.is_film
        for prefix in listed.prefixes:
            self._by_prefix.setdefault(prefix, {})[listed.path] = None

    def _forget(self, listed: Listed) -> None:
        self.by_annex.pop(listed.annex or "", None)
        self.weight -= 0 if listed.details else listed.weight
        self.films -= listed.is_film
        for prefix in set(listed.prefixes):
            del self._by_prefix[prefix][listed.path]
            if not self._by_prefix[prefix]:
                del self._by_prefix[prefix]

    def candidates(self, path: str) -> Iterator[Listed]:
        """The titles that may hold a file, the likeliest first."""
        for spelling in spellings(path):
            if listed := self.by_path.get(spelling.rstrip("/")):
                yield listed
            for length in range(len(spelling), -1, -1):
                for each in self._by_prefix.get(spelling[:length], ()):
                    yield self.by_path[each]


class ListingLog:
    """The writer's side."""

    def __init__(self, fresh_s: float | None = None) -> None:
        self.listing, self.fresh_s = Listing(), fresh_s
        self.pages: dict[str, bytes] = {}
        self.revision = 0
        self._tail: list[Listed] = []

    def add(self, entries: Iterable[Listed]) -> None:
        changes = self.listing.apply(entries)
        self.revision += len(changes)
        self._tail += changes
        if len(self.pages) * _PAGE_ENTRIES > 2 * len(self.listing) + _PAGE_ENTRIES:
            self.pages, self._tail = {}, list(self.listing.by_path.values())
        self._turn_pages()

    def resume(self, pages: dict[str, bytes], entries: Iterable[Listed], tail: list[Listed]) -> None:
        """Go on with a log that readers may have followed so far."""
        self.listing.apply([*entries, *tail])
        self.pages, self._tail = pages, tail

    def _turn_pages(self) -> None:
        full = len(self._tail) - len(self._tail) % _PAGE_ENTRIES
        for start in range(0, full, _PAGE_ENTRIES):
            page = encode(LogPage(len(self.pages), self._tail[start : start + _PAGE_ENTRIES]))
            self.pages[annex_id(page)] = page
        del self._tail[:full]

    def head(self) -> bytes:
        return encode(Head(VERSION, self._tail, list(self.pages), self.fresh_s))
