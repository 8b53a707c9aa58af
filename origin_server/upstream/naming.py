"""Giving each URL in an upstream's playlist a plain path, which is all that the rest of the fleet sees.

A URL with a query gets a path of its own: `film.ts?part=3&token=abc` becomes `film~5f0c9a41e2b7.ts`. The mark
follows from the playlist, and from the parameters that tell this URL from the playlist's others with the same
path. A token does not, so it can change without making a new file. The whole URL is kept as a `Reference`.
"""

import hashlib
import posixpath
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Final, NamedTuple
from urllib.parse import quote, unquote

from boxfleet_wire.catalogue.files import Growth, Variables
from boxfleet_wire.catalogue.playlists import is_playlist
from boxfleet_wire.catalogue.playlists.dash_templates import PLACEHOLDER
from boxfleet_wire.catalogue.playlists.formats import growth_of, read_playlist, relocate, suffix_of
from boxfleet_wire.catalogue.playlists.hls import is_list_of_files
from boxfleet_wire.catalogue.playlists.model import MOST_URL_CHARS, decode_text
from boxfleet_wire.catalogue.playlists.siblings import all_moved, moved
from boxfleet_wire.catalogue.playlists.urls import (
    Relocator,
    is_absolute,
    join,
    query_in,
    split,
)
from origin_server.upstream.addresses import Address
from origin_server.upstream.answers import UpstreamAnswer
from origin_server.upstream.references import MARK_CHARS, URL_MARKS, Reference
from origin_server.upstream.resolving import from_top, resolved
from origin_server.upstream.servable import are_servable, is_servable

_XML_DECLARATION: Final = b'<?xml version="1.0" ?>'  # as a manifest is written back
_TELLING_PARAMETERS: Final = 32  # of a query that are considered; with more, all of it names the file


class Rewritten(NamedTuple):
    data: bytes
    notes: list[str]
    growth: Growth
    is_static: bool  # it follows from the upstream's bytes alone, so an unchanged ETag vouches for it
    targets: dict[str, str]  # as in a `Reference`, by the paths that were made up for `data`
    variables: Variables = ()  # that it hands down


class _Namer(Relocator):
    """Gives the names in one pass over a resolved playlist."""

    keeps_plain_urls = False

    def __init__(self, path: str, data: bytes, address: Address, marks_all: bool) -> None:
        super().__init__(path, ())
        self._data, self._address, self._marks_all = data, address, marks_all
        self._is_dash = suffix_of(data, path) == ".mpd"
        self._places, self._queries = list[str](), list[str]()  # of each URL that has been named
        self._telling: dict[tuple[str, str], str] = {}  # by place and query, where a place has several
        self.urls, self.names = list[str](), list[str]()

    def named(self) -> bytes:
        """It takes a second pass if some URLs turn out to differ only in their queries."""
        named, _ = relocate(self._data, self)
        if len(set(self._places)) < len(self._places):
            self._telling = _telling_by_place(self._places, self._queries)
        if self._telling:
            self.urls, self.names = [], []
            named, _ = relocate(self._data, self)
        return named

    def here(self) -> str:
        return "./"  # the resolver has spelt it out

    def relative(self, url: str, base: str = "") -> str:
        return self.relative_siblings([url], base)[0]

    def relative_siblings(self, siblings: Sequence[str], base: str = "") -> Sequence[str]:
        if is_absolute(siblings[0]) or is_absolute(base):
            return siblings
        paths, _, written = zip(*(url.partition("#")[0].partition("?") for url in siblings), strict=True)
        queries = list(map(self._address.query_that_counts, written))
        if not (self._marks_all or all(queries)):
            are_mixed = any(queries)
            return [self.relative(url, base) for url in siblings] if are_mixed else siblings
        marks = self._marks(moved(paths, lambda path: from_top(self.playlist, join(base, path))), queries)
        extension = posixpath.splitext(paths[0])[1]
        names = [
            f"{path.removesuffix(extension)}~{mark}{extension}"
            for path, mark in zip(paths, marks, strict=True)
        ]
        if is_playlist(paths[0]):  # or else a segment, such as film.m3u8?part=3
            pairs = zip(siblings, names, strict=True)
            names = [
                name if url in self._playlists else name.removesuffix(extension) + ".bin"
                for url, name in pairs
            ]
        self.changed = True
        self.urls += siblings
        self.names += names
        return names

    def _marks(self, places: Sequence[str], queries: list[str]) -> list[str]:
        self._places += places
        self._queries += queries
        marks = [self._mark("")] * len(places)
        if self._telling:
            marks = [self._mark(self._telling.get(pair, "")) for pair in zip(places, queries, strict=True)]
        if self._is_dash:
            marks = [mark + _placeholders_in(query) for mark, query in zip(marks, queries, strict=True)]
        return marks

    def _mark(self, telling: str) -> str:
        return hashlib.sha256(f"{self.playlist}?{telling}".encode(errors="replace")).hexdigest()[:MARK_CHARS]

    @cached_property
    def _playlists(self) -> set[str]:
        """The URLs that are not those of segments."""
        playlist = read_playlist(self._data, self.playlist)
        return {*(variant.url for variant in playlist.variants), *playlist.others} if playlist else set()


def _placeholders_in(query: str) -> str:
    return "".join(f"-{each[0]}" for each in PLACEHOLDER.finditer(query) if each[1])


def _telling_by_place(places: list[str], queries: list[str]) -> dict[tuple[str, str], str]:
    by_place: dict[str, dict[str, None]] = defaultdict(dict)
    for place, query in zip(places, queries, strict=True):
        by_place[place][query] = None
    return {
        (place, query): telling
        for place, its in by_place.items()
        if len(its) > 1
        for query, telling in _telling_parameters(its).items()
    }


def _telling_parameters(queries: Collection[str]) -> dict[str, str]:
    """Of each query, as few parameters as tell it from the others. Short ones come before signatures."""
    parameters = {query: defaultdict[str, str](str) for query in queries}
    lengths: dict[str, int] = defaultdict(int)
    for query, its in parameters.items():
        for parameter in query.split("&"):
            name, has_value, value = parameter.partition("=")
            its[name if has_value else ""] += f"{parameter}&"
            lengths[name if has_value else ""] += len(value if has_value else name)
    telling = dict.fromkeys(queries, "")
    for name in sorted(lengths, key=lengths.__getitem__)[:_TELLING_PARAMETERS]:
        longer = {query: kept + parameters[query][name] for query, kept in telling.items()}
        if len({*longer.values()}) > len({*telling.values()}):
            telling = longer
    return telling if len({*telling.values()}) == len(telling) else {query: query for query in queries}


def rewritten(
    data: bytes, path: str, answer: UpstreamAnswer, address: Address, reference: Reference | None
) -> Rewritten:
    """Resolved, and unless it is live, with a plain path for every URL."""
    growth, has_variables = growth_of(data, path), b"#EXT-X-DEFINE" in data
    plain, notes, given = resolved(data, path, answer, address, reference)
    is_static = not (answer.is_redirected or has_variables)
    # Playlists that import variables are files of their own for each master playlist.
    original = read_playlist(data, path, given) if has_variables else None
    variables = original.variables if original and original.variants else ()
    needs_names = growth != "live" and (variables or b"?" in plain.removeprefix(_XML_DECLARATION))
    if not needs_names or (suffix_of(plain, path) != ".mpd" and is_list_of_files(decode_text(plain))):
        return Rewritten(plain, notes, growth, is_static, {})
    namer = _Namer(path, plain, address, marks_all=bool(variables))
    named = namer.named()
    urls, names = (
        _filled_in(path, plain, named) if suffix_of(plain, path) == ".mpd" else (namer.urls, namer.names)
    )
    targets = _targets(path, urls, names)
    return Rewritten(named, notes, growth, is_static and not targets, targets, variables)


def _filled_in(path: str, plain: bytes, named: bytes) -> tuple[list[str], list[str]]:
    """All the URLs that a manifest's templates make, before and after they were named."""
    before, after = read_playlist(plain, path), read_playlist(named, path)
    return (
        (list(before.urls()), list(after.urls()))
        if before and after and before.fault == after.fault
        else ([], [])
    )


def _targets(playlist: str, urls: list[str], names: list[str]) -> dict[str, str]:
    """What to ask the upstream for in place of the URLs that were given names, by those names' paths."""
    paths = map(unquote, all_moved(names, partial(from_top, playlist)))
    rows = zip(paths, all_moved(urls, partial(_target, playlist)), urls, names, strict=True)
    targets = {
        path: target
        for path, target, url, name in rows
        if target and url != name and len(url) <= MOST_URL_CHARS
    }
    if are_servable(list(targets)) and all(map(str.isascii, targets.values())):
        return targets
    encode = partial(quote, safe=URL_MARKS, errors="surrogateescape")
    return {path: encode(target) for path, target in targets.items() if is_servable(path)}


def _target(playlist: str, url: str) -> str:
    """Empty if the URL leads to where the upstream must not be asked."""
    place, query = from_top(playlist, split(url)[1]).removeprefix("./"), query_in(url)
    if place and not is_servable(unquote(place).removesuffix("/")):
        return ""
    return f"{place}?{query}" if query else place
