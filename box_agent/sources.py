"""Getting a run of a copy's pieces from the origin, or from another box."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.catalogue.digests import learn_digest
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.http.downloads import Busy, fetch_range, read_exactly, skip
from boxfleet_wire.http.media import ACCOUNT_HEADER, PACE_HEADER

# Each item is the index of a piece, and the unchecked bytes of that piece and of some that follow it.
Run = AsyncGenerator[tuple[int, list[bytes]], None]


class Sources:
    def __init__(self, session: aiohttp.ClientSession, took: Callable[[int, int, int], None]) -> None:
        """`took` is called with an account and the bytes fetched for it from the origin and from boxes."""
        self._session, self._took = session, took
        self.origin = ""
        self.origin_has_ranges = False  # while this is false, a copy makes one request at a time
        self._origin_busy_until = 0.0

    async def from_origin(self, layout: Layout, first: int, stop: int, account: int) -> Run:
        """Fetch pieces that are in a row in one file. An origin without Range sends their whole extent."""
        while (wait_s := self._origin_busy_until - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        extent, at = layout.in_file(first)
        url, end = extent.origin_url(self.origin), at + layout.offsets[stop] - layout.offsets[first]
        taken = 0
        try:
            async with fetch_range(self._session, url, at, end, limits.ORIGIN_SILENCE_S) as response:
                self.origin_has_ranges = response.status == 206
                if response.status == 200:
                    at, stop = 0, layout.extent_end(first)
                    while first and layout.in_file(first - 1)[0] is extent:
                        first -= 1
                while first < stop:
                    await skip(response, gap := layout.in_file(first)[1] - at)
                    pieces = await _arrived(response, layout, first, layout.run_end(first, stop))
                    length = gap + sum(map(len, pieces))
                    at, taken = at + length, taken + length
                    yield first, pieces
                    first += len(pieces)
        except Busy as busy:
            self._origin_busy_until = max(self._origin_busy_until, time.monotonic() + busy.wait_s)
            raise
        finally:
            if taken:
                self._took(account, taken, 0)

    async def from_box(
        self, url: str, layout: Layout, first: int, stop: int, account: int, hurry: bool
    ) -> Run:
        """Fetch pieces from a box. Its idle uplink is borrowed only in a `hurry`, when a viewer waits."""
        headers = {ACCOUNT_HEADER: str(account)} | ({} if hurry else {PACE_HEADER: "inf 0"})
        start, end, taken = layout.offsets[first], layout.offsets[stop], 0
        silence_s = limits.SILENCE_S if hurry else limits.PIECE_WAIT_S
        try:
            async with fetch_range(
                self._session, url, start, end, silence_s, headers, from_box=True
            ) as response:
                while first < stop:
                    pieces = await _arrived(response, layout, first, stop)
                    taken += sum(map(len, pieces))
                    for index in range(first, first + len(pieces)) if layout.chunk.is_unhashed else ():
                        await learn_digest(self._session, self.origin, layout, index)
                    yield first, pieces
                    first += len(pieces)
        finally:
            if taken:
                self._took(account, 0, taken)


async def _arrived(response: aiohttp.ClientResponse, layout: Layout, first: int, stop: int) -> list[bytes]:
    """Read the next piece and any that have already arrived, so that one disk operation stores them all."""
    pieces = [await read_exactly(response, layout.length(first))]
    while (
        response.content.is_eof()
        and (index := first + len(pieces)) < stop
        and layout.offsets[index + 1] - layout.offsets[first] <= limits.MIB
    ):
        pieces.append(await read_exactly(response, layout.length(index)))
    return pieces
