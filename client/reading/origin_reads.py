"""One fetch from the origin for a gateway's viewers who want the same pieces at about the same time."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from boxfleet_wire import limits
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.util.changes import Changes

Fetch = Callable[[int, int], AsyncGenerator[bytes, None]]  # verified pieces, from one index up to another
Key = tuple[bytes, int, int]  # a chunk, a stripe, and how many stripes there are


class _SharedRead:
    """It goes no further than its foremost reader, and ends when it has none."""

    def __init__(self, fetch: Fetch, first: int, stop: int, keep: Callable[[int, bytes], None]) -> None:
        self.next, self.stop, self.readers = first, stop, 0
        self._wanted, self._demand, self._progress = first, asyncio.Event(), Changes()
        self.task = asyncio.create_task(self._run(fetch, keep))
        self.task.add_done_callback(lambda task: task.cancelled() or task.exception())

    async def _run(self, fetch: Fetch, keep: Callable[[int, bytes], None]) -> None:
        try:
            async with aclosing(fetch(self.next, self.stop)) as pieces:
                async for piece in pieces:
                    keep(self.next, piece)
                    self.next += 1
                    self._progress.fire()
                    while self._wanted < self.next < self.stop:
                        self._demand.clear()
                        await self._demand.wait()
        finally:
            self._progress.fire()

    async def advance_to(self, index: int) -> None:
        self._wanted = max(self._wanted, index)
        self._demand.set()
        await self._progress.wait()
        if self.task.done() and self.next <= index:
            self.task.result()


class OriginReads:
    def __init__(self) -> None:
        self._reads: dict[Key, list[_SharedRead]] = {}
        self._recent: OrderedDict[tuple[Key, int], bytes] = OrderedDict()
        self._bytes = 0

    def _keep(self, key: Key, index: int, piece: bytes) -> None:
        self._bytes += len(piece) - len(self._recent.pop((key, index), b""))
        self._recent[key, index] = piece
        while self._bytes > limits.SHARED_READ_BYTES:
            self._bytes -= len(self._recent.popitem(last=False)[1])

    async def pieces(
        self, layout: Layout, first: int, stop: int, fetch: Fetch
    ) -> AsyncGenerator[bytes, None]:
        key, read = (layout.chunk.id, layout.stripe, layout.stripes), None
        try:
            for index in range(first, stop):
                while (piece := self._recent.get((key, index))) is None:
                    if read is None or not _brings(read, layout, index):
                        self._leave(key, read)
                        read = self._join(key, layout, index, stop, fetch)
                    await read.advance_to(index)
                yield piece
        finally:
            self._leave(key, read)

    def _join(self, key: Key, layout: Layout, index: int, stop: int, fetch: Fetch) -> _SharedRead:
        reads = self._reads.setdefault(key, [])
        read = next((read for read in reads if _brings(read, layout, index)), None)
        if read is None:
            stop = next((each for each in range(index + 1, stop) if (key, each) in self._recent), stop)
            reads.append(
                read := _SharedRead(fetch, index, stop, lambda at, piece: self._keep(key, at, piece))
            )
        read.readers += 1
        return read

    def _leave(self, key: Key, read: _SharedRead | None) -> None:
        if read is not None:
            read.readers -= 1
            if not read.readers:
                read.task.cancel()
                self._reads[key].remove(read)
                if not self._reads[key]:
                    del self._reads[key]


def _brings(read: _SharedRead, layout: Layout, index: int) -> bool:
    """Whether a piece is so close ahead that waiting for it is better than asking anew."""
    is_ahead = read.next <= index < read.stop and not read.task.done()
    return is_ahead and layout.offsets[index] - layout.offsets[read.next] <= limits.FILL_RUN_BYTES
