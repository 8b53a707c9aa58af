"""Fetching from an origin, which may be any static server, or from a box."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue import Catalogue
from boxfleet_wire.errors import InputError


class Gone(Exception):
    """The server does not have what the catalogue says it has, and asking again will not help."""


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
    timeout = aiohttp.ClientTimeout(sock_connect=limits.CONNECT_S, sock_read=silence_s)
    headers = {"Range": f"bytes={start}-{stop - 1}", **(headers or {})}
    async with session.get(
        URL(url, encoded=True), headers=headers, timeout=timeout, allow_redirects=not from_box
    ) as response:
        if response.status in (401, 403, 404, 410, 412, 416):
            raise Gone(f"HTTP {response.status}")
        if response.status not in (200, 206):
            raise ConnectionError(f"HTTP {response.status}")
        yield response


async def read_exactly(response: aiohttp.ClientResponse, length: int) -> bytes:
    try:
        return await response.content.readexactly(length)
    except EOFError:
        raise ConnectionError("the response ended early") from None


async def fetch_catalogue(
    session: aiohttp.ClientSession, url: str, etag: str | None = None
) -> tuple[bytes, str | None] | None:
    """The catalogue's bytes and ETag, or None if it is still `etag`."""
    timeout = aiohttp.ClientTimeout(sock_connect=limits.CONNECT_S, sock_read=limits.ORIGIN_SILENCE_S)
    async with session.get(url, headers={"If-None-Match": etag} if etag else {}, timeout=timeout) as response:
        if response.status == 304:
            return None
        if response.status == 404:
            raise InputError(f"{url} is not there; write it into the media folder with `boxfleet index`")
        response.raise_for_status()
        data = bytearray()
        async for chunk in response.content.iter_any():
            data += chunk
            if len(data) > limits.CATALOGUE_BYTES:
                raise InputError(f"{url} is larger than {limits.CATALOGUE_BYTES // limits.MIB} MiB")
        return bytes(data), response.headers.get("ETag")


async def read_catalogue(session: aiohttp.ClientSession, url: str) -> Catalogue:
    fetched = await fetch_catalogue(session, url)
    return Catalogue.decode(fetched[0] if fetched else b"", url)
