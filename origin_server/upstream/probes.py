"""Finding out a file's size and version, with as few of its bytes as the upstream allows."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Final

from aiohttp import ClientResponse
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue import File, content_id, digests_of
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Unavailable
from boxfleet_wire.playlists import is_playlist, rewrite
from origin_server.index import piece_size_for
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.facts import Facts
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.spool import Spool

_OPENING_BYTES: Final = 16 * limits.KIB
_UNSIZED_PIECE_BYTES: Final = 256 * limits.KIB

log = Log("origin")


async def _read_up_to(response: ClientResponse, length: int) -> bytes:
    try:
        return await response.content.readexactly(length)
    except asyncio.IncompleteReadError as end:
        return end.partial


class Prober:
    """Each method gives the file's record as it is now. `known` is the last one, if any."""

    def __init__(self, client: UpstreamClient, records: Records, spool: Spool) -> None:
        self._client, self._records, self._spool = client, records, spool

    async def document(self, path: str, known: FileRecord | None) -> FileRecord:
        """A small file that the fleet cannot play without is kept whole."""
        conditions = known.facts.conditions if known and known.content is not None else {}
        async with self._client.request("GET", path, conditions) as response:
            if known and response.status == 304:
                return replace(known, checked=time.time())
            self._client.require_success(response)
            data = await _read_up_to(response, limits.DOCUMENT_BYTES + 1)
        if len(data) > limits.DOCUMENT_BYTES:
            raise Unavailable(502, f"the file is larger than {limits.DOCUMENT_BYTES // limits.MIB} MiB")
        if is_playlist(path):
            data, _ = await asyncio.to_thread(rewrite, data, path, *self._client.address.bases)
        step = piece_size_for(len(data))
        digests = digests_of(data, step)
        return FileRecord(File(path, len(data), step, digests), Facts.of(response), time.time(), data)

    async def media(self, path: str, known: FileRecord | None) -> FileRecord:
        try:
            async with self._client.request("HEAD", path) as response:
                if response.status == 200 and (facts := Facts.of(response)).has_validator:
                    if known and facts.agrees_with(known.facts):
                        return replace(known, checked=time.time())
                    if facts.size:
                        return self._record(path, facts)
        except Unavailable as trouble:
            if trouble.status != 502:
                raise
        with suppress(_NoRanges):
            if not (known and known.facts.whole_only):
                return await self._by_get(path, known, {"Range": f"bytes=0-{_OPENING_BYTES - 1}"})
        return await self._by_get(path, known, {})

    async def _by_get(self, path: str, known: FileRecord | None, headers: dict[str, str]) -> FileRecord:
        async with self._client.request(
            "GET", path, headers | (known.facts.conditions if known else {})
        ) as response:
            if known and response.status == 304:
                return replace(known, checked=time.time())
            facts = Facts.of(response)
            if headers and (response.status == 416 or (response.status == 206 and facts.size is None)):
                raise _NoRanges
            self._client.require_success(response)
            opening = await _read_up_to(response, _OPENING_BYTES)
            if not facts.has_validator:
                facts = replace(facts, opening=hashlib.sha256(opening).digest())
            if known and facts.agrees_with(known.facts):
                return replace(known, checked=time.time())
            if response.status == 206:
                return self._record(path, facts)
            return await self._swallow(path, facts, opening, response)

    async def _swallow(self, path: str, facts: Facts, opening: bytes, response: ClientResponse) -> FileRecord:
        """The whole file is on its way, so it is kept. Only its end may tell its size."""
        step = piece_size_for(facts.size) if facts.size else _UNSIZED_PIECE_BYTES
        version = self._version(
            path, facts, "" if facts.size or facts.has_validator else secrets.token_hex(8)
        )
        digests, size = list[bytes](), 0
        async for piece in _pieces(response, opening, step):
            if len(digests) == limits.PIECES_PER_TITLE:
                raise Unavailable(502, "the file is too large")
            await self._spool.put((version, len(digests)), piece)
            digests.append(hashlib.sha256(piece).digest())
            size += len(piece)
        self._records.add_digests(version, enumerate(digests))
        return FileRecord(File(path, size, step, version=version), replace(facts, size=size), time.time())

    def _record(self, path: str, facts: Facts) -> FileRecord:
        size = facts.size or 0
        if size > limits.PIECES_PER_TITLE * limits.PIECE_BYTES:
            raise Unavailable(502, "the file is too large")
        file = File(path, size, piece_size_for(size), version=self._version(path, facts))
        return FileRecord(file, facts, time.time())

    def _version(self, path: str, facts: Facts, salt: str = "") -> str:
        """The same again if the records are lost, so that the boxes' copies stay good."""
        return content_id((self._client.address.name, path, facts, salt)).hex()


class _NoRanges(Exception):
    """The server's answer to a range does not tell the file's size."""


async def _pieces(response: ClientResponse, opening: bytes, step: int) -> AsyncIterator[bytes]:
    piece = opening + await _read_up_to(response, step - len(opening))
    while piece:
        yield piece
        piece = await _read_up_to(response, step)
