"""Fetching a range of bytes from an origin, which may be any static server, or from a box."""

import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime

import aiohttp
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.http.media import FILE_TROUBLE_HEADER
from boxfleet_wire.http.network import until_silent


class Gone(Exception):
    """The server does not have what the catalogue says it has, and asking again will not help."""


class Busy(ConnectionError):
    """The server has asked to be left alone for `wait_s`."""

    def __init__(self, status: int, wait_s: float) -> None:
        super().__init__(f"HTTP {status}")
        self.wait_s = wait_s


def retry_after_s(headers: Mapping[str, str]) -> float:
    """The wait in a Retry-After header, which holds seconds or a date; 0 if it holds neither."""
    header, wait_s = headers.get("Retry-After", "").strip(), 0.0
    with suppress(ValueError, OverflowError):
        wait_s = int(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    return max(0.0, min(wait_s, limits.RETRY_AFTER_MOST_S))


@asynccontextmanager
async def fetch_range(
    session: aiohttp.ClientSession,
    url: str,
    start: int,
    stop: int,
    silence_s: float | None,
    headers: dict[str, str] | None = None,
    *,
    from_box: bool = False,
) -> AsyncIterator[aiohttp.ClientResponse]:
    """Ask for bytes `start` to `stop`. A status of 200 means that the server sends the whole file instead.

    A box's redirect is not followed: only the tracker says where a stream goes.
    """
    timeout = until_silent(silence_s)
    headers = {"Range": f"bytes={start}-{stop - 1}", **(headers or {})}
    async with session.get(
        URL(url, encoded=True), headers=headers, timeout=timeout, allow_redirects=not from_box
    ) as response:
        if response.status in (401, 403, 404, 410, 412, 416):
            raise Gone(f"HTTP {response.status}")
        is_explained = response.status == 502 and response.content_type == "text/plain"
        if (is_explained or FILE_TROUBLE_HEADER in response.headers) and not from_box:
            # Our origin says what is wrong upstream.
            cause = (await response.content.read(200)).decode(errors="replace").strip()
            raise ConnectionError(cause or f"HTTP {response.status}")
        if response.status not in (200, 206):
            raise Busy(response.status, retry_after_s(response.headers))
        yield response


async def read_exactly(response: aiohttp.ClientResponse, length: int) -> bytes:
    try:
        return await response.content.readexactly(length)
    except EOFError:
        raise ConnectionError("the response ended early") from None


async def skip(response: aiohttp.ClientResponse, length: int) -> None:
    """Read past bytes that a server without Range sends unasked."""
    for left in range(length, 0, -limits.MIB):
        await read_exactly(response, min(left, limits.MIB))
