"""Reading one part of a title across moves and faults, without losing or trusting a byte."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from typing import Final, TypeVar

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.backoff import Backoff
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.fetching import Gone, fetch_range
from boxfleet_wire.layout import Layout
from boxfleet_wire.lease import leased_url
from boxfleet_wire.media import PACE_HEADER
from boxfleet_wire.messages import Grant
from boxfleet_wire.network import NETWORK_ERRORS, explain

_BOXES_TRIED: Final = 3  # in a row without a good piece; then the origin

T = TypeVar("T")


class Undelivered(BoxfleetError):
    """Neither a box nor the origin delivers the title."""


class Corrupt(Undelivered):
    """The origin's bytes are not the ones that the catalogue names."""


class _BadPiece(ConnectionError):
    pass


class Watcher:
    """Hears what happens to a viewing, and may set its pace. This one does neither."""

    def pace(self) -> tuple[float, float] | None:
        """Bytes a second, and bytes wanted at once; None for as fast as the box will go."""
        return None

    def moved(self, to_origin: bool) -> None: ...
    def handed_over(self, gap_s: float) -> None: ...
    def took_from_origin(self, length: int) -> None: ...
    def refused_piece(self) -> None: ...


class Route:
    """Where one part comes from at present."""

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
        """Raises TimeoutError when the time is up or the part moves."""
        async with asyncio.timeout(timeout_s) as wait:
            self._waits.append(wait)
            try:
                return await work
            finally:
                self._waits.remove(wait)

    async def wait_for_change(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            await self.unless_moved(asyncio.get_running_loop().create_future(), timeout_s)


class PartReader:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        origin: str,
        layout: Layout,
        route: Route,
        slot_rate: float,
        watcher: Watcher,
        rehome: Callable[[int, Route, bool], Awaitable[None]],
    ) -> None:
        self._session, self._origin, self._layout, self._route = session, origin, layout, route
        self._slot_rate, self._watcher, self._rehome = slot_rate, watcher, rehome
        self._partial: list[bytes] = []  # of the piece being read; it survives a move
        self._partial_bytes = 0
        self._cut_at: float | None = None

    async def pieces(self, index: int, stop: int) -> AsyncGenerator[bytes, None]:
        route, backoff = self._route, Backoff()
        failures, failing_since = 0, 0.0
        while index < stop:
            grant, hops = route.grant, route.hops
            end = stop if grant else self._layout.run_end(index, stop)
            try:
                async with AsyncExitStack() as stack:
                    body, silence_s = await self._open(stack, grant, index, end)
                    while index < end and route.hops == hops:
                        yield await self._piece(body, index, silence_s, hops)
                        index, failures = index + 1, 0
                if route.hops != hops:
                    self._cut_at = time.monotonic()
            except (Gone, *NETWORK_ERRORS) as error:
                self._cut_at = self._cut_at or time.monotonic()
                if route.hops != hops:
                    continue
                failures += 1
                if grant is not None:
                    await self._rehome(self._layout.part, route, failures >= _BOXES_TRIED)
                    failures *= route.grant is not None
                    continue
                if failures == 1:
                    failing_since = time.monotonic()
                    backoff.reset()
                self._give_up_on_origin(error, failures, time.monotonic() - failing_since)
                await route.wait_for_change(backoff.next())

    def _give_up_on_origin(self, error: BaseException, failures: int, failing_s: float) -> None:
        path = self._layout.title.path
        if isinstance(error, _BadPiece) and failures >= limits.FILL_MISMATCHES:
            raise Corrupt(f"the origin's {path!r} does not match the catalogue") from None
        if isinstance(error, Gone):
            raise Undelivered(f"the origin no longer has this version of {path!r} ({error})") from None
        if failing_s > limits.PIECE_WAIT_S:
            raise Undelivered(f"the origin does not deliver {path!r}: {explain(error)}") from None

    async def _open(
        self, stack: AsyncExitStack, grant: Grant | None, index: int, end: int
    ) -> tuple[aiohttp.StreamReader, float]:
        """The bytes from where we are up to piece `end`, and how long their source may be silent."""
        layout, headers, silence_s = self._layout, {}, limits.ORIGIN_SILENCE_S
        length = layout.offsets[end] - layout.offsets[index]
        if grant is None:
            file, start, _ = layout.title.locate(layout.piece(index))
            url = layout.title.origin_url(self._origin, file)
        else:
            url, start, rate = leased_url(*grant), layout.offsets[index], self._slot_rate
            if pace := self._watcher.pace():
                rate = min(rate, pace[0])
                headers[PACE_HEADER] = f"{rate / layout.parts} {pace[1] / layout.parts}"
            silence_s = (
                limits.SILENCE_S
                + min(layout.title.piece_size, limits.LEAST_CHUNK_BYTES) * layout.parts / rate
            )
        first = start + self._partial_bytes
        request = fetch_range(self._session, url, first, start + length, None, headers)
        response = await self._route.unless_moved(stack.enter_async_context(request), silence_s)
        hops = self._route.hops
        skip = first if response.status == 200 else 0  # the server ignores Range
        while skip:
            skip -= len(await self._read(response.content, min(skip, limits.MIB), silence_s, hops))
        return response.content, silence_s

    async def _read(self, body: aiohttp.StreamReader, most: int, silence_s: float, hops: int) -> bytes:
        if self._route.hops != hops:
            raise ConnectionError("moved")
        from_origin = self._route.grant is None
        data = body.read_nowait(most) or await self._route.unless_moved(body.read(most), silence_s)
        if not data:
            raise ConnectionError("the response ended early")
        if from_origin:
            self._watcher.took_from_origin(len(data))
        if self._cut_at is not None:
            self._watcher.handed_over(time.monotonic() - self._cut_at)
            self._cut_at = None
        return data

    async def _piece(self, body: aiohttp.StreamReader, index: int, silence_s: float, hops: int) -> bytes:
        length = self._layout.length(index)
        while self._partial_bytes < length:
            self._partial.append(await self._read(body, length - self._partial_bytes, silence_s, hops))
            self._partial_bytes += len(self._partial[-1])
        data = b"".join(self._partial)
        self._partial, self._partial_bytes = [], 0
        if not self._layout.title.matches(self._layout.piece(index), data):
            self._watcher.refused_piece()
            raise _BadPiece("a piece does not match the catalogue")
        return data
