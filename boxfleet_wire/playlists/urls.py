"""From the URLs in a playlist to paths in the media folder, and back."""

import posixpath
import re
from collections.abc import Container, Iterable
from typing import Final
from urllib.parse import quote, unquote

_SERVER: Final = re.compile(r"(?:(https?):)?//(?:[^/?#]*@)?([^/?#]*)", re.IGNORECASE)
_SCHEME: Final = re.compile(r"[a-z][a-z0-9+.-]*:", re.IGNORECASE)
_PATH: Final = re.compile(r"[^?#]*")
_TOKEN_BYTES: Final = 40  # of a session, besides the path


class LeavesFolder(Exception):
    """A relative URL climbs out of the media folder."""


def _split(url: str) -> tuple[str, str, str]:
    """The scheme and server, the path, and the query with the fragment."""
    start = match.end() if (match := _SERVER.match(url) or _SCHEME.match(url)) else 0
    stop = path.end() if (path := _PATH.match(url, start)) else start
    return url[:start], url[start:stop], url[stop:]


def _folder(path: str) -> str:
    return path[: path.rfind("/") + 1]


def join(base: str, url: str) -> str:
    """Like `urljoin`, but a relative base stays relative and keeps every `..`."""
    server, path, _ = _split(base)
    if not url or _split(url)[0]:
        return url or base
    return server + (url if url.startswith("/") else (_folder(path) or "/" * bool(server)) + url)


def is_absolute(url: str) -> bool:
    return bool(_split(url)[0])


def path_of(url: str, playlist: str, files: Container[str]) -> str | None:
    """The file that a playlist's URL names, if it is one of `files`.

    Under which URL the folder is served is not known here, so an absolute URL names the file that its
    path ends in.
    """
    server, path, _ = _split(url)
    if server and not _SERVER.match(server):
        return None
    rooted = bool(server) or path.startswith("/")
    for spelling in (unquote(path), path):
        name = posixpath.normpath(spelling.lstrip("/") if rooted else _folder(playlist) + spelling)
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

    def __init__(self, playlist: str, origins: Iterable[str]) -> None:
        self._playlist = playlist
        self._origins = [
            (_server_key(server), path.rstrip("/") + "/") for server, path, _ in map(_split, origins)
        ]
        self._foreign: dict[str, None] = {}
        self.changed = False

    def relative(self, url: str, base: str = "") -> str:
        """`base` is what the URL will be joined to, if that is not the playlist's own URL."""
        server, path, query = _split(url)
        if is_absolute(base) or not (_SERVER.match(server) if server else path.startswith("/")):
            return url
        inside = self._inside(_server_key(server), path or "/")
        if inside is None:
            self._foreign[_server_key(server)] = None
            return url
        self.changed = True
        start = "/" + _folder(quote(_folder(self._playlist)) + _split(base)[1])
        steps = posixpath.relpath("/" + _folder(inside), start)
        name = inside.rpartition("/")[2]
        relative = name if steps == "." else f"{steps}/{name}"
        return ("./" if not relative or _SCHEME.match(relative) else "") + relative + query

    def here(self) -> str:
        """The playlist's own folder, spelt at least as long as a session's token, which holds its path.

        ffmpeg cuts a segment's URL to a length that it works out from the manifest and its first URL.
        """
        self.changed = True
        return "./" * (len(self._playlist.encode()) + _TOKEN_BYTES)

    def _inside(self, server: str, path: str) -> str | None:
        for origin, prefix in self._origins:
            if server in ("", origin) and unquote(path).startswith(unquote(prefix)):
                return path.split("/", prefix.count("/"))[-1]
        return None if server else path[1:]

    def notes(self) -> list[str]:
        return [
            f"{self._playlist} names {server!r}, which is not this origin; players go there directly"
            for server in self._foreign
        ]
