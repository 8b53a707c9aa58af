"""Reading one stripe of a chunk across moves and faults, without losing or trusting a byte."""

import asyncio
import posixpath
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing, suppress
from math import inf
from typing import NamedTuple, TypeVar

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.catalogue.digests import WrongDigests, learn_digest, learn_listed
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.http.downloads import Gone, fetch_range
from boxfleet_wire.http.media import ACCOUNT_HEADER, PACE_HEADER
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.protocol.lease import file_url, is_crossing, leased_url, rate_of
from boxfleet_wire.protocol.messages import Grant
from boxfleet_wire.util.backoff import Backoff
from client.reading.origin_reads import OriginReads

T = TypeVar("T")


class Undelivered(BoxfleetError):
    """Neither a box nor the origin delivers the title."""


class Corrupt(Undelivered):
    """The origin's bytes are not the ones that the catalogue names."""


class _BadPiece(ConnectionError):
    pass


class _Body(NamedTuple):
    """A response that is being read."""

    content: aiohttp.StreamReader
    leased: str | None  # the URL of the copy that it is from; None for the origin
    hops: int  # of the route, when it was asked for
    silence_s: float
    s_per_byte: float  # the most that it may take, beyond that silence
    crosses: bool  # from another zone


class _Trouble:
    """What has gone wrong since the last good piece."""

    __slots__ = ("backoff", "bad_at_origin", "boxes", "origin_since")

    def __init__(self) -> None:
        self.boxes = self.bad_at_origin = 0
        self.origin_since: float | None = None
        self.backoff = Backoff()


class Watcher:
    """Hears what happens to a viewing, and may set its pace. This one does neither."""

    def pace(self) -> tuple[float, float] | None:
        """Bytes a second, and bytes wanted at once; None for as fast as the box will go."""
        return None

    def moved(self, to_origin: bool) -> None: ...
    def handed_over(self, gap_s: float) -> None: ...
    def took_from_origin(self, length: int) -> None: ...
    def took_from_another_zone(self, length: int) -> None: ...
    def refused_piece(self) -> None: ...


class Route:
    """Where one stripe comes from at present."""

    __slots__ = ("_waits", "grant", "hops")

    def __init__(self, grant: Grant | None) -> None:
        self.grant = grant
        self.hops = 0
        self._waits: list[asyncio.Timeout] = []

    def change(self, grant: Grant | None) -> bool:
        """Follow the tracker's word. Whether that is a move, and not just a fresh lease."""
        moved = (grant and grant[0]) != (self.grant and self.grant[0])
        self.grant = grant
        if moved:
            self.hops += 1
            for wait in self._waits:
                if not wait.expired():
                    wait.reschedule(0)
        return moved

    async def unless_moved(self, work: Awaitable[T], timeout_s: float) -> T:
        """Raises TimeoutError when the time is up or the stripe moves."""
        async with asyncio.timeout(timeout_s) as wait:
            self._waits.append(wait)
            try:
                return await work
            finally:
                self._waits.remove(wait)

    async def wait_for_change(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            await self.unless_moved(asyncio.get_running_loop().create_future(), timeout_s)


class StripeReader:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        origin: str,
        account: int,
        layout: Layout,
        route: Route,
        slot_rate: float,
        watcher: Watcher,
        rehome: Callable[[int, Route, bool], Awaitable[None]],
        shared: OriginReads | None = None,
        place: int | None = None,
    ) -> None:
        """With a `place`, the layout is of the one file that a growing chunk has there."""
        self._session, self._origin, self._layout, self._route = session, origin, layout, route
        self._slot_rate, self._watcher, self._rehome = slot_rate, watcher, rehome
        self._account, self._shared, self._place = account, shared, place
        self._partial: list[bytes] = []  # of the piece being read; it survives a move
        self._partial_bytes = 0
        self._cut_at: float | None = None

    def pieces(self, index: int, stop: int) -> AsyncGenerator[bytes, None]:
        return (
            self._read_pieces(index, stop) if self._shared is None else self._share(self._shared, index, stop)
        )

    async def _share(self, shared: OriginReads, index: int, stop: int) -> AsyncGenerator[bytes, None]:
        async with aclosing(self._read_pieces(index, stop, boxes_only=True)) as pieces:
            async for piece in pieces:
                index += 1
                yield piece
        async with aclosing(shared.pieces(self._layout, index, stop, self._for_all)) as pieces:
            async for piece in pieces:
                yield piece

    def _for_all(self, index: int, stop: int) -> AsyncGenerator[bytes, None]:
        """From the origin, whatever becomes of this reader."""
        place = self._session, self._origin, 0, self._layout, Route(None)
        return StripeReader(*place, self._slot_rate, self._watcher, self._rehome).pieces(index, stop)

    async def _read_pieces(
        self, index: int, stop: int, boxes_only: bool = False
    ) -> AsyncGenerator[bytes, None]:
        route, trouble = self._route, None
        while index < stop and not (boxes_only and route.grant is None):
            grant, hops = route.grant, route.hops
            end = stop if grant else self._layout.run_end(index, stop)
            try:
                async with AsyncExitStack() as stack:
                    body = await self._open(stack, grant, index, end)
                    while index < end and route.hops == hops:
                        yield await self._piece(body, index)
                        index, trouble = index + 1, None
                if route.hops != hops:
                    self._cut_at = time.monotonic()
            except (Gone, *NETWORK_ERRORS) as error:
                self._cut_at = self._cut_at or time.monotonic()
                if route.hops != hops or route.grant is not grant:
                    continue
                trouble = trouble or _Trouble()
                if grant is None:
                    self._judge_origin(error, trouble)
                    await route.wait_for_change(trouble.backoff.next())
                else:
                    trouble.boxes += 1
                    await self._rehome(self._layout.stripe, route, trouble.boxes >= limits.BOXES_TRIED)

    def _judge_origin(self, error: BaseException, trouble: _Trouble) -> None:
        """Raise if asking again will not help."""
        path, now = self._layout.chunk.path, time.monotonic()
        trouble.origin_since = trouble.origin_since or now
        trouble.bad_at_origin += isinstance(error, _BadPiece)
        if trouble.bad_at_origin >= limits.FILL_MISMATCHES or isinstance(error, WrongDigests):
            raise Corrupt(f"the origin's {path!r} does not match the catalogue") from None
        if isinstance(error, Gone):
            raise Undelivered(f"the origin no longer has this version of {path!r} ({error})") from None
        if now - trouble.origin_since > limits.PIECE_WAIT_S:
            raise Undelivered(f"the origin does not deliver {path!r}: {explain(error)}") from None

    async def _open(self, stack: AsyncExitStack, grant: Grant | None, index: int, end: int) -> _Body:
        """The bytes from where we are up to piece `end`."""
        layout, headers, hops = self._layout, {}, self._route.hops
        length = layout.offsets[end] - layout.offsets[index]
        extent, start = layout.in_file(index)
        if grant is None:
            url, leased = extent.origin_url(self._origin), None
            silence_s, s_per_byte = limits.ORIGIN_SILENCE_S, inf
        else:
            url = leased = leased_url(*grant)
            if self._place is not None:
                url = file_url(leased, self._place, posixpath.basename(extent.path), extent.file_id)
            start, rate = layout.offsets[index], self._slot_rate / layout.stripes
            if self._account:
                headers[ACCOUNT_HEADER] = str(self._account)
            if pace := self._watcher.pace():
                rate = min(rate, pace[0] / layout.stripes)
                headers[PACE_HEADER] = f"{pace[0] / layout.stripes} {pace[1] / layout.stripes}"
            rate = min(rate, rate_of(grant[1]) or rate)  # a box with an uplink owes only the chunk's own
            silence_s = limits.SILENCE_S + min(extent.piece_size, limits.LEAST_WRITE_BYTES) / rate
            s_per_byte = 1 / (rate * limits.SLOWEST_PACE)
        first = start + self._partial_bytes
        request = fetch_range(
            self._session, url, first, start + length, None, headers, from_box=grant is not None
        )
        response = await self._route.unless_moved(stack.enter_async_context(request), silence_s)
        crosses = leased is not None and is_crossing(leased)
        body = _Body(response.content, leased, hops, silence_s, s_per_byte, crosses)
        skip = first if response.status == 200 else 0  # the server ignores Range
        if skip and grant is not None:
            raise ConnectionError("the box ignores Range")
        while skip:
            skip -= len(await self._read(body, min(skip, limits.MIB), inf))
        return body

    async def _read(self, body: _Body, most: int, deadline: float) -> bytes:
        if self._route.hops != body.hops:
            raise ConnectionError("moved")
        from_origin = self._route.grant is None
        data = body.content.read_nowait(most) or await self._route.unless_moved(
            body.content.read(most), min(body.silence_s, deadline - time.monotonic())
        )
        if not data:
            raise ConnectionError("the response ended early")
        if from_origin:
            self._watcher.took_from_origin(len(data))
        elif body.crosses:
            self._watcher.took_from_another_zone(len(data))
        if self._cut_at is not None:
            self._watcher.handed_over(time.monotonic() - self._cut_at)
            self._cut_at = None
        return data

    async def _piece(self, body: _Body, index: int) -> bytes:
        length = self._layout.length(index)
        deadline = time.monotonic() + body.silence_s + length * body.s_per_byte
        while self._partial_bytes < length:
            self._partial.append(await self._read(body, length - self._partial_bytes, deadline))
            self._partial_bytes += len(self._partial[-1])
        data = b"".join(self._partial)
        self._partial, self._partial_bytes = [], 0
        if self._layout.chunk.digest(self._layout.piece(index)) is None:
            # A box that has sent a piece has its listed digests, so they are not asked for any sooner.
            await learn_listed(self._session, self._origin, self._layout, body.leased)
            await learn_digest(self._session, self._origin, self._layout, index)
        if not self._layout.matches(index, data):
            self._watcher.refused_piece()
            raise _BadPiece("a piece does not match the catalogue")
        return data
