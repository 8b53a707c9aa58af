"""Giving each URL in an upstream's playlist a plain path, which is all that the rest of the fleet sees.

A URL with a query gets a path of its own: `film.ts?part=3&token=abc` becomes `film~5f0c9a41e2b7.ts`. The mark
follows from the playlist, and from the parameters that tell this URL from the playlist's others with the same
path. A token does not, so it can change without making a new file. The whole URL is kept as a `Reference`.
"""

import hashlib
import posixpath
from collections import defaultdict
from collections.abc import Collection
from typing import Final, NamedTuple
from urllib.parse import quote, unquote, urljoin

from boxfleet_wire.catalogue.files import Growth, Variables, is_safe_path
from boxfleet_wire.catalogue.playlists import is_playlist
from boxfleet_wire.catalogue.playlists.dash import PLACEHOLDER
from boxfleet_wire.catalogue.playlists.formats import growth_of, read_playlist, relocate
from boxfleet_wire.catalogue.playlists.model import MOST_URL_CHARS, Playlist
from boxfleet_wire.catalogue.playlists.urls import (
    Relocator,
    folder_of,
    is_absolute,
    join,
    parameters_of,
    query_in,
    split,
)
from origin_server.upstream.addresses import Address
from origin_server.upstream.answers import UpstreamAnswer
from origin_server.upstream.records import Reference

_URL_MARKS: Final = "%/:?@!$&'()*+,;=[]"
_XML_DECLARATION: Final = b'<?xml version="1.0" ?>'  # as a manifest is written back
_TELLING_PARAMETERS: Final = 32  # of a query that are considered; with more, all of it names the file


class Rewritten(NamedTuple):
    data: bytes
    notes: list[str]
    growth: Growth
    references: dict[str, Reference]  # by the paths that `data` names
    is_static: bool  # it follows from the upstream's bytes alone, so an unchanged ETag vouches for it


def is_servable(path: str) -> bool:
    """Hidden files are not, as in a folder. Some servers take a backslash for a slash."""
    plain = path.isprintable() and "\\" not in path
    return plain and is_safe_path(path) and not any(step.startswith(".") for step in path.split("/"))


class _Resolver(Relocator):
    """Resolves URLs as a player would at the upstream itself, and makes those below it relative again."""

    keeps_definitions = False  # a variable may be a token

    def __init__(
        self, path: str, target: str, address: Address, found_at: str | None, variables: Variables
    ) -> None:
        """`found_at` is where `target` was redirected to, if that changes what its URLs mean."""
        super().__init__(path, address.bases, variables)
        self._found_at, self._own_urls = found_at, [base + target for base in address.bases]

    def relative(self, url: str, base: str = "") -> str:
        if not (is_absolute(url) or is_absolute(base) or self._stays_right(url, base)):
            self.changed, url = True, self._absolute(url, base)
        return super().relative(url, base)

    def _stays_right(self, url: str, base: str) -> bool:
        path = split(url)[1]
        if not path or path.startswith("/") or (self._found_at and not base):
            return False
        return not _from_top(self.playlist, join(base, path)).startswith("../")

    def _absolute(self, url: str, base: str) -> str:
        """A bucket has several URLs, and a path from the server's root may be meant for any of them."""
        places = [self._found_at] if self._found_at and not base else self._own_urls
        try:
            urls = [urljoin(urljoin(place, base), url) for place in places]
        except ValueError:
            return url
        return next((each for each in urls if self.inside(each) is not None), urls[0])


class _Namer(Relocator):
    """The first pass over a resolved playlist collects its queries, and the second gives the names."""

    def __init__(self, path: str, address: Address, playlist: Playlist, marks_all: bool) -> None:
        super().__init__(path, ())
        self._address, self._is_dash, self._marks_all = address, playlist.is_dash, marks_all
        self._playlists = {*(variant.url for variant in playlist.variants), *playlist.others}
        self._queries: dict[str, dict[str, None]] = defaultdict(dict)  # by path
        self._telling: dict[str, dict[str, str]] | None = None  # by path and query

    def end_collecting(self) -> None:
        self._telling = {path: _telling_parameters(queries) for path, queries in self._queries.items()}

    def here(self) -> str:
        return "./"  # the resolver has spelt it out

    def relative(self, url: str, base: str = "") -> str:
        path, query = split(url)[1], self._address.query_that_counts(query_in(url))
        if is_absolute(url) or is_absolute(base) or not (query or self._marks_all):
            return url
        place = _from_top(self.playlist, join(base, path))
        if self._telling is None:
            self._queries[place][query] = None
            return url
        seed = f"{self.playlist}?{self._telling[place][query]}"
        mark = hashlib.sha256(seed.encode(errors="replace")).hexdigest()[:12]
        if self._is_dash:
            mark += "".join(f"-{each[0]}" for each in PLACEHOLDER.finditer(query) if each[1])
        stem, extension = posixpath.splitext(path)
        if is_playlist(path) and url not in self._playlists:
            extension = ".bin"  # a segment, such as film.m3u8?part=3
        self.changed = True
        return f"{stem}~{mark}{extension}"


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


def _from_top(playlist: str, url_path: str) -> str:
    """The path below the upstream's URL that a relative one leads to, still percent-encoded."""
    path = posixpath.normpath(quote(folder_of(playlist)) + url_path)
    return f"{path}/" if url_path.endswith("/") or path == ".." else path


def _found_at(answer: UpstreamAnswer, target: str, address: Address) -> str | None:
    """Another server that has the file under the same path is a mirror, where we go on by redirects."""
    url, path = str(answer.url), unquote(split(target)[1])
    is_mirror = not url.startswith(address.bases[0]) and answer.url.path.endswith(f"/{path}")
    return url if answer.is_redirected and not is_mirror else None


def resolved(
    data: bytes, path: str, answer: UpstreamAnswer, address: Address, reference: Reference | None
) -> tuple[bytes, list[str], Variables]:
    """With its variables filled in, and relative URLs for all that is below the upstream's URL."""
    variables = reference.variables + parameters_of(reference.target) if reference else ()
    variables += parameters_of(str(answer.url)) if answer.is_redirected else ()
    target = reference.target if reference else quote(path)
    resolver = _Resolver(path, target, address, _found_at(answer, target, address), variables)
    return *relocate(data, resolver), variables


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
    if not (needs_names and (before := read_playlist(plain, path))):
        return Rewritten(plain, notes, growth, {}, is_static)
    namer = _Namer(path, address, before, marks_all=bool(variables))
    relocate(plain, namer)
    namer.end_collecting()
    named, _ = relocate(plain, namer)
    after = read_playlist(named, path)
    references = _references(path, before, after, variables) if after else {}
    return Rewritten(named, notes, growth, references, is_static and not references)


def _references(path: str, before: Playlist, after: Playlist, variables: Variables) -> dict[str, Reference]:
    references = {}
    for url, name in zip(before.urls(), after.urls(), strict=True) if before.fault == after.fault else ():
        if url != name and len(url) <= MOST_URL_CHARS:
            place, query = _from_top(path, split(url)[1]).removeprefix("./"), query_in(url)
            if not place or is_servable(unquote(place).removesuffix("/")):
                target = quote(f"{place}?{query}" if query else place, _URL_MARKS, errors="surrogateescape")
                references[unquote(_from_top(path, name))] = Reference(target, path, variables)
    return references
