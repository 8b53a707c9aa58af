"""The viewer that programs use: any title, verified, across moves and faults."""

import asyncio
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from os import PathLike
from pathlib import Path
from typing import Self
from urllib.parse import parse_qsl, unquote, urlsplit

from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import check_url, check_urls, open_session
from boxfleet_wire.util.tasks import cancel_all
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.sessions import WATCH
from client.reading.lookup import TitleLookup
from client.reading.viewing import LinkedViewing, Viewings, release


def split_watch_url(url: str) -> tuple[str, str, dict[str, str]]:
    """A watch URL's tracker, media path and query."""
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = urlsplit("")
    prefix, found, path = parts.path.partition(WATCH)
    if not (found and path and parts.netloc):
        raise InputError(
            f"a watch URL looks like http://tracker:8080/watch/film.mp4, not {url.partition('?')[0]!r}"
        )
    return (
        check_url(f"{parts.scheme}://{parts.netloc}{prefix}", "the tracker"),
        unquote(path),
        dict(parse_qsl(parts.query)),
    )


class Viewer:
    """Reads titles through a fleet.

        async with Viewer("http://127.0.0.1:8080") as viewer:
            async for chunk in viewer.stream("film.mp4"):
                ...

    Every byte is checked against the catalogue before it is given out. `tracker` may be several URLs,
    separated by commas. `origin` lets the viewer start while the tracker is down; `tls_ca` is a file of
    certificates to trust beside the system's.
    """

    def __init__(
        self, tracker: str, *, origin: str | None = None, tls_ca: str | PathLike[str] | None = None
    ) -> None:
        self._tracker = check_urls(tracker, "the tracker")
        self._origin = check_url(origin, "the origin") if origin else None
        self._tls_ca = Path(tls_ca) if tls_ca else None
        self._opened: TitleLookup | None = None

    @property
    def _lookup(self) -> TitleLookup:
        if self._opened is None:
            raise InputError("a Viewer works only inside `async with`")
        return self._opened

    async def __aenter__(self) -> Self:
        self._session = open_session(self._tls_ca)
        self._opened = TitleLookup(self._session, self._tracker, self._origin)
        self._viewings = Viewings(self._opened)
        self._releasing = asyncio.create_task(self._viewings.release_idle())
        try:
            await self._lookup.link.open(required=self._origin is None)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await cancel_all([self._releasing])
        await self._lookup.link.close()
        await self._session.close()
        self._opened = None

    async def size(self, path: str) -> int:
        """The length of the media file at `path`."""
        return (await self._lookup.find(PlayerRequest.of(path, {}, {}), 0)).located.file.size

    async def stream(
        self, path: str, start: int = 0, stop: int | None = None, *, query: Mapping[str, str] | None = None
    ) -> AsyncGenerator[bytes, None]:
        """The file's bytes from `start` up to `stop`. `query` holds a signed URL's parameters."""
        if start < 0 or (stop is not None and stop < start):
            raise InputError(f"cannot read from byte {start} up to byte {stop}")
        request = PlayerRequest.of(path, query or {}, {})
        located, refusal, _ = await self._lookup.find(request, start)
        if refusal is not None and refusal.status != 503:  # without a tracker, only the origin is asked
            raise refusal
        viewing, size = LinkedViewing(self._viewings), located.file.size
        stop = size if stop is None else min(stop, size)
        try:
            async with aclosing(self._viewings.read(viewing, request, located, start, stop)) as blocks:
                async for block in blocks:
                    yield block
        finally:
            release(viewing.end(time.monotonic()))
