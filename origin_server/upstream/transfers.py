"""Bringing pieces from the upstream into the spool, once for all who wait, and hashing them on the way."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.changes import Changes
from boxfleet_wire.util.tasks import cancel_all
from origin_server.upstream.answers import Interrupted, Missing, TurnedAway, UpstreamAnswer
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.records import FileRecord, Records
from origin_server.upstream.spool import Spool
from origin_server.upstream.twins import Twins

_SPOOL_SHARE: Final = 4  # an answer with the whole file runs ahead of its readers by this share of the spool


class _OtherBytes(Exception):
    """The upstream says that a file is as it was, but its bytes are not."""


class _OtherFacts(Exception):
    """An answer seems to be of another version of the file."""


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
        twins: Twins,
        doubt: Callable[[File, bool], Awaitable[None]],
    ) -> None:
        """`doubt` looks again at a file, and raises Unavailable unless it is still there as it was.

        It is also told whether the file's bytes have shown a change.
        """
        self._client, self._records, self._spool, self._twins = client, records, spool, twins
        self._doubt = doubt
        self._running: dict[str, dict[_Transfer, asyncio.Task[None]]] = {}  # by version
        self._has_ranges = False  # until it answers a range, each file has one request at a time

    async def piece(self, record: FileRecord, index: int, stop: int) -> bytes:
        """`stop` is where the reader means to end; nothing past it is asked for."""
        version, attempts = record.file.version, 1
        while (data := await self._spool.get((version, index))) is None:
            transfer = self._bringing(version, index) or self._start(record, index, stop)
            transfer.wanted = max(transfer.wanted, index)
            transfer.demand.set()
            await transfer.progress.wait()
            if (failure := transfer.failure) and (version, index) not in self._spool:
                if not isinstance(failure, Interrupted) or attempts == limits.UPSTREAM_ATTEMPTS:
                    raise failure
                attempts += 1
        return data

    def take_over(self, file: File, answer: UpstreamAnswer, closing: AsyncExitStack) -> None:
        """Bring the body of an answer that has told of a file, and then leave `closing`."""
        most = file.pieces if answer.status == 200 else limits.SEGMENT_BYTES // file.piece_size
        transfer = _Transfer(0, min(file.pieces, most))
        self._launch(transfer, file, partial(self._go_on, transfer, file, answer, closing))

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
        self._launch(transfer, record.file, partial(self._fetch, transfer, record, in_ranges))
        return transfer

    def _launch(self, transfer: _Transfer, file: File, work: Callable[[], Awaitable[None]]) -> None:
        task = asyncio.create_task(self._run(transfer, file, work))
        self._running.setdefault(file.version, {})[transfer] = task

    async def _run(self, transfer: _Transfer, file: File, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await self._or_doubt(file, work)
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

    async def _or_doubt(self, file: File, work: Callable[[], Awaitable[None]]) -> None:
        """Do the work, and look again at the file if the upstream's answer does not fit it."""
        try:
            return await work()
        except (Missing, TurnedAway, _OtherFacts) as trouble:
            await self._doubt(file, False)
            raise Interrupted(str(trouble)) from None
        except _OtherBytes:
            await self._doubt(file, True)

    async def _fetch(self, transfer: _Transfer, record: FileRecord, in_ranges: bool) -> None:
        file, asked_at = record.file, time.time()
        headers = record.range_of(transfer.next, transfer.stop) if in_ranges else {}
        async with self._client.request("GET", self._records.references.target(file.path), headers) as answer:
            self._client.require_success(answer, file.path)
            if not await self._twins.is_same(file, answer.facts):
                raise _OtherFacts("the upstream's answers about a file disagree")
            if answer.facts.has_validator:
                self._vouch(file, asked_at)
            self._begin(transfer, file, answer)
            await self._take(transfer, file, answer)

    async def _go_on(
        self, transfer: _Transfer, file: File, answer: UpstreamAnswer, closing: AsyncExitStack
    ) -> None:
        async with closing:
            self._begin(transfer, file, answer)
            await self._take(transfer, file, answer)

    def _vouch(self, file: File, asked_at: float) -> None:
        """An answer that shows the file unchanged is as good as a check."""
        if (record := self._records.current(file)) and record.checked < asked_at:
            self._records.set_file(file.path, replace(record, checked=asked_at, missing_since=0.0))

    def _begin(self, transfer: _Transfer, file: File, answer: UpstreamAnswer) -> None:
        self._has_ranges, start = answer.status == 206, transfer.next * file.piece_size
        if answer.status == 200:
            transfer.next, transfer.stop = 0, file.pieces
        elif not answer.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
            raise Unavailable(502, "the upstream sends another range than the one asked for")
        transfer.has_begun = True
        transfer.progress.fire()

    async def _take(self, transfer: _Transfer, file: File, answer: UpstreamAnswer) -> None:
        first = transfer.next
        while (index := transfer.next) < transfer.stop:
            if not await self._is_wanted(transfer, file.piece_size):
                return
            data = await answer.read(length := file.piece_length(index))
            if len(data) < length:
                if answer.status == 206 and index > first:
                    return  # some servers send only so much of a range
                is_shorter = answer.status == 200 and answer.headers.get("Transfer-Encoding") == "chunked"
                raise _OtherBytes if is_shorter else EOFError
            digest, known = hashlib.sha256(data).digest(), self._records.digests(file.version, index, 1)
            if not known:
                self._records.add_digests(file.version, [(index, digest)])
            elif known != digest:
                raise _OtherBytes
            await self._spool.put((file.version, index), data)
            transfer.next += 1
            transfer.progress.fire()

    async def _is_wanted(self, transfer: _Transfer, piece_size: int) -> bool:
        """Wait for the readers, or the answer would push its own unread start out of the spool."""
        try:
            async with asyncio.timeout(limits.UPSTREAM_SILENCE_S):
                while (transfer.next - transfer.wanted) * piece_size > self._spool.size // _SPOOL_SHARE:
                    transfer.demand.clear()
                    await transfer.demand.wait()
        except TimeoutError:
            return False
        return True
