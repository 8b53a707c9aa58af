"""An endpoint for stock players. It carries their bytes, checked, or else redirects them to boxes."""

import asyncio
import ssl
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.playlists.formats import suffix_of
from boxfleet_wire.errors import Denial
from boxfleet_wire.http import health
from boxfleet_wire.http.cors import for_pages
from boxfleet_wire.http.health import Health, Metric
from boxfleet_wire.http.listener import Listener
from boxfleet_wire.http.media import (
    Document,
    Unavailable,
    other_method,
    query_of,
    redirect,
    refusal,
    send_media,
)
from boxfleet_wire.http.network import NETWORK_ERRORS
from boxfleet_wire.http.proxies import Network, Proxies
from boxfleet_wire.http.ranges import ANY_SIZE, Span, asked_span
from boxfleet_wire.protocol.lease import MOVABLE, OWNED
from boxfleet_wire.protocol.messages import Located
from boxfleet_wire.util.logs import Log
from boxfleet_wire.viewing.audience import Audience, Visit
from boxfleet_wire.viewing.documents import Documents
from boxfleet_wire.viewing.sessions import WATCH, Credentials, session_path, split_session, split_unread
from boxfleet_wire.viewing.signing import proof_in
from client.gateway.redirects import Redirects
from client.reading.lookup import TitleLookup
from client.reading.origin_reads import OriginReads
from client.reading.stripe_reader import Corrupt, Undelivered, Watcher
from client.reading.viewing import Viewing

log = Log("gateway")


@dataclass(frozen=True)
class GatewaySettings:
    tracker: str
    origin: str | None = None
    redirect: bool = False
    trusted_proxies: Sequence[Network] = ()
    viewer_secret: str | None = field(default=None, repr=False)
    class_header: str | None = None
    cors_origins: Sequence[str] = ()


class _Counts(Watcher):
    def __init__(self) -> None:
        self.moves = {"box": 0, "origin": 0}
        self.redirects = {"box": 0, "origin": 0}
        self.origin_bytes = self.sent_bytes = self.bad_pieces = self.failures = 0

    def moved(self, to_origin: bool) -> None:
        self.moves["origin" if to_origin else "box"] += 1

    def took_from_origin(self, length: int) -> None:
        self.origin_bytes += length

    def refused_piece(self) -> None:
        self.bad_pieces += 1


class Gateway:
    def __init__(self, settings: GatewaySettings, session: aiohttp.ClientSession) -> None:
        self._settings, self._session = settings, session
        self._counts, self._shared = _Counts(), OriginReads()
        self._lookup = TitleLookup(session, settings.tracker, settings.origin, settings.viewer_secret)
        self._proxies = Proxies(settings.trusted_proxies, log, settings.class_header)
        self._documents, self._redirects = Documents(session, log), Redirects(session)
        self._audience = Audience[Viewing](
            limits.REMEMBERED_VIEWERS, lambda viewing: viewing.is_active, ends_old=False
        )
        self._health = Health(self._not_ready, self._metrics)
        self.listener = Listener(for_pages(self._handle, settings.cors_origins), exempt=self._proxies.trusts)
        self.ready = asyncio.Event()

    async def run(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> None:
        link = self._lookup.link
        try:
            await self.listener.start(host, port, tls)
            await link.open(required=False)
            if not link.up:
                log.warning("no link to the tracker; retrying", cause=link.trouble)
            log.info("serving", url=self.listener.url + WATCH)
            self.ready.set()
            await asyncio.Future()
        finally:
            await self.listener.stop()
            await link.close()

    @property
    def _is_redirecting(self) -> bool:
        """No player can put stripes together, so those are always carried."""
        welcome = self._lookup.link.welcome
        return self._settings.redirect and (welcome is None or welcome.stripes == 1)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path = request.path
        if path in health.ROUTES:
            return self._health.answer(path)
        if not path.startswith(WATCH):
            return refusal(404, f"titles are at {WATCH}PATH")
        if (answer := other_method(request)) is not None:
            return answer
        try:
            path, span = path[len(WATCH) :], asked_span(request.headers, ANY_SIZE)
            token, name = split_unread(path)
            viewing = self._audience.of_session(token) if self._is_redirecting else None
            # Within a chunk that the tracker has allowed this session, it need not be asked.
            if viewing and request.method == "GET" and (found := viewing.chunk_with(name, span)):
                return await self._redirect(viewing, *found, name, span[0], Credentials(None, token))
            return await self._watch(request, *split_session(path), span)
        except Denial as denial:
            return refusal(denial.status, str(denial))

    async def _watch(
        self, request: web.BaseRequest, token: str, path: str, asked: Span
    ) -> web.StreamResponse:
        query = query_of(request)
        shown, address = Credentials(proof_in(query), token), self._proxies.address(request)
        stop = asked[1] if self._is_redirecting else 0
        located, refused, new_session = await self._lookup.find(path, asked[0], shown, stop)
        file, chunk = located.file, located.chunk
        if refused is not None:
            raise refused
        if new_session:
            return redirect(self._proxies.base_url(request) + session_path(new_session, file.path))
        if file.is_document:
            return await self._document(request, located)
        if file.is_live:
            return redirect(file.origin_url(self._lookup.origin))
        version = None if located.in_package else file.id
        viewing = self._viewing(
            request, Visit(address, request.headers, query, token, located.title, version)
        )
        if not self._is_redirecting:
            return await self._carry(request, viewing, path, located, shown)
        span = asked_span(request.headers, file.size)
        if chunk is None or (extent := chunk.find(file.path, *span)) is None or request.method == "HEAD":
            self._counts.redirects["origin"] += 1
            return redirect(file.origin_url(self._lookup.origin))
        return await self._redirect(viewing, chunk, extent, path, span[0], shown)

    def _viewing(self, request: web.BaseRequest, visit: Visit) -> Viewing:
        """HEAD is not a viewing, nor its start."""
        flags = MOVABLE | OWNED
        if self._is_redirecting:
            flags = MOVABLE if request.query.get("moves") == "1" else 0
        if request.method == "HEAD":
            return Viewing(self._lookup)
        now = time.monotonic()
        known = self._audience.find(visit, now)
        if known is not None and not (
            self._audience.may_be_another(visit) and (known.responses or self._is_redirecting)
        ):
            return known
        viewing = Viewing(
            self._lookup,
            self._counts,
            visit.address,
            flags,
            self._shared,
            self._proxies.viewer_class(request),
        )
        return self._audience.begin(visit, viewing, now)

    async def _redirect(
        self, viewing: Viewing, chunk: Chunk, extent: int, path: str, offset: int, shown: Credentials
    ) -> web.StreamResponse:
        playback = viewing.playback(chunk, path, offset, shown)
        outcome = await playback.enter()
        if not shown.session:  # a second request may then be another player's
            playback.last_redirect = None
        url = await self._redirects.box_for(playback, extent, offset, path)
        self._counts.redirects["box" if url else "origin"] += 1
        return redirect(
            url or chunk.extents[extent].origin_url(self._lookup.origin),
            outcome,
            playback.reservation.waited_s,
        )

    async def _document(self, request: web.BaseRequest, located: Located) -> web.StreamResponse:
        """From the origin, or while that is down from the tracker's own copy."""
        file = located.file
        try:
            return await self._documents.send(request, file, Extent.of(file), self._lookup.origin)
        except Unavailable as trouble:
            url = URL(self._lookup.link.tracker + request.rel_url.raw_path_qs, encoded=True)
            with suppress(*NETWORK_ERRORS):
                async with (
                    asyncio.timeout(limits.CONNECT_S),
                    self._session.get(url, raise_for_status=True) as got,
                ):
                    data = await got.read()
                suffix = suffix_of(data, file.path) if file.role == "playlist" else ""
                return await Document(file.path + suffix, data).send(request)
            return trouble.response()

    async def _carry(
        self, request: web.BaseRequest, viewing: Viewing, path: str, located: Located, shown: Credentials
    ) -> web.StreamResponse:
        async def source(start: int, stop: int) -> AsyncGenerator[bytes, None]:
            try:
                async with aclosing(viewing.read(path, located, start, stop, shown)) as blocks:
                    async for block in blocks:
                        self._counts.sent_bytes += len(block)
                        yield block
            except Denial as denial:
                raise Unavailable(denial.status, str(denial)) from None
            except Undelivered as error:
                self._counts.failures += 1
                log.warning("viewing failed", cause=str(error))
                raise Unavailable(502 if isinstance(error, Corrupt) else 503, str(error)) from None

        viewing.responses += 1
        try:
            return await send_media(request, path, located.file.size, located.file.etag, source)
        finally:
            viewing.responses -= 1

    def _not_ready(self) -> str | None:
        link = self._lookup.link
        return None if link.welcome or self._settings.origin else f"no link to the tracker: {link.trouble}"

    def _metrics(self) -> list[Metric]:
        counts, link = self._counts, self._lookup.link
        return [
            Metric("gateway_linked", "1 while the gateway has its tracker", link.up),
            Metric("gateway_viewings", "Viewings that hold slots", len(link.followers)),
            Metric("gateway_sent_bytes_total", "Bytes given to players", counts.sent_bytes),
            Metric("gateway_origin_bytes_total", "Bytes taken from the origin", counts.origin_bytes),
            Metric("gateway_redirects_total", "Players sent on for their bytes", counts.redirects, "to"),
            Metric("gateway_moves_total", "Moves followed", counts.moves, "to"),
            Metric("gateway_bad_pieces_total", "Pieces refused and fetched again", counts.bad_pieces),
            Metric("gateway_failures_total", "Responses that could not be finished", counts.failures),
        ]
