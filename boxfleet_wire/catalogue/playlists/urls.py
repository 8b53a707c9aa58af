"""From the URLs in a playlist to paths in the media folder, and back."""

import posixpath
import re
from collections.abc import Container, Iterable, Sequence
from itertools import chain
from typing import Final
from urllib.parse import quote, unquote

from boxfleet_wire.catalogue.files import Variables
from boxfleet_wire.catalogue.playlists.model import MOST_URL_CHARS
from boxfleet_wire.catalogue.playlists.siblings import moved, siblings_in

_SERVER: Final = re.compile(r"(?:(https?):)?//(?:[^/?#]*@)?([^/?#]*)", re.IGNORECASE)
_SCHEME: Final = re.compile(r"[a-z][a-z0-9+.-]*:", re.IGNORECASE)
_PATH: Final = re.compile(r"[^?#]*")
_TOKEN_BYTES: Final = 40  # of a session, besides the path


class LeavesFolder(Exception):
    """A relative URL climbs out of the media folder."""


def split(url: str) -> tuple[str, str, str]:
    """The scheme and server, the path, and the query with the fragment."""
    start = match.end() if (match := _SERVER.match(url) or _SCHEME.match(url)) else 0
    stop = path.end() if (path := _PATH.match(url, start)) else start
    return url[:start], url[start:stop], url[stop:]


def folder_of(path: str) -> str:
    return path[: path.rfind("/") + 1]


def join(base: str, url: str) -> str:
    """Like `urljoin`, but a relative base stays relative and keeps every `..`."""
    server, path, _ = split(base)
    if not url or split(url)[0]:
        return url or base
    return server + (url if url.startswith("/") else (folder_of(path) or "/" * bool(server)) + url)


def without_dots(path: str) -> str:
    """A path from a server's root, with its `.` and `..` steps taken (RFC 3986, 5.2.4)."""
    kept: list[str] = []
    for step in path.split("/")[1:]:
        if step == "..":
            del kept[-1:]
        elif step != ".":
            kept.append(step)
    return "/" + "/".join(kept + [""] * path.endswith(("/.", "/..")))


def query_in(url: str) -> str:
    return split(url)[2].partition("#")[0][1:]


def parameters_of(url: str) -> Variables:
    pairs = (parameter.partition("=") for parameter in query_in(url).split("&") if parameter)
    return tuple((unquote(name), unquote(value)) for name, _, value in pairs)


def is_absolute(url: str) -> bool:
    return bool(split(url)[0])


def path_of(url: str, playlist: str, files: Container[str]) -> str | None:
    """The file that a playlist's URL names, if it is one of `files`.

    Under which URL the folder is served is not known here, so an absolute URL names the file that its
    path ends in.
    """
    server, path, _ = split(url)
    if len(url) > MOST_URL_CHARS or (server and not _SERVER.match(server)):
        return None
    rooted = bool(server) or path.startswith("/")
    for spelling in (unquote(path), path):
        name = posixpath.normpath(spelling.lstrip("/") if rooted else folder_of(playlist) + spelling)
        if name.partition("/")[0] == "..":
            raise LeavesFolder
        while name:
            if name in files:
                return name
            name = name.partition("/")[2] if rooted else ""
    return None


def _server_key(server: str) -> str:
    """Without the scheme, since TLS often ends at a proxy, and without a default port."""
    match = _SERVER.match(server)
    return re.sub(r":(80|443)$", "", match[2].lower()) if match else ""


class Relocator:
    """Makes one playlist's URLs relative where they lead into the origin, and notes those that do not."""

    keeps_definitions = True  # of HLS variables, for a playlist that is not known to import them
    keeps_plain_urls = True  # which are those that lead down from the playlist's folder

    def __init__(self, playlist: str, origins: Iterable[str], variables: Variables = ()) -> None:
        """`variables` are those that the playlist may take from another."""
        self.playlist, self.variables = playlist, variables
        self._origins = [
            (_server_key(server), path.rstrip("/") + "/") for server, path, _ in map(split, origins)
        ]
        self._foreign: dict[str, str] = {}  # the first URL at each server, without what may be a secret
        self.changed = False

    def relative(self, url: str, base: str = "") -> str:
        """`base` is what the URL will be joined to, if that is not the playlist's own URL."""
        server, path, query = split(url)
        if is_absolute(base) or not (_SERVER.match(server) if server else path.startswith("/")):
            return url
        inside = self.inside(url)
        if inside is None and server:
            self._foreign.setdefault(_server_key(server), re.sub(r"//.*@", "//", server) + path[:200])
            return url
        inside = path[1:] if inside is None else inside  # it starts at the media folder
        self.changed = True
        start = "/" + folder_of(quote(folder_of(self.playlist)) + split(base)[1])
        steps = posixpath.relpath("/" + folder_of(inside), start)
        name = inside.rpartition("/")[2]
        relative = name if steps == "." else f"{steps}/{name}"
        return ("./" if not relative or _SCHEME.match(relative) else "") + relative + query

    def all_relative(self, urls: Sequence[str]) -> list[str]:
        return list(chain.from_iterable(map(self.relative_siblings, siblings_in(urls))))

    def relative_siblings(self, siblings: Sequence[str]) -> Sequence[str]:
        return moved(siblings, self.relative)

    def here(self) -> str:
        """The playlist's own folder, spelt at least as long as a session's token, which holds its path.

        ffmpeg cuts a segment's URL to a length that it works out from the manifest and its first URL.
        """
        self.changed = True
        return "./" * (len(self.playlist.encode()) + _TOKEN_BYTES)

    def inside(self, url: str) -> str | None:
        """The rest of a URL's path, if it begins as one of the origin's URLs does."""
        server, path, _ = split(url)
        path = without_dots(path)
        for origin, prefix in self._origins:
            if _server_key(server) in ("", origin) and unquote(path).startswith(unquote(prefix)):
                return path.split("/", prefix.count("/"))[-1]
        return None

    def notes(self) -> list[str]:
        return [
            f"{self.playlist} names {url!r}, which is not below this origin's URL; players go there directly"
            for url in self._foreign.values()
        ]
