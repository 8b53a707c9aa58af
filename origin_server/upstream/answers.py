"""One answer from the upstream, and the ways in which it can fail."""

import asyncio
import re
import zlib
from typing import Final

import aiohttp
from aiohttp import ClientResponse

from boxfleet_wire import limits
from boxfleet_wire.http.media import FileTrouble, Unavailable
from origin_server.library import BLOCK_BYTES
from origin_server.upstream.facts import Facts, compressions_of

_ERROR_PAGE_BYTES: Final = 4 * limits.KIB


class Missing(Unavailable):
    """The upstream says that it has no such file."""

    def __init__(self, reason: str) -> None:
        super().__init__(404, reason)


class TurnedAway(FileTrouble):
    """The upstream refuses a request, which says nothing of whether it has the file."""

    def __init__(self, answered: str, is_general: bool) -> None:
        super().__init__(f"the upstream answers {answered}")
        self.is_general = is_general  # it would do the same for any file


class Interrupted(FileTrouble):
    """An answer was of no use, but the next one may well be."""


class UpstreamAnswer:
    def __init__(self, response: ClientResponse, is_redirected: bool) -> None:
        self._response, self.is_redirected = response, is_redirected
        self.status, self.headers, self.url = response.status, response.headers, response.url
        self.facts = Facts.of(response)
        self.error_page = ""  # its beginning; it may hold a secret
        self._has_begun, self._packed, self._peeked = False, b"", b""
        # aiohttp unpacks only what has its compression alone in the header, not "gzip, aws-chunked".
        is_left_packed = compressions_of(response) == ["gzip"] and "," in self.headers["Content-Encoding"]
        self._unpacker = zlib.decompressobj(16 + zlib.MAX_WBITS) if is_left_packed else None

    @property
    def received_bytes(self) -> int:
        content = self._response.content
        return 0 if content is aiohttp.EMPTY_PAYLOAD else content.total_raw_bytes

    @property
    def is_partial(self) -> bool:
        """Whether it has less than the whole file. A range may happen to be all of it."""
        span = re.fullmatch(r"bytes 0-(\d{1,18})/(\d{1,18})", self.headers.get("Content-Range", ""))
        return self.status == 206 and not (span and int(span[1]) + 1 == int(span[2]))

    async def read_error_page(self) -> None:
        self.error_page = (await self.read(_ERROR_PAGE_BYTES)).decode(errors="replace")

    async def read(self, length: int) -> bytes:
        """Fewer bytes only at the body's end. One that is cut off or stalls raises a network error."""
        blocks, self._peeked = [self._peeked[:length]], self._peeked[length:]
        length -= len(blocks[0])
        while length > 0 and (block := await self._read_some(min(length, BLOCK_BYTES))):
            blocks.append(block)
            length -= len(block)
        return b"".join(blocks)

    async def peek(self, length: int) -> bytes:
        """The body's first bytes, which `read` then gives again."""
        self._peeked = await self.read(length)
        return self._peeked

    async def _read_some(self, most: int) -> bytes:
        if (unpacker := self._unpacker) is None:
            return await self._receive(most)
        while not unpacker.eof:
            try:
                block = unpacker.decompress(self._packed, most)
            except zlib.error:
                raise ConnectionError from None
            self._packed = unpacker.unconsumed_tail
            if block or unpacker.eof:
                return block
            if not (packed := await self._receive(BLOCK_BYTES)):
                raise ConnectionError
            self._packed += packed
        return b""

    async def _receive(self, most: int) -> bytes:
        async with asyncio.timeout(limits.UPSTREAM_STALL_S if self._has_begun else None):
            block = await self._response.content.read(most)
        self._has_begun = True
        return block

    def release(self) -> None:
        self._response.release()
