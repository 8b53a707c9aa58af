"""The embedded origin: it serves the catalogue and the titles in it, and counts what it sends."""

import asyncio
import ssl
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Final

from aiohttp import web

from boxfleet.origin.library import Library
from boxfleet_wire import health, limits
from boxfleet_wire.catalogue import CATALOGUE_FILE, Catalogue, Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.health import Figure, Health
from boxfleet_wire.listener import Listener
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Document, other_method, refusal, send_media

_RESTS_PER_SCAN: Final = 10  # so that watching a large folder takes a small share of a core

log = Log("origin")


class Origin:
    def __init__(self, library: Library) -> None:
        self._library = library
        self.catalogue = Catalogue()
        self._document = Document(CATALOGUE_FILE, b"")
        self._health = Health(self._not_ready, self._figures)
        self.sent_bytes = self._requests = 0
        # One host's load generator, or its boxes, may all come from one address.
        self.listener = Listener(self._handle, per_address=limits.REMEMBERED_VIEWERS)
        self.ready = asyncio.Event()

    async def run(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> None:
        try:
            await self.listener.start(host, port, tls)
            await self._refresh()
            log.info("serving", url=self.listener.url, titles=len(self.catalogue))
            self.ready.set()
            rest_s, said = limits.CATALOGUE_POLL_S, ""
            while True:
                await asyncio.sleep(rest_s)
                began = time.monotonic()
                try:
                    if not await self._refresh():
                        rest_s = max(limits.CATALOGUE_POLL_S, _RESTS_PER_SCAN * (time.monotonic() - began))
                except InputError as error:
                    if said != (said := str(error)):
                        log.warning("keeping the last catalogue", cause=said)
        finally:
            await self.listener.stop()

    async def _refresh(self) -> bool:
        catalogue = await asyncio.to_thread(self._library.refresh)
        if catalogue is not None:
            self.catalogue, self._document = catalogue, Document(CATALOGUE_FILE, catalogue.encode())
        return catalogue is not None

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        version = request.query.get("v")
        if version is None and request.path in health.ROUTES:
            return self._health.answer(request.path)
        if (answer := other_method(request)) is not None:
            return answer
        if reason := self._not_ready():
            return refusal(503, reason)
        path = request.path[1:]
        if path == CATALOGUE_FILE:
            return await self._document.send(request)
        found = self.catalogue.find(path)
        if found is None:
            return refusal(404, f"the catalogue has no {path!r}")
        title, file = found
        if version not in (None, title.id.hex()):
            return refusal(410, "the title has been replaced")
        self._requests += 1
        return await send_media(
            request,
            path,
            title.files[file].size,
            title.etag(file),
            lambda start, stop: self._counted(title, file, start, stop),
        )

    async def _counted(self, title: Title, file: int, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        async with aclosing(self._library.read(title, file, start, stop)) as chunks:
            async for chunk in chunks:
                self.sent_bytes += len(chunk)
                yield chunk

    def _not_ready(self) -> str | None:
        return None if self.ready.is_set() else "still indexing"

    def _figures(self) -> list[Figure]:
        return [
            Figure("origin_titles", "Titles in the catalogue", len(self.catalogue)),
            Figure("origin_requests_total", "Requests for media", self._requests),
            Figure(
                "origin_sent_bytes_total", "Bytes of media sent, to viewers and boxes alike", self.sent_bytes
            ),
        ]
