"""The upstream's files: the present version of each, and its bytes."""

import asyncio
import secrets
import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.util.tasks import SharedWork
from origin_server.library import file_replaced
from origin_server.upstream.answers import Interrupted, Missing, TurnedAway
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.known_titles import KnownTitles
from origin_server.upstream.probes import Prober
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.servable import require_servable
from origin_server.upstream.spool import Spool
from origin_server.upstream.transfers import Transfers
from origin_server.upstream.twins import Twins
from origin_server.upstream.vanishing import Vanishing

T = TypeVar("T")


class UpstreamFiles:
    def __init__(
        self,
        client: UpstreamClient,
        records: Records,
        titles: KnownTitles,
        spool: Spool,
        fresh_s: float,
        changed: Callable[[str], None],
    ) -> None:
        """`changed` hears of each path whose file is found replaced, removed or put back."""
        self._client, self._records, self._fresh_s, self._changed = client, records, fresh_s, changed
        self._twins = Twins(client, records)
        self._transfers = Transfers(client, records, spool, self._twins, self._doubt)
        self._prober = Prober(client, records, spool, self._twins, self._transfers)
        self._vanishing = Vanishing(client, records, titles, self._is_there)
        self._probes, self._renewals = SharedWork[FileRecord](), SharedWork[None]()
        self._turns = asyncio.Semaphore(limits.UPSTREAM_PROBES)
        self._missing: OrderedDict[str, tuple[float, int, str]] = OrderedDict()  # until when, and the answer

    async def stop(self) -> None:
        for work in (self._transfers, self._probes, self._vanishing, self._renewals, self._twins):
            await work.stop()

    async def look(
        self, path: str, is_document: bool, since: float | None = None, is_segment: bool = False
    ) -> FileRecord:
        """As it was at some time `since`, by default a short while ago; or as last known, if that must do.

        A segment is about to be read, so one that has never been seen is fetched at once.
        """
        require_servable(path)
        known = self._records.file(path)
        if known is None:
            until, status, cause = self._missing.get(path, (0.0, 0, ""))
            if time.monotonic() < until:
                raise Unavailable(status, cause)
            if len(self._probes) >= limits.UPSTREAM_QUEUE:
                raise Unavailable(503, "too many files are being looked up")
            return await self._probe_once(path, is_document, is_segment)
        if is_document and known.content is None and known.file.size <= limits.DOCUMENT_BYTES:
            return await self._probe_once(path, True)
        since = since or time.time() - (0 if known.file.growth == "possible" else self._fresh_s)
        if known.checked < since or known.checked > time.time():
            try:
                async with asyncio.timeout(0 if self._client.trouble else limits.RECHECK_WAIT_S):
                    return await self._probe_once(path, known.content is not None)
            except TimeoutError:
                pass
            except Unavailable as trouble:
                if trouble.status == 404:
                    raise
        return known

    async def _probe_once(self, path: str, is_document: bool, is_segment: bool = False) -> FileRecord:
        return await self._probes.do((path, is_document), partial(self._probe, path, is_document, is_segment))

    async def _probe(self, path: str, is_document: bool, is_segment: bool) -> FileRecord:
        try:
            record = await self._ask(path, is_document, is_segment)
        except Unavailable as trouble:
            if trouble.status == 404:
                await self._vanishing.confirm(path)
                self._forget(path)
            elif isinstance(trouble, TurnedAway) and trouble.is_general:
                self._client.fail(str(trouble))
            if self._records.file(path) is None and trouble.status != 503:
                answer = time.monotonic() + limits.MISSING_S, trouble.status, str(trouble)
                remember(self._missing, path, answer, limits.MISSING_PATHS)
                self._missing.move_to_end(path)
            raise
        self._store(record)
        return record

    async def _ask(self, path: str, is_document: bool, is_segment: bool = False) -> FileRecord:
        """What the upstream says now. Nothing is concluded from it here."""
        prober = self._prober
        probe = prober.document if is_document else prober.segment if is_segment else prober.media

        async def in_turn() -> FileRecord:
            async with self._turns:
                return await probe(path, self._records.file(path))

        for _ in range(limits.UPSTREAM_ATTEMPTS - 1):
            with suppress(Interrupted):
                return await self.renewing(path, in_turn)
        return await self.renewing(path, in_turn)

    async def renewing(self, path: str, work: Callable[[], Awaitable[T]]) -> T:
        """If the upstream refuses a URL, its token may have expired, and its playlist have a new one."""
        tried = self._records.references.get(path)
        try:
            return await work()
        except (Missing, TurnedAway):
            if tried is not None and self._records.references.get(path) == tried:
                await self._renewals.do(tried.playlist, partial(self._renew, tried.playlist))
            if self._records.references.get(path) == tried:
                raise
        return await work()

    async def _renew(self, playlist: str) -> None:
        with suppress(Missing):
            self._store(await self._ask(playlist, True))

    async def _is_there(self, path: str) -> bool:
        known = self._records.file(path)
        with suppress(Unavailable):
            self._store(await self._ask(path, known is not None and known.content is not None))
            return True
        return False

    def _store(self, record: FileRecord) -> None:
        path = record.file.path
        old = self._records.file(path)
        self._records.set_file(path, record)
        if old is None:
            is_news = self._missing.pop(path, None) is not None
        else:
            is_news = old.file.id != record.file.id and not (old.file.is_live and record.file.is_live)
        if is_news:
            self._changed(path)

    def _forget(self, path: str) -> None:
        if self._records.file(path) is not None:
            self._records.set_file(path, None)
            self._changed(path)

    async def _doubt(self, file: File, has_other_bytes: bool) -> None:
        """Raises Unavailable, unless the upstream still has this version."""
        self._current(file)
        with suppress(Missing):
            await self._probe_once(file.path, False)
        record = self._current(file)
        if has_other_bytes:
            self._store(replace(record, file=replace(record.file, version=secrets.token_hex(16))))
            raise file_replaced()

    def _current(self, file: File) -> FileRecord:
        if (record := self._records.current(file)) is None:
            raise file_replaced()
        return record

    async def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        record, step = self._current(file), file.piece_size
        if record.content is not None:
            yield record.content[start:stop]
            return
        end = -(-stop // step)
        for index in range(start // step, end):
            piece = await self._transfers.piece(record, index, end)
            yield piece[max(0, start - index * step) : stop - index * step]

    async def read_some(self, file: File, at: int, length: int) -> bytes:
        """Fewer bytes at the file's end."""
        stop = min(file.size, at + length)
        return b"".join([block async for block in self.read(file, at, stop)]) if at < stop else b""

    async def digests(self, file: File, first: int) -> bytes:
        """Of this piece, which is fetched if it has never passed through, and of the known ones after it."""
        record = self._current(file)
        if not (file.version and 0 <= first < file.pieces):
            raise Unavailable(404, "the file has no such piece")
        if not self._records.digests(file.version, first, 1):
            await self._transfers.piece(record, first, first + 1)
        return self._records.digests(file.version, first, limits.DIGESTS_AT_ONCE)
