"""Filling copies piece by piece: first what a reader waits for, and no piece twice at once."""

import asyncio
from collections.abc import Coroutine
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, Protocol

import aiohttp

from box_agent.changes import Changes
from box_agent.copy import Copy
from boxfleet_wire import limits
from boxfleet_wire.backoff import Backoff
from boxfleet_wire.fetching import Gone, fetch_range, read_exactly
from boxfleet_wire.logs import Log
from boxfleet_wire.media import PACE_HEADER
from boxfleet_wire.network import NETWORK_ERRORS, explain

log = Log("box")


class DiskTrouble(Exception):
    """Kept apart from OSError, which in a fill otherwise means the network."""


class Events(Protocol):
    def fill_took(self, account: int, origin_bytes: int, box_bytes: int) -> None: ...
    def fill_done(self, copy: Copy) -> None: ...
    def fill_failed(self, copy: Copy, cause: Exception) -> None: ...


class Fills:
    """All the fills of one box."""

    def __init__(self, session: aiohttp.ClientSession, events: Events) -> None:
        self.session, self.events = session, events
        self.origin = ""
        self.origin_has_ranges = False  # until it has shown so, a copy makes one request at a time
        self.background = asyncio.Semaphore(limits.FILLS_PER_BOX)
        self.urgent = asyncio.Semaphore(limits.FILLS_PER_BOX)
        self.shared: AbstractAsyncContextManager[object] = nullcontext()
        self.running: dict[Copy, Fill] = {}

    def start(self, copy: Copy, account: int = 0, source: str | None = None) -> "Fill":
        fill = self.running.get(copy)
        if fill is None:
            fill = self.running[copy] = Fill(self, copy, account)
        fill.use(source)
        return fill

    async def piece(self, copy: Copy, index: int) -> bool:
        """Wait until the copy has a piece. False if it never will."""
        while not copy.have[index] and not copy.gone:
            await self.start(copy).hurry(index)
        return bool(copy.have[index])

    def abandon(self, copy: Copy) -> None:
        """The copy is gone. A request to the origin is read to its end, so that its bytes are counted."""
        if copy in self.running:
            self.running[copy].let_go()

    async def stop(self) -> None:
        tasks = [task for fill in self.running.values() for task in fill.tasks.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Fill:
    def __init__(self, fills: Fills, copy: Copy, account: int) -> None:
        self._fills, self._copy, self._account = fills, copy, account
        self._claimed: set[int] = set()
        self._wanted: list[int] = []
        self._cursor = 0
        self._mismatches = 0
        self._changes = Changes()
        self.tasks: dict[str, asyncio.Task[None]] = {}

    def use(self, source: str | None) -> None:
        if source is None:
            if "box" in self.tasks:
                self.tasks["box"].cancel()
            if "background" not in self.tasks:
                self._spawn("background", self._from_origin(urgent=False))
        elif not self.tasks:
            self._spawn("box", self._from_box(source))

    def hurry(self, index: int) -> asyncio.Future[None]:
        if index not in self._claimed and index not in self._wanted:
            self._wanted.append(index)
            if self._fills.origin_has_ranges and "urgent" not in self.tasks:
                self._spawn("urgent", self._from_origin(urgent=True))
        return self._changes.wait()

    def let_go(self) -> None:
        if "box" in self.tasks:
            self.tasks["box"].cancel()
        self._changes.fire()

    def _spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        self.tasks[name] = asyncio.create_task(work)
        self.tasks[name].add_done_callback(lambda _: self._ended(name))

    def _ended(self, name: str) -> None:
        task, copy, events = self.tasks.pop(name), self._copy, self._fills.events
        cause = None if task.cancelled() else task.exception()
        if isinstance(cause, Exception) and not copy.gone:
            events.fill_failed(copy, cause)
        if not self.tasks:
            del self._fills.running[copy]
            if not copy.gone and 0 not in copy.have:
                events.fill_done(copy)
            elif not copy.gone and not task.cancelled():
                self._fills.start(copy, self._account)  # a piece was found damaged meanwhile
        self._changes.fire()

    def _is_open(self, index: int) -> bool:
        return not self._copy.have[index] and index not in self._claimed

    def _next(self, urgent: bool) -> int | None:
        self._wanted = [index for index in self._wanted if self._is_open(index)]
        if self._wanted:
            return self._wanted[0]
        for start in () if urgent else (self._cursor, 0):
            index = self._copy.have.find(0, start)
            while index in self._claimed:
                index = self._copy.have.find(0, index + 1)
            if index >= 0:
                return index
        return None

    async def _from_origin(self, urgent: bool) -> None:
        backoff = Backoff(limits.FILL_BACKOFF_MOST_S)
        while not self._copy.gone and 0 in self._copy.have:
            try:
                async with self._fills.urgent if urgent else self._fills.background, self._fills.shared:
                    first = self._next(urgent)
                    if first is not None and not self._copy.gone:
                        await self._fetch_run(first)
                        backoff.reset()
                        continue
            except NETWORK_ERRORS as error:
                log.warning("fill will retry", title=self._copy.layout.title.path, cause=explain(error))
                await asyncio.sleep(backoff.next())
                continue
            if urgent:
                return
            if self._claimed:
                await self._changes.wait()

    async def _fetch_run(self, first: int) -> None:
        fills, layout = self._fills, self._copy.layout
        title = layout.title
        most = layout.run_end(
            first, min(len(layout), first + max(1, limits.FILL_RUN_BYTES // title.piece_size))
        )
        self._cursor = stop = next((index for index in range(first, most) if not self._is_open(index)), most)
        file, start, _ = title.locate(layout.piece(first))
        length = layout.offsets[stop] - layout.offsets[first]
        pieces = range(layout.piece(first), layout.piece(stop - 1) + 1)
        mine = set(range(first, stop))
        self._claimed |= mine
        taken = 0
        try:
            url = title.origin_url(fills.origin, file)
            async with fetch_range(
                fills.session, url, start, start + length, limits.ORIGIN_SILENCE_S
            ) as response:
                fills.origin_has_ranges = response.status == 206
                if response.status == 200:
                    pieces = range(title.first_pieces[file], title.first_pieces[file + 1])
                    ours = (piece // layout.parts for piece in pieces if piece % layout.parts == layout.part)
                    mine.update(filter(self._is_open, ours))
                    self._claimed |= mine
                for piece in pieces:
                    data = await read_exactly(response, title.locate(piece)[2])
                    taken += len(data)
                    index, part = divmod(piece, layout.parts)
                    if self._copy.gone and taken > limits.FILL_RUN_BYTES:
                        break
                    if part == layout.part and index in mine:
                        await self._keep(index, data)
                        mine.discard(index)
                        self._claimed.discard(index)
        finally:
            self._claimed -= mine
            self._changes.fire()
            if taken:
                fills.events.fill_took(self._account, taken, 0)

    async def _from_box(self, source: str) -> None:
        """Any failure ends the copy: the tracker ordered it only because it cost the origin nothing."""
        layout = self._copy.layout
        if not layout.size:
            return
        taken = 0
        try:
            # No borrowed uplink: viewers come first, and the tracker counts on the slot's rate.
            pace = {PACE_HEADER: "inf 0"}
            async with fetch_range(
                self._fills.session, source, 0, layout.size, limits.PIECE_WAIT_S, pace, from_box=True
            ) as response:
                for index in range(len(layout)):
                    data = await read_exactly(response, layout.length(index))
                    taken += len(data)
                    await self._keep(index, data)
        finally:
            if taken:
                self._fills.events.fill_took(self._account, 0, taken)

    async def _keep(self, index: int, data: bytes) -> None:
        if self._copy.gone:
            return
        try:
            with self._copy.in_use():
                good = await self._copy.write(index, data)
        except OSError as error:
            raise DiskTrouble(explain(error)) from None
        if not good:
            self._mismatches += 1
            kind = Gone if self._mismatches >= limits.FILL_MISMATCHES else ConnectionError
            raise kind("a piece does not match the catalogue")
        self._changes.fire()
