"""A local HTTP endpoint that gives any player moves, failover and titles stored in parts."""

import asyncio
import ssl
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Final

import aiohttp
from aiohttp import web

from boxfleet_wire import health
from boxfleet_wire.audience import REPLACED, Audience, Visit
from boxfleet_wire.health import Figure, Health
from boxfleet_wire.listener import Listener
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Chunk, Unavailable, other_method, refusal, send_media
from client.link import Denied
from client.reader import Undelivered, Watcher
from client.seat import Seat
from client.usher import Usher
from client.viewer import WATCH

_SEATS: Final = 4096  # remembered, so that a player back from a pause is not a new request

log = Log("gateway")


class _Counts(Watcher):
    def __init__(self) -> None:
        self.moves = {"box": 0, "origin": 0}
        self.origin_bytes = self.sent_bytes = self.bad_pieces = self.failures = 0

    def moved(self, to_origin: bool) -> None:
        self.moves["origin" if to_origin else "box"] += 1

    def took_from_origin(self, length: int) -> None:
        self.origin_bytes += length

    def refused_piece(self) -> None:
        self.bad_pieces += 1


class Gateway:
    def __init__(self, session: aiohttp.ClientSession, tracker: str, origin: str | None = None) -> None:
        self._counts = _Counts()
        self._usher = Usher(session, tracker, origin, self._counts)
        self._knows_origin = origin is not None
        self._audience = Audience[Seat](_SEATS, lambda seat: seat.viewing.on_boxes or seat.is_reading)
        self._entering: dict[int, Seat] = {}  # until the tracker has answered
        self._health = Health(self._not_ready, self._figures)
        self.listener = Listener(self._handle)
        self.ready = asyncio.Event()

    async def run(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> None:
        link = self._usher.link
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

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.path in health.ROUTES:
            return self._health.answer(request.path)
        if not request.path.startswith(WATCH):
            return refusal(404, f"titles are at {WATCH}PATH")
        if (answer := other_method(request)) is not None:
            return answer
        path = request.path.removeprefix(WATCH)
        try:
            title, file = await self._usher.find(path)
            visit = Visit(request.remote or "", request.headers, request.query, title, file)
            # HEAD is not a viewing, nor its start.
            seat = await self._seat(visit, path, may_begin=request.method == "GET")
        except Denied as denied:
            return refusal(denied.status, str(denied))
        return await send_media(
            request,
            path,
            title.files[file].size,
            title.etag(file),
            lambda start, stop: self._chunks(seat, file, start, stop),
        )

    async def _seat(self, visit: Visit, path: str, may_begin: bool) -> Seat:
        key = visit.key()
        seat = self._entering.get(key) or self._audience.find(visit, time.monotonic())
        if seat is not None and seat.viewing.title.id != visit.title.id:
            raise Denied(410, REPLACED)
        if seat is None:
            seat = self._usher.seat(visit.title, path, visit.query)
            if may_begin:
                self._entering[key] = seat
                try:
                    await seat.enter()
                finally:
                    del self._entering[key]
                # Only now: a request that is refused must not displace a running viewing.
                self._audience.begin(visit, seat, time.monotonic())
        return seat

    async def _chunks(self, seat: Seat, file: int, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        try:
            async with aclosing(seat.read(file, start, stop)) as chunks:
                async for chunk in chunks:
                    self._counts.sent_bytes += len(chunk)
                    yield chunk
        except Denied as denied:
            raise Unavailable(denied.status, str(denied)) from None
        except Undelivered as error:
            self._counts.failures += 1
            log.warning("viewing failed", cause=str(error))
            raise Unavailable(502, str(error)) from None

    def _not_ready(self) -> str | None:
        link = self._usher.link
        return None if link.welcome or self._knows_origin else f"no link to the tracker: {link.trouble}"

    def _figures(self) -> list[Figure]:
        counts, link = self._counts, self._usher.link
        return [
            Figure("gateway_linked", "1 while the gateway has its tracker", link.up),
            Figure("gateway_viewings", "Viewings that hold slots", len(link.followers)),
            Figure("gateway_sent_bytes_total", "Bytes given to players", counts.sent_bytes),
            Figure("gateway_origin_bytes_total", "Bytes taken from the origin", counts.origin_bytes),
            Figure("gateway_moves_total", "Moves followed", counts.moves, "to"),
            Figure("gateway_bad_pieces_total", "Pieces refused and fetched again", counts.bad_pieces),
            Figure("gateway_failures_total", "Responses that could not be finished", counts.failures),
        ]
