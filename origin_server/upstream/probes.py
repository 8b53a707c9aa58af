"""Finding out a file's size and version, at the least cost to the upstream."""

import hashlib
import secrets
import time
from contextlib import AsyncExitStack, suppress
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File, content_id, digests_of, piece_size_for
from boxfleet_wire.catalogue.playlists.formats import holds_playlist
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.logs import Log
from origin_server.upstream.answers import UpstreamAnswer
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.facts import Facts
from origin_server.upstream.naming import rewritten
from origin_server.upstream.parsing import in_parsing_thread
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.spool import Spool
from origin_server.upstream.transfers import Transfers
from origin_server.upstream.twins import Twins

_OPENING_BYTES: Final = 16 * limits.KIB
_UNSIZED_PIECE_BYTES: Final = 256 * limits.KIB
_HEADS: Final = 4  # in the hope of a server whose ETag is known, which spares a comparison

log = Log("origin")


async def read_document(answer: UpstreamAnswer, opening: bytes = b"") -> bytes:
    data = opening + await answer.read(limits.DOCUMENT_BYTES + 1 - len(opening))
    if len(data) > limits.DOCUMENT_BYTES:
        raise Unavailable(502, f"the file is larger than {limits.DOCUMENT_BYTES // limits.MIB} MiB")
    return data


def _whole(path: str, data: bytes) -> File:
    step = piece_size_for(len(data))
    return File(path, len(data), step, digests_of(data, step))


class Prober:
    """Each method gives the file's record as it is now. `known` is the last one, if any."""

    def __init__(
        self, client: UpstreamClient, records: Records, spool: Spool, twins: Twins, transfers: Transfers
    ) -> None:
        self._client, self._records, self._spool = client, records, spool
        self._twins, self._transfers = twins, transfers

    def _confirmed(self, known: FileRecord) -> FileRecord:
        """Twins may have been added meanwhile."""
        record = self._records.current(known.file) or known
        return replace(record, checked=time.time(), missing_since=0.0)

    async def document(self, path: str, known: FileRecord | None) -> FileRecord:
        """A small file that the fleet cannot play without is kept whole."""
        # A date cannot show a change within its own second.
        is_settled = known and known.content is not None and known.file.growth == "none"
        conditions = known.facts.conditions if known and is_settled else {}
        async with self._client.request("GET", self._records.references.target(path), conditions) as answer:
            if known and answer.status == 304:
                return self._confirmed(known)
            self._client.require_success(answer, path)
            data = await read_document(answer)
        if holds_playlist(data, path):
            return await self._playlist(path, data, answer, known)
        # One that was first seen as media keeps the version that it was listed with.
        if known and known.file.version and await self._has_content(known, data, answer.facts):
            return replace(self._confirmed(known), content=data)
        return FileRecord(_whole(path, data), answer.facts, time.time(), data)

    async def _has_content(self, known: FileRecord, data: bytes, facts: Facts) -> bool:
        if known.content is not None:
            return known.content == data
        return len(data) == known.file.size and await self._twins.is_same(known.file, facts)

    async def _playlist(
        self, path: str, data: bytes, answer: UpstreamAnswer, known: FileRecord | None
    ) -> FileRecord:
        place = path, answer, self._client.address, self._records.references.get(path)
        made = await in_parsing_thread(rewritten, data, *place)
        self._records.references.put(path, made.targets, made.variables)
        was, is_news = known.file.growth if known else "none", not known or known.content != made.data
        has_grown = made.growth == "possible" and (was == "live" or (was == "possible" and is_news))
        file = replace(_whole(path, made.data), growth="live" if has_grown else made.growth)
        if file.is_live and was != "live":
            log.warning("a live playlist is passed through; boxes do not serve it", path=path)
        for note in made.notes[:3] if is_news and was != "live" else ():
            log.warning("a playlist leads away from the fleet", playlist=path, cause=note)
        return FileRecord(file, answer.facts if made.is_static else Facts(), time.time(), made.data)

    async def media(self, path: str, known: FileRecord | None) -> FileRecord:
        if facts := await self._by_head(path, known):
            if known and await self._twins.is_same(known.file, facts):
                return self._confirmed(known)
            if facts.size:
                return self._record(path, facts)
        return await self._by_get(path, known, _OPENING_BYTES)

    async def segment(self, path: str, known: FileRecord | None) -> FileRecord:
        """One that has never been seen is measured by the answer that brings it."""
        return await (self.media(path, known) if known else self._by_get(path, None, limits.SEGMENT_BYTES))

    async def _by_head(self, path: str, known: FileRecord | None) -> Facts | None:
        """None unless HEAD tells the file's version."""
        for _ in range(_HEADS):
            try:
                async with self._client.request("HEAD", self._records.references.target(path)) as answer:
                    facts = answer.facts
            except Unavailable as trouble:
                if trouble.status != 502:
                    raise
                return None
            if answer.status != 200 or not facts.has_validator:
                return None
            if known is None or known.is_known_by(facts) or facts.size != known.file.size:
                break
        return facts

    async def _by_get(self, path: str, known: FileRecord | None, most_bytes: int) -> FileRecord:
        with suppress(_NoRanges):
            if not (known and known.facts.whole_only):
                return await self._by_one_get(path, known, most_bytes)
        return await self._by_one_get(path, known, None)

    async def _by_one_get(self, path: str, known: FileRecord | None, most_bytes: int | None) -> FileRecord:
        headers = {} if most_bytes is None else {"Range": f"bytes=0-{most_bytes - 1}"}
        headers |= known.facts.conditions if known else {}
        async with AsyncExitStack() as open_answer:
            request = self._client.request("GET", self._records.references.target(path), headers)
            answer = await open_answer.enter_async_context(request)
            if known and answer.status == 304:
                return self._confirmed(known)
            if most_bytes and (answer.status == 416 or (answer.is_partial and answer.facts.size is None)):
                raise _NoRanges
            self._client.require_success(answer, path)
            facts = await _facts_of(answer)
            if known and await self._twins.is_same(known.file, facts):
                return self._confirmed(known)
            if facts.size and most_bytes == limits.SEGMENT_BYTES:
                record = self._record(path, facts)
                self._transfers.take_over(record.file, answer, open_answer.pop_all())
                return record
            if answer.is_partial:
                return self._record(path, facts)
            return await self._swallow(path, facts, answer)

    async def _swallow(self, path: str, facts: Facts, answer: UpstreamAnswer) -> FileRecord:
        """The whole file is on its way, so it is kept. Only its end may tell its size."""
        step = piece_size_for(facts.size) if facts.size else _UNSIZED_PIECE_BYTES
        salt = "" if facts.size or facts.has_validator else secrets.token_hex(8)
        version = self._version(path, facts, salt)
        digests, size = list[bytes](), 0
        while piece := await answer.read(step):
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


async def _facts_of(answer: UpstreamAnswer) -> Facts:
    """Where the server gives no validator, the file's first bytes stand in for one."""
    facts = answer.facts
    if facts.has_validator:
        return facts
    opening = await answer.peek(_OPENING_BYTES)
    if len(opening) < min(facts.size or 0, _OPENING_BYTES):
        raise EOFError
    return replace(facts, opening=hashlib.sha256(opening).digest())
