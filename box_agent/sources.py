"""Getting a run of a copy's pieces from the origin or another box, and what is needed to check them."""

import asyncio
import posixpath
import time
from collections.abc import AsyncGenerator, Callable

import aiohttp
import msgspec
from yarl import URL

from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Extent
from boxfleet_wire.catalogue.digests import learn_digest, learn_listed
from boxfleet_wire.catalogue.files import File, origin_url
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.catalogue.listing import ANNEX_FOLDER
from boxfleet_wire.http.downloads import Busy, fetch_range, read_exactly, retry_after_s, skip
from boxfleet_wire.http.media import ACCOUNT_HEADER, PACE_HEADER
from boxfleet_wire.http.network import until_silent
from boxfleet_wire.protocol.lease import file_url, is_crossing
from boxfleet_wire.protocol.messages import Charged

# Each item is the index of a piece, and the unchecked bytes of that piece and of some that follow it.
Run = AsyncGenerator[tuple[int, list[bytes]], None]


class Sources:
    def __init__(self, session: aiohttp.ClientSession, took: Callable[[Charged], None]) -> None:
        """`took` is called with the bytes that have been fetched for an account."""
        self._session, self._took = session, took
        self.origin = ""
        self.origin_has_ranges = False  # while this is false, a copy makes one request at a time
        self._origin_busy_until = 0.0

    async def measure(self, path: str) -> Extent | None:
        """Ask the origin about a file of a chunk that grows. Gives None if it is absent."""
        url = URL(origin_url(self.origin, f"{ANNEX_FOLDER}/file/{path}"), encoded=True)
        async with self._session.get(url, timeout=until_silent(2 * limits.UPSTREAM_SILENCE_S)) as response:
            if response.status == 404:
                return None
            if response.status != 200:
                raise Busy(response.status, retry_after_s(response.headers))
            try:
                file = msgspec.json.decode(await response.read(), type=File)
            except msgspec.DecodeError as error:
                raise ConnectionError(f"the origin's account of {path!r} is malformed: {error}") from None
        if not file.is_measured:
            raise ConnectionError(f"the origin has not measured {path!r}")
        return None if file.is_absent else msgspec.structs.replace(Extent.of(file), path=path)

    async def learn_listed(self, copy: StoredCopy, leased: str | None = None) -> None:
        """See that the copy has its listed digests, which its header must hold."""
        if any(extent.listed_in for extent in copy.chunk.extents):
            async with copy.describing:
                await learn_listed(self._session, self.origin, copy.layout, leased)

    async def from_origin(self, copy: StoredCopy, first: int, stop: int, account: int) -> Run:
        """Fetch pieces that are in a row in one file. An origin without Range sends their whole extent."""
        while (wait_s := self._origin_busy_until - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        layout = copy.layout
        extent, at = layout.in_file(first)
        url, end = extent.origin_url(self.origin), at + layout.offsets[stop] - layout.offsets[first]
        taken = 0
        try:
            await self.learn_listed(copy)
            async with fetch_range(self._session, url, at, end, limits.ORIGIN_SILENCE_S) as response:
                self.origin_has_ranges = response.status == 206
                if response.status == 200:
                    at, first, stop = 0, layout.extent_start(first), layout.extent_end(first)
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
                self._took(Charged(account, taken, 0))

    async def from_box(
        self, leased: str, copy: StoredCopy, first: int, stop: int, account: int, hurry: bool
    ) -> Run:
        """Fetch pieces from a box. Its idle uplink is borrowed only in a `hurry`, when a viewer waits.

        In a chunk that grows they must be of one file, since each box has those in an order of its own.
        """
        layout = copy.layout
        headers = {ACCOUNT_HEADER: str(account)} | ({} if hurry else {PACE_HEADER: "inf 0"})
        url, start = (
            _file_at_box(leased, copy, first) if copy.chunk.grows else (leased, layout.offsets[first])
        )
        end, taken = start + layout.offsets[stop] - layout.offsets[first], 0
        silence_s = limits.SILENCE_S if hurry else limits.PIECE_WAIT_S
        try:
            async with fetch_range(
                self._session, url, start, end, silence_s, headers, from_box=True
            ) as response:
                await self.learn_listed(copy, leased)  # a box that has begun to send has them
                while first < stop:
                    pieces = await _arrived(response, layout, first, stop)
                    taken += sum(map(len, pieces))
                    for index in range(first, first + len(pieces)):
                        await learn_digest(self._session, self.origin, layout, index)
                    yield first, pieces
                    first += len(pieces)
        finally:
            if taken:
                self._took(Charged(account, 0, taken, taken * is_crossing(leased)))


def _file_at_box(leased: str, copy: StoredCopy, index: int) -> tuple[str, int]:
    """The URL of the file that has this piece of a chunk that grows, and the piece's offset in it."""
    extent, offset = copy.layout.in_file(index)
    place = [named.path for named in copy.chunk.extents].index(extent.path)
    return file_url(leased, place, posixpath.basename(extent.path), extent.file_id), offset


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
