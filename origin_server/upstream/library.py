"""An upstream as a library: its titles are those that somebody has asked for."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import VERSION_PARAMETER, File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import (
    UPSTREAM_BYTES_HEADER,
    UPSTREAM_TROUBLE_HEADER,
    Listed,
    ListingLog,
    encode,
)
from boxfleet_wire.catalogue.playlists import is_playlist
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.health import Metric
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import open_session
from boxfleet_wire.util.digits import count_in
from boxfleet_wire.util.tasks import SharedWork
from origin_server.library import Library, file_replaced, log
from origin_server.upstream.addresses import Address, WebAddress
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.discovery import Discovery
from origin_server.upstream.files import UpstreamFiles, require_servable
from origin_server.upstream.live import send_live
from origin_server.upstream.naming import is_servable
from origin_server.upstream.records import Records
from origin_server.upstream.settings import UpstreamSettings
from origin_server.upstream.spool import Spool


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
    _files: UpstreamFiles
    _discovery: Discovery

    def __init__(self, settings: UpstreamSettings) -> None:
        self._settings, self._address = settings, _address(settings)
        # The tracker relies on an answer for as long again as the answer may be old.
        self._fresh_s = settings.recheck_s / 2
        self.listed, self.catalogue = ListingLog(self._fresh_s), Catalogue()
        self._learning = SharedWork[Title]()
        self._outdated: dict[str, float] = {}  # titles, with when one of their files was found changed
        self._news = asyncio.Event()

    async def run(self, ready: Callable[[], None]) -> None:
        settings = self._settings
        async with AsyncExitStack() as stack:
            session = await stack.enter_async_context(open_session(settings.tls_ca))
            self._client = UpstreamClient(session, self._address, settings.allowed_hosts)
            self._records = stack.enter_context(closing(Records(settings.state_dir, self._address.name)))
            spool = stack.enter_context(closing(Spool(settings.state_dir, limits.SPOOL_BYTES)))
            self._files = UpstreamFiles(self._client, self._records, spool, self._fresh_s, self._changed)
            stack.push_async_callback(self._files.stop)
            stack.push_async_callback(self._learning.stop)
            self._discovery = Discovery(self._files, self._records)
            self.listed.add(self._records.titles())
            await self._check()
            if settings.state_dir is None:
                log.warning("without --state-dir, a restart forgets all titles and empties the boxes")
            ready()
            await self._follow_changes()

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
        if owner := self._records.owner(path):
            self._outdated.setdefault(owner[0], time.time())
            self._news.set()

    async def _follow_changes(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            for front in list(self._outdated):
                with suppress(Unavailable):
                    await self._learning.do(front, partial(self._learn, front))

    async def _learn(self, front: str) -> Title:
        """Whoever finds a change meanwhile waits for this answer too, so it is then learnt once more."""
        title = await self._learn_once(front)
        return await self._learn_once(front) if front in self._outdated else title

    async def _learn_once(self, front: str) -> Title:
        """Files are seldom replaced alone, so after one change all that is known of the title is checked."""
        records = self._records
        try:
            if (since := self._outdated.get(front)) is not None:
                known = records.known_members(front)
                documents = {path for path in known if self._is_document(path)}
                await self._discovery.look_at(documents, True, since)
                await self._discovery.look_at(set(known) - documents, False, since)
                del self._outdated[front]
            title = await self._discovery.learn(front)
        except Unavailable as trouble:
            if trouble.status == 404 and front in self.listed.listing.by_path:
                self._publish(Listed(front), ())
            elif since is not None:
                self._outdated[front] = since
            raise
        for file in list(title.files)[1:]:
            if file.path in self.listed.listing.by_path:
                self._publish(Listed(file.path), ())
        self._publish(Listed.of(title), list(title.files))
        return title

    def _publish(self, listed: Listed, files: Sequence[File]) -> None:
        self._records.set_title(listed, files)
        self.listed.add([listed])

    def _is_document(self, path: str) -> bool:
        owner = self._records.owner(path)
        return is_playlist(path) or (owner is not None and owner[0] != path and owner[1] in ("key", "init"))

    async def details(self, listed: Listed) -> Title:
        if listed.details is not None and not listed.details.is_package:
            return listed.details
        return await self._discovery.assemble(listed.path)

    async def _find(self, path: str) -> Title:
        require_servable(path)
        front, _ = self._records.owner(path) or (path, None)
        if front in self._outdated or front in self._learning or front not in self.listed.listing.by_path:
            return await self._learning.do(front, partial(self._learn, front))
        return await self.details(self.listed.listing.by_path[front])

    async def file(self, path: str, version: str | None) -> File:
        known = self._records.file(path) if version and is_servable(path) else None
        if known is not None and known.file.id.hex() == version:
            return known.file  # the answer that brings its bytes shows if it has changed
        if not (is_servable(path) and self._records.owner(path)):
            await self._find(path)
        return (await self._files.look(path, self._is_document(path))).file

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
            return encode(await self._find(path))
        if question == "file":
            return encode(await self.file(path, None))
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
