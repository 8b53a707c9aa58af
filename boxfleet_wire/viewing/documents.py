"""Playlists, keys and init segments: the small files that a tracker or gateway answers for itself."""

import functools
from collections import OrderedDict
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

import aiohttp
from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.files import File, Variables
from boxfleet_wire.catalogue.playlists import rewrite
from boxfleet_wire.catalogue.playlists.formats import suffix_of
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.downloads import Gone, fetch_range, read_exactly, skip
from boxfleet_wire.http.media import Unavailable, send_media
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.mirror import Mirror
from boxfleet_wire.util.tasks import SharedWork


def _key(extent: Extent) -> str:
    return f"{extent.file_id.hex()}-{extent.start}-{extent.stop}"


def _is_right(extent: Extent, data: bytes) -> bool:
    chunk, step = Chunk((extent,)), extent.piece_size
    pieces = (chunk.matches(piece, data[piece * step : (piece + 1) * step]) for piece in range(chunk.pieces))
    return len(data) == chunk.size and (chunk.is_unhashed or all(pieces))


class Documents:
    """Each is fetched from the origin once, and checked. With a `folder`, they outlive a restart."""

    def __init__(self, session: aiohttp.ClientSession, log: Log, folder: Path | None = None) -> None:
        self._session, self._log, self._mirror = session, log, Mirror(folder) if folder else None
        self._kept: OrderedDict[str, bytes] = OrderedDict()  # the least recently used first
        self._fetches = SharedWork[bytes]()
        self._rewritten = functools.lru_cache(1024)(self._rewrite)
        if folder is not None:
            with suppress(OSError):
                self._kept.update((path.name, path.read_bytes()) for path in folder.iterdir())
        self._unchecked = set(self._kept)
        self._bytes = sum(map(len, self._kept.values()))

    async def send(
        self, request: web.BaseRequest, file: File, extent: Extent, origin: str
    ) -> web.StreamResponse:
        """Raises Unavailable."""
        data, size, name = await self._get(extent, origin), file.size, file.path
        if file.role == "playlist":
            size = len(data := self._rewritten(data, file.path, origin, file.variables))
            name += suffix_of(data, file.path)  # which gives it its type

        async def source(start: int, stop: int) -> AsyncGenerator[bytes, None]:
            if not extent.start <= start <= stop <= extent.start + len(data):
                raise Unavailable(
                    416, "only the init segment of this file is here", extent.origin_url(origin)
                )
            yield data[start - extent.start : stop - extent.start]

        return await send_media(request, name, size, file.etag, source)

    def _rewrite(self, data: bytes, path: str, origin: str, variables: Variables) -> bytes:
        rewritten, notes = rewrite(data, path, origin, variables)
        for note in notes[:3]:
            self._log.warning("a playlist leads away from the fleet", playlist=path, cause=note)
        return rewritten

    async def fetch_all(self, title: Title, origin: str) -> None:
        """So that a title whose media is on the boxes plays while the origin is down."""
        extents = [Extent.of(file) for file in title.singles if file.is_document and file.is_measured]
        for init in (init for rendition in title.renditions for init in rendition.inits):
            if title.files[init.file].role == "media":
                extents.append(Extent.of(title.files[init.file], init.start, init.stop))
        with suppress(Unavailable):
            for extent in extents:
                await self._get(extent, origin)

    async def offer(self, file: File, data: bytes) -> None:
        if file.is_document and not file.version and _is_right(extent := Extent.of(file), data):
            await self._keep(_key(extent), data)

    async def _get(self, extent: Extent, origin: str) -> bytes:
        key = _key(extent)
        if key in self._kept and (key not in self._unchecked or _is_right(extent, self._kept[key])):
            self._unchecked.discard(key)
            self._kept.move_to_end(key)
            return self._kept[key]
        return await self._fetches.do(key, lambda: self._fetch(extent, origin))

    async def _fetch(self, extent: Extent, origin: str) -> bytes:
        url, start, stop, data = extent.origin_url(origin), extent.start, extent.stop, b""
        try:
            if stop > start:
                async with fetch_range(self._session, url, start, stop, limits.ORIGIN_SILENCE_S) as response:
                    await skip(response, start if response.status == 200 else 0)
                    data = await read_exactly(response, stop - start)
        except (Gone, *NETWORK_ERRORS) as error:
            raise Unavailable(503, f"the origin does not deliver {extent.path!r}: {explain(error)}") from None
        if not _is_right(extent, data):
            raise Unavailable(503, f"the origin's {extent.path!r} does not match the catalogue")
        await self._keep(_key(extent), data)
        return data

    async def _keep(self, key: str, data: bytes) -> None:
        self._bytes += len(data) - len(self._kept.get(key, b""))
        self._kept[key] = data
        dropped = []
        while self._bytes > limits.DOCUMENTS_BYTES:
            oldest, old = self._kept.popitem(last=False)
            self._bytes -= len(old)
            dropped.append(oldest)
        if self._mirror is not None:
            await self._mirror.write(key, data, dropped)
