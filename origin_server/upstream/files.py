"""The upstream's files: the present version of each, and its bytes."""

import asyncio
import secrets
import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue import File, is_safe_path
from boxfleet_wire.media import Unavailable
from boxfleet_wire.memory import remember
from boxfleet_wire.sharing import SharedWork
from origin_server.library import file_replaced
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.probes import Prober
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.spool import Spool
from origin_server.upstream.transfers import Transfers


def is_servable(path: str) -> bool:
    """Hidden files are not, as in a folder. Some servers take a backslash for a slash."""
    plain = path.isprintable() and "\\" not in path
    return plain and is_safe_path(path) and not any(step.startswith(".") for step in path.split("/"))


def require_servable(path: str) -> None:
    if not is_servable(path):
        raise Unavailable(404, "no file has such a path")


class UpstreamFiles:
    def __init__(
        self,
        client: UpstreamClient,
        records: Records,
        spool: Spool,
        fresh_s: float,
        changed: Callable[[str], None],
    ) -> None:
        """`changed` hears of each path whose file is found replaced, removed or put back."""
        self._client, self._records, self._fresh_s, self._changed = client, records, fresh_s, changed
        self._prober = Prober(client, records, spool)
        self._transfers = Transfers(client, records, spool, self._replaced)
        self._probes = SharedWork[FileRecord]()
        self._turns = asyncio.Semaphore(limits.UPSTREAM_PROBES)
        self._missing: OrderedDict[str, tuple[float, int, str]] = OrderedDict()  # until when, and the answer

    async def stop(self) -> None:
        await self._transfers.stop()
        await self._probes.stop()

    async def look(self, path: str, is_document: bool, since: float | None = None) -> FileRecord:
        """As it was at some time `since`, by default a short while ago; or as last known, if that must do."""
        require_servable(path)
        known = self._records.file(path)
        if known is not None and is_document and known.content is None:
            known = None
        if known is None:
            until, status, cause = self._missing.get(path, (0.0, 0, ""))
            if time.monotonic() < until:
                raise Unavailable(status, cause)
            if len(self._probes) >= limits.LOOKUPS:
                raise Unavailable(503, "too many files are being looked up")
            return await self._probes.do((path, is_document), partial(self._probe, path, is_document, None))
        if known.checked < (since or time.time() - self._fresh_s) or known.checked > time.time():
            probe = partial(self._probe, path, is_document, known)
            try:
                async with asyncio.timeout(0 if self._client.trouble else limits.RECHECK_WAIT_S):
                    return await self._probes.do((path, is_document), probe)
            except TimeoutError:
                pass
            except Unavailable as trouble:
                if trouble.status == 404:
                    raise
        return known

    async def _probe(self, path: str, is_document: bool, known: FileRecord | None) -> FileRecord:
        try:
            async with self._turns:
                record = await (self._prober.document if is_document else self._prober.media)(path, known)
        except Unavailable as trouble:
            if known is None and trouble.status != 503:
                answer = time.monotonic() + limits.MISSING_S, trouble.status, str(trouble)
                remember(self._missing, path, answer, limits.MISSING_PATHS)
                self._missing.move_to_end(path)
            elif known is not None and trouble.status == 404:
                self._records.set_file(path, None)
                self._changed(path)
            raise
        self._store(record)
        return record

    def _store(self, record: FileRecord) -> None:
        path = record.file.path
        old = self._records.file(path)
        self._records.set_file(path, record)
        if (old and old.file.id != record.file.id) or (self._missing.pop(path, None) and not old):
            self._changed(path)

    async def _replaced(self, record: FileRecord, silently: bool) -> None:
        path, known = record.file.path, self._records.file(record.file.path)
        if known is None or known.file != record.file:
            return
        with suppress(Unavailable):
            now = await self._probes.do((path, False), partial(self._probe, path, False, known))
            if silently and now.file == record.file:  # the upstream says that nothing has changed
                self._store(replace(now, file=replace(now.file, version=secrets.token_hex(16))))

    def _current(self, file: File) -> FileRecord:
        record = self._records.file(file.path)
        if record is None or record.file.id != file.id:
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

    async def digests(self, file: File, first: int) -> bytes:
        """Of this piece, which is fetched if it has never passed through, and of the known ones after it."""
        record = self._current(file)
        if not (file.version and 0 <= first < file.pieces):
            raise Unavailable(404, "the file has no such piece")
        if not self._records.digests(file.version, first, 1):
            await self._transfers.piece(record, first, first + 1)
        return self._records.digests(file.version, first, limits.DIGESTS_AT_ONCE)
