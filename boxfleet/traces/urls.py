"""Names the file that a URL asks for, and suggests a flag where URLs seem to hide the title."""

import re
import urllib.parse
from collections import Counter, defaultdict
from collections.abc import Sequence

from boxfleet.scenario.settings import Settings
from boxfleet_wire.catalogue.files import PLAYLISTS
from boxfleet_wire.errors import InputError

_SEGMENTS = (".ts", ".m4s", ".m4f", ".cmfv", ".cmfa", ".cmft", ".fmp4", ".dash")
_SEGMENT_WORD = re.compile("init|seg|chunk|frag")  # a quick test before the next
_SEGMENT_BY_NAME = re.compile(
    r"(?:.*[-_.])?(?:init|seg|segment|chunk|frag|fragment)(?:[-_]?\d.*|-stream.*)?\.(?:mp4|m4[av]|webm|aac|vtt)"
)
_LONGEST_FILE_NAME = 255
_TRACKS_REMEMBERED = 100_000
_LONGEST_SERIAL = 18  # digits; more would not fit in 64 bits
# A segment's number ends its name, except in the likes of seg-12-v1-a1.ts and segment12_3_av.ts.
_INNER_SERIAL = re.compile(
    r"(?:seg|segment|chunk|frag|fragment)[-_]?(\d{1,18})(?:[-_](?:[vaf]\d+|\d+_av|\d+[pk]\d*|[a-z]+))+\.\w+$"
)
_WOWZA_SESSION = re.compile(r"_w\d{6,}(?=[_.][^/]*$)")
_ISM_FRAGMENT = re.compile(r"(?i)/QualityLevels\((\d+)[^/]*/Fragments\(([^=/]+)=(\d+|i)[^/]*$")
_ISM_MANIFEST = re.compile(r"(?i)(?:/QualityLevels[^/]*)?/Manifest(?:\([^/]*)?$")
_ID_KEY = re.compile(
    r"(?i)v|(?:.*[-_])?(?:v|video|content|asset|media|doc|file|)(?:id|name)|file|video|title"
)
_NOT_ID_KEY = re.compile(
    r"(?i)cmcd|.*(?:session|user|client|device|request|pair|token|sig|expir|auth|range).*"
)


def is_segment(path: str) -> bool:
    file = path.rpartition("/")[2][-_LONGEST_FILE_NAME:].lower()
    return file.endswith(_SEGMENTS) or bool(_SEGMENT_WORD.search(file) and _SEGMENT_BY_NAME.fullmatch(file))


def names_a_package_file(url: str) -> bool:
    path = url.partition("?")[0]
    return "/" in path and (is_segment(path) or path.lower().endswith(PLAYLISTS))


def split_serial(path: str) -> tuple[str, str]:
    """The path without its segment's number, and that number's digits, if it has any."""
    stem, dot, ending = path.rpartition(".")
    head = stem.rstrip("0123456789")
    if inner := _INNER_SERIAL.search(path, max(path.rfind("/"), len(path) - 80, 0)):
        return path[: inner.start(1)] + path[inner.end(1) :], inner[1]
    if head == stem or head.endswith("=") or len(stem) - len(head) > _LONGEST_SERIAL:
        return path, ""
    return head + dot + ending, stem[len(head) :]


class FileNames:
    """Names the file that a URL asks for. Segments lose their number, or there would be millions of names."""

    def __init__(self, reading: Settings) -> None:
        self._keys = [key.strip() for key in (reading.keep_query or "").split(",") if key.strip()]
        self._tracks: dict[str, str] = {}  # the names of recent segments, by their URL without the number
        dropped = reading.drop_from_path
        if dropped and dropped.isdecimal() and int(dropped[:9]):
            dropped = rf"^/?(?:[^/]*/){{{int(dropped[:9]) - 1}}}(?P<token>[^/]*/)"
        try:
            self._dropped = re.compile(dropped) if dropped else None
        except (re.error, OverflowError) as error:
            raise InputError(
                f"--drop-from-path {dropped}: give a folder's number from 1, "
                f"or a regular expression ({error})"
            ) from None

    def of(self, urls: Sequence[str], queries: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names, and the digits of each segment's number. The URLs have no query string."""
        names, serials, tracks = [], [], self._tracks
        if len(tracks) > _TRACKS_REMEMBERED:
            tracks.clear()
        for url in urls:
            stem, _, ending = url.rpartition(".")
            head = stem.rstrip("0123456789")
            digits = stem[len(head) :]
            if not ((name := tracks.get(key := f"{head}.{ending}")) and 0 < len(digits) <= _LONGEST_SERIAL):
                name, digits = self._name(url)
                if digits and name.endswith(f"{head[-3:]}.{ending}"):
                    tracks[key] = name
            names.append(name)
            serials.append(digits)
        if self._keys:
            names = [name and name + self._kept(query) for name, query in zip(names, queries, strict=True)]
        return names, serials

    def _kept(self, query: str) -> str:
        given = dict(urllib.parse.parse_qsl(query))
        kept = "&".join(f"{key}={given[key]}" for key in self._keys if key in given)
        return kept and "?" + kept

    def _name(self, url: str) -> tuple[str, str]:
        if url in ("", "-"):
            return "", ""
        path = url if url[0] == "/" else re.sub(r"^\w{1,10}://[^/]*", "", url) or "/"
        if self._dropped and (token := self._dropped.search(path)):
            start, end = token.span("token" if token.lastgroup == "token" else 0)
            path = (path[:start] + path[end:]).replace("//", "/") or "/"
        if "%" in path:
            path = urllib.parse.unquote(path, errors="backslashreplace")
        if ".ism" in path:  # Smooth Streaming's URLs, which some services use for HLS and DASH as well
            path = _ISM_MANIFEST.sub("/manifest.mpd", _ISM_FRAGMENT.sub(r"/\2_\1_\3.m4s", path))
        if "_w" in path and names_a_package_file(path):
            path = _WOWZA_SESSION.sub("", path)
        return split_serial(path) if is_segment(path) else (path, "")


def token_hint(titles: Sequence[str]) -> list[str]:
    """Suggests --drop-from-path if these titles, nearly all seen once, differ only in one folder."""
    folders = [title.lstrip("/").split("/") for title in titles]
    for at in range(min(max(map(len, folders)), 16)):
        shortest = 5 if at + 1 < len(folders[0]) else 10  # a last folder is likelier the title's own
        tokens = [path[at] for path in folders if at < len(path) - ("." in path[-1])]
        tokens = [token for token in tokens if len(token) >= shortest and not token.isalpha()]
        left = {(*path[:at], *path[at + 1 :]) for path in folders}
        if len(set(tokens)) > 0.7 * len(titles) >= len(left):
            return [
                f"Nearly every title is seen once, and they differ only in folder {at + 1} "
                f"({tokens[0][:40]!r}). If that is a token, --drop-from-path {at + 1} leaves it out."
            ]
    return []


def query_hint(requests: Sequence[tuple[str, str]]) -> list[str]:
    """Suggests --keep-query if these downloads, each a path and a query, name their title in the query."""
    values: dict[tuple[str, str], set[str]] = defaultdict(set)
    for path, query in requests:
        for key, value in urllib.parse.parse_qsl(query):
            if _ID_KEY.fullmatch(key) or not re.search(r"\.(?!php|aspx?|cgi|jsp)\w+$", path):
                values[path, key].add(value)
    varied = {place: len(seen) for place, seen in values.items() if len(seen) > 1}
    varied = {(path, key): count for (path, key), count in varied.items() if not _NOT_ID_KEY.fullmatch(key)}
    rows = Counter(path for path, _ in requests)
    if not varied or 4 * sum(rows[path] for path in {path for path, _ in varied}) < len(requests):
        return []
    path, key = max(varied, key=lambda place: (bool(_ID_KEY.fullmatch(place[1])), rows[place[0]]))
    return [
        f"Requests for {path[:80]} count as one title, but differ in the query's {key[:40]!r}. "
        f"If that names the title, give --keep-query {key[:40]}."
    ]
