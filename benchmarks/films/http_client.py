"""Just enough of HTTP/1.1 for thousands of players to share a core with the fleet. It never tries again."""

import asyncio
import itertools
import time
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Final, NamedTuple
from urllib.parse import urljoin

PATIENCE_S: Final = 20.0  # for one answer
_KEPT_IDLE_S: Final = 10.0  # less than any role's, so that no request meets a connection as it closes
_KEPT_CONNECTIONS: Final = 2  # to the tracker, and to wherever it last pointed
_MOST_REDIRECTS: Final = 5

# Viewers come from loopback addresses of their own, so no limit for one address has to be raised.
addresses: Final[Iterator[str]] = (str(IPv4Address("127.1.0.1") + step) for step in itertools.count())


class Failure(Exception):
    """Its text is the same for all failures of one kind."""


class Answer(NamedTuple):
    url: str
    status: int
    location: str  # of a redirect
    body: bytes
    took_s: float


class _Connection(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    used_at: float


class Client:
    """It makes one request at a time."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._idle: dict[str, _Connection] = {}  # by host and port, the least recently used first

    def close(self) -> None:
        while self._idle:
            self._idle.popitem()[1].writer.close()

    async def follow(self, url: str) -> list[Answer]:
        """The redirects, and then an answer with status 200. Raises Failure."""
        answers = [await self.get(url)]
        while answers[-1].location and len(answers) <= _MOST_REDIRECTS:
            answers.append(await self.get(answers[-1].location))
        if answers[-1].status != 200:
            raise Failure(f"HTTP {answers[-1].status}")
        return answers

    async def get(self, url: str) -> Answer:
        """Raises Failure."""
        began = time.perf_counter()
        server, _, target = url.removeprefix("http://").partition("/")
        try:
            async with asyncio.timeout(PATIENCE_S):
                status, headers, body = await self._exchange(server, target)
        except (OSError, asyncio.IncompleteReadError) as error:
            asked = (
                "a box"
                if target.startswith("v/")
                else "the front"
                if target.startswith("watch/")
                else "the origin"
            )
            raise Failure(
                f"{type(error).__name__} for a {target.partition('?')[0].rpartition('.')[2]} at {asked}"
            ) from error
        location = headers.get("location", "")
        if location and not location.startswith("http://"):
            location = urljoin(url, location)
        return Answer(url, status, location, body, time.perf_counter() - began)

    async def _exchange(self, server: str, target: str) -> tuple[int, dict[str, str], bytes]:
        reader, writer = await self._connect(server)
        try:
            writer.write(f"GET /{target} HTTP/1.1\r\nHost: {server}\r\n\r\n".encode())
            first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").splitlines()
            headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
            if "content-length" not in headers:
                raise Failure("no Content-Length")
            body = await reader.readexactly(int(headers["content-length"]))
        except BaseException:
            writer.close()
            raise
        if headers.get("connection") == "close":
            writer.close()
        else:
            self._idle[server] = _Connection(reader, writer, time.monotonic())
        if len(self._idle) > _KEPT_CONNECTIONS:
            self._idle.pop(next(iter(self._idle))).writer.close()
        return int(first.split()[1]), headers, body

    async def _connect(self, server: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if kept := self._idle.pop(server, None):
            if time.monotonic() - kept.used_at < _KEPT_IDLE_S and not kept.reader.at_eof():
                return kept.reader, kept.writer
            kept.writer.close()
        host, _, port = server.partition(":")
        return await asyncio.open_connection(host, int(port), local_addr=(self._address, 0))


async def ask_once(url: str) -> Answer:
    """As a new viewer, who follows no redirect. Raises Failure."""
    client = Client(next(addresses))
    try:
        return await client.get(url)
    finally:
        client.close()
