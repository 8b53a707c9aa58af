"""The tracker's end of the box and viewer links."""

import asyncio
import math
from collections.abc import Awaitable, Callable

import aiohttp
from aiohttp import web

from boxfleet_wire import health, limits, messages
from boxfleet_wire.errors import InputError, PeerError
from boxfleet_wire.lease import box_id
from boxfleet_wire.link import PROTOCOL_HEADER, REFUSAL_HEADER, Link
from boxfleet_wire.logs import Log
from boxfleet_wire.media import refusal
from boxfleet_wire.network import NETWORK_ERRORS, check_url, explain
from boxfleet_wire.signing import same_secret
from tracker.desk.boxes import Caller
from tracker.shell.office import Office

log = Log("tracker")

_CHECKS_AT_ONCE = 64


def shows(request: web.BaseRequest, secret: str | None) -> bool:
    """Whether the request carries this secret as its bearer token."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return secret is not None and scheme.lower() == "bearer" and same_secret(token.strip(), secret)


def _turn_away(status: int, reason: str) -> web.Response:
    response = refusal(status, reason)
    response.headers[REFUSAL_HEADER] = reason
    return response


class Links:
    def __init__(
        self, office: Office, session: aiohttp.ClientSession, trust: Callable[[web.RequestHandler], None]
    ) -> None:
        self._office, self._session, self._trust = office, session, trust
        self._checks = asyncio.Semaphore(_CHECKS_AT_ONCE)
        self.closing = False  # the links then end without their boxes being taken for gone

    async def box(self, request: web.BaseRequest) -> web.StreamResponse:
        secret = self._office.settings.join_secret
        if secret is not None and not shows(request, secret):
            log.warning("box refused", address=request.remote, cause="wrong or missing join secret")
            return _turn_away(401, "the join secret is wrong or missing; set BOXFLEET_JOIN_SECRET")
        self._trust(request.protocol)
        return await self._serve(request, limits.BOX_FRAME_BYTES, limits.LINK_QUEUE_BYTES, self._talk_to_box)

    async def viewer(self, request: web.BaseRequest) -> web.StreamResponse:
        trusted = shows(request, self._office.settings.admin_token)
        if "Authorization" in request.headers and not trusted:
            return _turn_away(401, "the admin token is wrong")
        if trusted:
            return await self._serve(
                request, limits.BOX_FRAME_BYTES, limits.LINK_QUEUE_BYTES, self._talk_to_viewer
            )
        return await self._serve(
            request, limits.VIEWER_FRAME_BYTES, limits.VIEWER_QUEUE_BYTES, self._talk_to_viewer
        )

    async def _serve(
        self,
        request: web.BaseRequest,
        frame_bytes: int,
        queue_bytes: int,
        talk: Callable[[web.BaseRequest, Link], Awaitable[None]],
    ) -> web.StreamResponse:
        version = request.headers.get(PROTOCOL_HEADER, "")
        if version != str(messages.PROTOCOL):
            theirs = f"version {version[:9]}" if version.isascii() and version.isdigit() else "none"
            return _turn_away(
                400, f"this tracker speaks protocol version {messages.PROTOCOL}, and its peer {theirs}"
            )
        socket = web.WebSocketResponse(
            max_msg_size=frame_bytes, compress=False, heartbeat=2 * limits.REQUEST_HEAD_S
        )
        try:
            await socket.prepare(request)
        except ConnectionError:  # it gave up while it waited its turn
            return web.Response(status=503)
        link = Link(socket, queue_bytes)
        try:
            await talk(request, link)
        except PeerError as error:
            log.warning("peer refused", address=request.remote, cause=str(error))
            link.send(messages.Refused(str(error)))
        except (ConnectionError, TimeoutError):
            pass
        finally:
            transport = request.transport
            await link.close()
            if transport is not None and transport.get_write_buffer_size():
                transport.abort()  # it has stopped reading
        return socket

    async def _talk_to_box(self, request: web.BaseRequest, link: Link) -> None:
        office, caller = self._office, Caller(link.send, link.cut, request.remote or "")
        async with asyncio.timeout(limits.REQUEST_HEAD_S):
            batch = await link.receive(messages.read_from_box)
        join = batch.pop(0) if batch else None
        if not isinstance(join, messages.Join):
            raise PeerError("a box must join first")
        await self._check_address(join)
        try:
            office.boxes.join(caller, join, office.now())
            while True:
                office.boxes.receive(caller, batch, office.now())
                await asyncio.sleep(0)  # frames that are already here would keep everyone else waiting
                batch = await link.receive(messages.read_from_box)
        finally:
            if not self.closing:
                office.boxes.hang_up(caller, office.now())

    async def _check_address(self, join: messages.Join) -> None:
        """Viewers will be sent to this URL, so see that it leads to this box."""
        try:
            join.url = check_url(join.url, "the box's address")
            url, once = f"{join.url}/healthz", {"Connection": "close"}
            async with (
                self._checks,
                asyncio.timeout(limits.CONNECT_S),
                self._session.head(url, headers=once) as response,
            ):
                if response.headers.get(health.BOX_HEADER) == box_id(join.key):
                    return
            cause = "something else answers there"
        except (InputError, *NETWORK_ERRORS) as error:
            cause = explain(error)
        raise PeerError(
            f"the tracker cannot reach the box at {join.url}: {cause}; check the box's --host and --advertise"
        )

    async def _talk_to_viewer(self, request: web.BaseRequest, link: Link) -> None:
        office = self._office
        trusted = shows(request, office.settings.admin_token)
        viewer = office.viewers.connect(link.send, request.remote or "", trusted, office.now())
        # A viewing takes a few messages, so a raised request rate raises this one too.
        rate = math.inf if trusted else max(limits.MESSAGES_PER_LINK_S, 4 * office.settings.viewer_rate)
        paid_at = 0.0
        try:
            while True:
                batch = await link.receive(messages.read_from_viewer)
                office.viewers.receive(viewer, batch, now := office.now())
                paid_at = max(paid_at, now - 1) + (1 + len(batch)) / rate
                await asyncio.sleep(paid_at - now)  # if not for a time, then for one turn of the loop
        finally:
            office.viewers.hang_up(viewer)
