"""Serving `/v/{lease}/{file}` to players, and `/v/{lease}`, a copy's own bytes, to viewers and boxes."""

import asyncio
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from box_agent.cache import Cache
from box_agent.changes import Changes
from box_agent.copy import Copy
from box_agent.slots import NoSlot, Slot, Slots, describe
from box_agent.uplink import Pace, Uplink
from boxfleet_wire import limits
from boxfleet_wire.lease import MOVABLE, OWNED, PROBE, SEGMENTED, SLOTLESS, Lease, Signer
from boxfleet_wire.media import PACE_HEADER, Chunk, Unavailable, other_method, refusal, send_media
from boxfleet_wire.messages import Resume, Resumed

AskTracker = Callable[[Resume], Awaitable[Resumed | None]]  # None: the tracker cannot be reached


class Uploads:
    def __init__(
        self, cache: Cache, slots: int, signer: Signer, clock: Callable[[], float], ask: AskTracker
    ) -> None:
        self.cache, self.signer, self.clock, self.ask = cache, signer, clock, ask
        self.slots = Slots(slots)
        self.uplink = Uplink(slots)
        self.freed = Changes()
        self.sent_bytes = 0
        self.refusals = {"bad_lease": 0, "no_slot": 0}
        self.last_player_at = 0.0

    def drop(self, stream: int, serial: int) -> None:
        slot = self.slots.drop(stream, serial, self.clock())
        if slot is not None:
            slot.moved = True
            for cut in slot.cutters.values():
                cut()
            self.freed.fire()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if (answer := other_method(request)) is not None:
            return answer
        token, named, name = request.path.removeprefix("/v/").partition("/")
        lease = self.signer.verify_token(token)
        if lease is None or (lease.flags & PROBE and request.method != "HEAD"):
            self.refusals["bad_lease"] += 1
            return refusal(403, "this lease is not valid at this box")
        if self.clock() > lease.expires + limits.RESUME_S and lease.stream not in self.slots.held:
            return refusal(410, "this lease has expired; open the watch URL again")
        if not lease.flags & OWNED:
            self.last_player_at = self.clock()
        upload = Upload(self, request, lease, name if named else None)
        try:
            return await upload.answer()
        except Unavailable as trouble:
            return trouble.response()
        finally:
            upload.leave()


class Upload:
    """One response."""

    def __init__(self, box: Uploads, request: web.BaseRequest, lease: Lease, name: str | None) -> None:
        self._box, self._request, self._lease, self._name = box, request, lease, name
        self._slot: Slot | None = None
        self._waiting = False  # for the viewer to take what was sent
        self._started = False

    async def answer(self) -> web.StreamResponse:
        lease, cache = self._lease, self._box.cache
        takes_slot = self._request.method == "GET" and not lease.flags & SLOTLESS
        if takes_slot:
            await self._claim()
        copy = await cache.find(lease.title, lease.part)
        if copy is None and takes_slot and self._name is not None:
            # The tracker has just heard of the loss: it names another place, or has the copy filled again.
            self.leave()
            if await self._renew(pinned=False):
                await self._claim()
                copy = await cache.find(lease.title, lease.part)
        if copy is None:
            raise Unavailable(503, "this box does not hold the title")
        title = copy.layout.title
        name, base, size, etag = "", 0, copy.layout.size, f'"{title.id.hex()}-part{lease.part}"'
        if self._name is not None:
            file = title.file_index.get(self._name) if title.is_package else 0
            if file is None or copy.layout.parts > 1:
                raise Unavailable(404, "the title has no such file")
            name, base, size, etag = self._name, title.offsets[file], title.files[file].size, title.etag(file)
        return await send_media(
            self._request, name, size, etag, lambda start, stop: self._chunks(copy, base + start, base + stop)
        )

    async def _claim(self) -> None:
        """Take the stream's slot, or raise Unavailable, with a redirect if the stream is elsewhere."""
        box = self._box
        pinned = self._started and not self._lease.flags & MOVABLE
        alone = False
        try:
            async with asyncio.timeout(
                limits.PIECE_WAIT_S if pinned else limits.SLOT_WAIT_S + limits.ANSWER_S
            ):
                while isinstance(slot := box.slots.claim(self._lease, box.clock(), alone), NoSlot):
                    if slot is NoSlot.FULL:
                        await box.freed.wait()
                    else:
                        alone = not await self._renew(pinned)
        except TimeoutError:
            box.refusals["no_slot"] += 1
            raise Unavailable(503, "every slot of this box is taken") from None
        if slot.connections >= limits.CONNECTIONS_PER_STREAM:
            raise Unavailable(429, "too many connections on one lease")
        self._slot = slot
        slot.connections += 1
        slot.sending += 1

    async def _renew(self, pinned: bool) -> bool:
        """Ask the tracker where the stream is now. False if it cannot be reached."""
        answer = await self._box.ask(Resume(describe(self._lease), self._name or "", pinned))
        if answer is None:
            return False
        renewed = self._box.signer.verify(answer.lease)
        if renewed is not None:
            self._lease = renewed
        elif pinned:
            await asyncio.sleep(limits.BEAT_S)
        elif self._name is None or answer.location is None:
            raise Unavailable(410, "this stream has ended or moved")
        else:
            raise Unavailable(307, "moved", answer.location)
        return True

    def leave(self) -> None:
        slot, self._slot = self._slot, None
        if slot is not None:
            slot.sending -= not self._waiting
            slot.cutters.pop(self, None)
            self._box.slots.leave(slot, self._box.clock())
            if not slot.held:
                self._box.freed.fire()

    def _notice_stalls(self, transport: asyncio.Transport, chunk: int) -> None:
        """Keep little unsent data here and in the kernel, so that a viewer who stops reading shows."""
        transport.set_write_buffer_limits(high=1, low=0)
        with suppress(OSError, AttributeError):
            transport.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2 * chunk
            )

    async def _turn(self, pace: Pace, length: int) -> None:
        """Wait until this response may send a chunk."""
        box = self._box
        while (slot := self._slot) is not None:
            # A segment goes on to its end after a move, on what uplink the box has left.
            finishing = self._started and slot.lease.flags & SEGMENTED and slot.moved
            if not slot.held and not finishing:
                self.leave()
                await self._claim()
            elif wait := box.uplink.take(slot, pace, length, box.clock()):
                await asyncio.sleep(max(wait, 0.001))
            else:
                return

    async def _chunks(self, copy: Copy, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        box, request = self._box, self._request
        layout, transport = copy.layout, request.transport
        if transport is None:
            raise ConnectionResetError
        pace = Pace(
            request.headers.get(PACE_HEADER), box.uplink.slot_rate / layout.parts, layout.title.piece_size
        )
        self._notice_stalls(transport, pace.chunk)
        # Each chunk is drained before the next read, so one buffer serves the whole response.
        scratch = bytearray(min(layout.size, max(pace.chunk, layout.title.piece_size)))
        try:
            with copy.in_use():
                while start < stop:
                    data = await box.cache.read(copy, start, stop, scratch)
                    for at in range(0, len(data), pace.chunk):
                        chunk = data[at : at + pace.chunk]
                        await self._turn(pace, len(chunk))
                        box.sent_bytes += len(chunk)
                        self._started = True
                        self._wait_for_viewer(True)
                        yield chunk
                        await request.writer.drain()
                        self._wait_for_viewer(False)
                    start += len(data)
        except ConnectionError:
            raise
        except OSError:
            raise Unavailable(503, "this box cannot read the title") from None

    def _wait_for_viewer(self, waiting: bool) -> None:
        slot, transport = self._slot, self._request.transport
        if slot is not None:
            self._waiting = waiting
            slot.sending += -1 if waiting else 1
            slot.quiet_since = self._box.clock()
            if transport is not None and slot.lease.flags & (MOVABLE | SEGMENTED) == MOVABLE:
                slot.cutters[self] = transport.close
