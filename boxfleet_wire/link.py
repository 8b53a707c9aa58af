"""One end of a control link: batched messages over a WebSocket, with a bounded outgoing queue."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final, TypeVar

import aiohttp
from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.errors import PeerError
from boxfleet_wire.messages import PROTOCOL, Message, Reader, encode

PROTOCOL_HEADER: Final = "Boxfleet-Protocol"
REFUSAL_HEADER: Final = "Boxfleet-Refusal"  # a WebSocket client sees a refusal's headers, not its body
BOX_ROUTE: Final = "/link/box"
VIEWER_ROUTE: Final = "/link/viewer"

M = TypeVar("M")


class Link:
    """`send` never waits: what is sent in one turn of the event loop leaves in one frame."""

    def __init__(
        self,
        socket: web.WebSocketResponse | aiohttp.ClientWebSocketResponse,
        frame_bytes: int,
        queue_bytes: int = limits.LINK_QUEUE_BYTES,
    ) -> None:
        self._socket = socket
        self._frame_bytes = frame_bytes  # the most that the other end accepts
        self._queue_bytes = queue_bytes
        self._loop = asyncio.get_running_loop()
        self._batch: list[Message] = []
        self._frames: list[bytes] = []
        self._unsent_bytes = 0
        self._writer: asyncio.Task[None] | None = None
        self._reading: asyncio.Timeout | None = None
        self.closed = False

    def send(self, message: Message) -> None:
        if not self._batch:
            self._loop.call_soon(self._flush)
        self._batch.append(message)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if self.closed or not batch:
            return
        self._queue(batch)
        if self._unsent_bytes > max(self._queue_bytes, len(self._frames[0])):
            self.cut()
        elif self._writer is None:
            self._writer = self._loop.create_task(self._write())

    def _queue(self, batch: list[Message]) -> None:
        frame = encode(batch)
        if len(frame) >= self._frame_bytes and len(batch) > 1:
            self._queue(batch[: len(batch) // 2])
            self._queue(batch[len(batch) // 2 :])
        else:
            self._frames.append(frame)
            self._unsent_bytes += len(frame)

    async def _write(self) -> None:
        try:
            while self._frames:
                await self._socket.send_bytes(self._frames[0])
                self._unsent_bytes -= len(self._frames.pop(0))
        except (OSError, aiohttp.ClientError):
            self.cut()
        finally:
            self._writer = None

    def cut(self) -> None:
        """Stop sending, and end `receive`."""
        self.closed = True
        if self._reading is not None and not self._reading.expired():
            self._reading.reschedule(0)

    async def receive(self, read: Reader[M]) -> list[M]:
        """The next frame's messages. Raises ConnectionError once the link has ended."""
        if not self.closed:
            with suppress(TimeoutError):
                try:
                    async with asyncio.timeout(None) as self._reading:
                        frame = await self._socket.receive()
                finally:
                    self._reading = None
                if frame.type is aiohttp.WSMsgType.BINARY:
                    return read(frame.data)
                if frame.type is aiohttp.WSMsgType.TEXT:
                    raise PeerError("malformed message: frames must be binary")
        raise ConnectionError("the link was closed")

    async def close(self) -> None:
        """Send what is queued, if the peer takes it promptly, and close."""
        self._flush()
        self.closed = True
        with suppress(TimeoutError, OSError, aiohttp.ClientError):
            async with asyncio.timeout(0.5):
                if self._writer is not None:
                    await self._writer
                await self._socket.close()


@asynccontextmanager
async def dial(
    session: aiohttp.ClientSession, url: str, secret: str | None, frame_bytes: int
) -> AsyncIterator[tuple[Link, str]]:
    """Open a link to the tracker. Gives the link and this end's address on the route to the tracker."""
    headers = {PROTOCOL_HEADER: str(PROTOCOL)}
    if secret:
        headers["Authorization"] = f"Bearer {secret}"
    try:
        async with asyncio.timeout(limits.CONNECT_S):
            socket = await session.ws_connect(
                url, headers=headers, max_msg_size=limits.TRACKER_FRAME_BYTES, heartbeat=limits.REQUEST_HEAD_S
            )
    except aiohttp.WSServerHandshakeError as error:
        reason = error.headers.get(REFUSAL_HEADER) if error.headers else None
        if reason is None and error.status >= 500:
            raise ConnectionError(f"it answers HTTP {error.status}, so it may not be ready") from None
        raise PeerError(reason or f"{url} is not a boxfleet tracker (HTTP {error.status})") from None
    link = Link(socket, frame_bytes)
    try:
        yield link, socket.get_extra_info("sockname", ("",))[0]
    finally:
        await link.close()
