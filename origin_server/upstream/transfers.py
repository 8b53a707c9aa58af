"""Bringing pieces from the upstream into the spool, once for all who wait, and hashing them on the way."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable
from typing import Final

from aiohttp import ClientResponse

from boxfleet_wire import limits
from boxfleet_wire.changes import Changes
from boxfleet_wire.media import Unavailable
from boxfleet_wire.sharing import cancel_all
from origin_server.library import file_replaced
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.facts import Facts
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.spool import Spool

_SPOOL_SHARE: Final = 4  # an answer with the whole file runs ahead of its readers by this part of the spool


class _Replaced(Exception):
    def __init__(self, silently: bool) -> None:
        self.silently = silently


class _Transfer:
    """One answer from the upstream, which brings the pieces from `next` to `stop`."""

    def __init__(self, first: int, stop: int) -> None:
        self.next, self.stop, self.wanted = first, stop, first
        self.has_begun = False
        self.failure: Unavailable | None = None
        self.progress, self.demand = Changes(), asyncio.Event()


class Transfers:
    def __init__(
        self,
        client: UpstreamClient,
        records: Records,
        spool: Spool,
        replaced: Callable[[FileRecord, bool], Awaitable[None]],
    ) -> None:
        """`replaced` hears of a file that is not what it was, and whether only its bytes showed that."""
        self._client, self._records, self._spool, self._replaced = client, records, spool, replaced
        self._running: dict[str, dict[_Transfer, asyncio.Task[None]]] = {}  # by version
        self._has_ranges = False  # until it has shown so, the upstream is asked for a file once at a time

    async def piece(self, record: FileRecord, index: int, stop: int) -> bytes:
        """`stop` is where the reader means to end; nothing past it is asked for."""
        version = record.file.version
        while (data := await self._spool.get((version, index))) is None:
            transfer = self._bringing(version, index) or self._start(record, index, stop)
            transfer.wanted = max(transfer.wanted, index)
            transfer.demand.set()
            await transfer.progress.wait()
            if (failure := transfer.failure) and (version, index) not in self._spool:
                raise Unavailable(failure.status, str(failure), retry_s=failure.retry_s)
        return data

    async def stop(self) -> None:
        await cancel_all(task for running in self._running.values() for task in running.values())

    def _bringing(self, version: str, index: int) -> _Transfer | None:
        for transfer in self._running.get(version, ()):
            if transfer.next <= index < transfer.stop or not (transfer.has_begun or self._has_ranges):
                return transfer
        return None

    def _start(self, record: FileRecord, first: int, most: int) -> _Transfer:
        version, stop = record.file.version, first + 1
        most = min(most, first + limits.FILL_RUN_BYTES // record.file.piece_size)
        while stop < most and (version, stop) not in self._spool and not self._bringing(version, stop):
            stop += 1
        # Only one unbroken answer is surely of one version, if the server does not say which it sends.
        in_ranges = record.facts.has_validator and not record.facts.whole_only
        transfer = _Transfer(first, stop) if in_ranges else _Transfer(0, record.file.pieces)
        task = asyncio.create_task(self._run(transfer, record, in_ranges))
        self._running.setdefault(version, {})[transfer] = task
        return transfer

    async def _run(self, transfer: _Transfer, record: FileRecord, in_ranges: bool) -> None:
        file = record.file
        start, stop = transfer.next * file.piece_size, min(file.size, transfer.stop * file.piece_size)
        headers = {"Range": f"bytes={start}-{stop - 1}"} if in_ranges else {}
        try:
            try:
                async with self._client.request("GET", file.path, headers) as response:
                    self._accept(transfer, record, response, start)
                    await self._take(transfer, record, response)
            except _Replaced as sign:
                await self._replaced(record, sign.silently)
                raise file_replaced() from None
        except Unavailable as trouble:
            transfer.failure = trouble
        except Exception:  # its readers must not start it again and again at the upstream's expense
            transfer.failure = Unavailable(500, "the origin has failed; see its log")
            raise
        finally:
            del self._running[file.version][transfer]
            if not self._running[file.version]:
                del self._running[file.version]
            transfer.progress.fire()

    def _accept(self, transfer: _Transfer, record: FileRecord, response: ClientResponse, start: int) -> None:
        if response.status in (404, 410, 416):
            raise _Replaced(silently=False)
        self._client.require_success(response)
        if not Facts.of(response).agrees_with(record.facts):
            raise _Replaced(silently=False)
        self._has_ranges = response.status == 206
        if response.status == 200:
            transfer.next, transfer.stop = 0, record.file.pieces
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
            raise Unavailable(502, "the upstream sends another range than the one asked for")
        transfer.has_begun = True
        transfer.progress.fire()

    async def _take(self, transfer: _Transfer, record: FileRecord, response: ClientResponse) -> None:
        file, first = record.file, transfer.next
        while (index := transfer.next) < transfer.stop:
            if not await self._is_wanted(transfer, file.piece_size):
                return
            try:
                data = await response.content.readexactly(
                    min(file.piece_size, file.size - index * file.piece_size)
                )
            except EOFError:
                if response.status == 206 and index > first:
                    return  # some servers send only so much of a range
                if response.status == 200 and response.headers.get("Transfer-Encoding") == "chunked":
                    raise _Replaced(silently=True) from None
                raise
            digest, known = hashlib.sha256(data).digest(), self._records.digests(file.version, index, 1)
            if not known:
                self._records.add_digests(file.version, [(index, digest)])
            elif known != digest:
                raise _Replaced(silently=True)
            await self._spool.put((file.version, index), data)
            transfer.next += 1
            transfer.progress.fire()

    async def _is_wanted(self, transfer: _Transfer, piece_size: int) -> bool:
        """Wait for the readers, or the answer would push its own unread start out of the spool."""
        deadline = time.monotonic() + limits.UPSTREAM_SILENCE_S
        while (transfer.next - transfer.wanted) * piece_size > self._spool.size // _SPOOL_SHARE:
            transfer.demand.clear()
            try:
                await asyncio.wait_for(transfer.demand.wait(), deadline - time.monotonic())
            except TimeoutError:
                return False
        return True
