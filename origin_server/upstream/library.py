"""An upstream as a library: its titles are those that somebody has asked for."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import AsyncExitStack, closing
from functools import partial

from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import VERSION_PARAMETER, File
from boxfleet_wire.catalogue.listing import (
    UPSTREAM_BYTES_HEADER,
    UPSTREAM_TROUBLE_HEADER,
    Listed,
    ListingLog,
    encode,
)
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.health import Metric
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import open_session
from boxfleet_wire.util.digits import count_in
from origin_server.library import Library, file_replaced, log
from origin_server.upstream.addresses import Address, WebAddress
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.database import Database
from origin_server.upstream.discovery import Discovery
from origin_server.upstream.files import UpstreamFiles
from origin_server.upstream.known_titles import KnownTitles
from origin_server.upstream.live import send_live
from origin_server.upstream.records import Records
from origin_server.upstream.servable import require_servable
from origin_server.upstream.settings import UpstreamSettings
from origin_server.upstream.spool import Spool
from origin_server.upstream.titles import UpstreamTitles, is_document, is_segment


def _address(settings: UpstreamSettings) -> Address:
    if settings.url.lower().startswith("s3://"):
        if settings.header:
            raise InputError(
                "BOXFLEET_UPSTREAM_HEADER is for a web server; a bucket takes the AWS credentials"
            )
        from origin_server.upstream.s3 import BucketAddress  # botocore is slow to import

        return BucketAddress(settings.url, settings.endpoint)
    if settings.endpoint:
        raise InputError("--endpoint-url is for an upstream like s3://bucket/prefix")
    return WebAddress(settings.url, settings.header)


class Upstream(Library):
    _client: UpstreamClient
    _records: Records
    _known: KnownTitles
    _files: UpstreamFiles
    _titles: UpstreamTitles

    def __init__(self, settings: UpstreamSettings) -> None:
        self._settings, self._address = settings, _address(settings)
        # The tracker relies on an answer for as long again as the answer may be old.
        self._fresh_s = settings.recheck_s / 2
        self.listed = ListingLog(self._fresh_s)

    async def run(self, ready: Callable[[], None]) -> None:
        async with AsyncExitStack() as stack:
            await self._open(stack)
            await self._check()
            if self._settings.state_dir is None:
                log.warning("without --state-dir, a restart forgets all titles and empties the boxes")
            ready()
            await self._titles.follow_changes()

    async def _open(self, stack: AsyncExitStack) -> None:
        settings, fresh_s = self._settings, self._fresh_s
        session = await stack.enter_async_context(open_session(settings.tls_ca))
        self._client = UpstreamClient(session, self._address, settings.allowed_hosts)
        database = stack.enter_context(closing(Database(settings.state_dir, self._address.name)))
        spool = stack.enter_context(closing(Spool(settings.state_dir, limits.SPOOL_BYTES)))
        self._records, self._known = records, known = Records(database), KnownTitles(database)
        self._files = UpstreamFiles(self._client, records, known, spool, fresh_s, self._changed)
        stack.push_async_callback(self._files.stop)
        discovery = Discovery(self._files, records, known)
        self._titles = UpstreamTitles(known, records, discovery, self.listed, fresh_s)
        stack.push_async_callback(self._titles.stop)

    async def _check(self) -> None:
        """An upstream that has worked before may just be down, and what the fleet holds should play."""
        is_known = len(self.listed.listing) > 0
        try:
            async with asyncio.timeout(limits.CONNECT_S if is_known else limits.UPSTREAM_SILENCE_S):
                await self._client.check()
        except (Unavailable, TimeoutError) as trouble:
            if not is_known:
                raise self._address.unusable(str(trouble) or "no answer") from None
            log.warning("the upstream does not answer; serving what is known", cause=str(trouble))

    def _changed(self, path: str) -> None:
        self._titles.note_changed(path)

    async def details(self, listed: Listed) -> Title:
        return await self._titles.title(listed)

    async def file(self, path: str, version: str | None, will_be_read: bool = True) -> File:
        require_servable(path)
        known = self._records.file(path) if version else None
        if known is not None and known.file.id.hex() == version:
            return known.file  # the answer that brings its bytes shows if it has changed
        if (owner := self._known.owner(path)) is None:
            await self._titles.details_for(path)
            owner = self._known.owner(path)
        fetch_at_once = will_be_read and is_segment(path, owner)
        return (await self._files.look(path, is_document(path, owner), is_segment=fetch_at_once)).file

    def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        return self._files.read(file, start, stop)

    async def pass_through(
        self, request: web.BaseRequest, path: str, count: Callable[[int], None]
    ) -> web.StreamResponse:
        require_servable(path)
        send = partial(send_live, self._client, self._records, request, path, count)
        return await self._files.renewing(path, send)

    async def answer(self, question: str, path: str, query: Mapping[str, str]) -> bytes:
        if question == "title":
            require_servable(path)
            return await self._titles.details_for(path)
        if question in ("file", "probe"):  # a probe is for one who measures files that nobody has asked for
            return encode(await self.file(path, None, will_be_read=question == "file"))
        first = count_in(query.get("first", ""), 9)
        if question != "digests" or first is None:
            raise Unavailable(404, "this origin answers no such question")
        file = await self.file(path, version := query.get(VERSION_PARAMETER))
        if file.id.hex() != version:
            raise file_replaced()
        return await self._files.digests(file, first)

    def report(self) -> dict[str, str]:
        trouble = ascii(self._client.trouble or "")[1:-1]
        return {UPSTREAM_BYTES_HEADER: str(self._client.received_bytes), UPSTREAM_TROUBLE_HEADER: trouble}

    def metrics(self) -> list[Metric]:
        if not hasattr(self, "_client"):
            return []
        client = self._client
        return [
            Metric("origin_upstream_bytes_total", "Bytes that the upstream sent", client.received_bytes),
            Metric("origin_upstream_requests_total", "Requests to the upstream", client.requests),
            Metric("origin_upstream_up", "0 while the upstream fails", client.trouble is None),
        ]
