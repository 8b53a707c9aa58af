"""Filling copies piece by piece: first what a reader waits for, and no piece twice at once."""

import asyncio
from collections.abc import Coroutine
from contextlib import AbstractAsyncContextManager, aclosing, nullcontext
from typing import Any, Protocol

from box_agent.growth import GrowingCopies
from box_agent.held_copy import HeldCopy
from box_agent.sources import Run, Sources
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.http.downloads import Busy, Gone
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.util.backoff import Backoff
from boxfleet_wire.util.changes import Changes
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import cancel_all

log = Log("box")


class FillEvents(Protocol):
    def fill_done(self, copy: StoredCopy) -> None: ...
    def origin_fails(self, copy: StoredCopy, cause: Exception) -> None: ...
    def fill_failed(self, copy: StoredCopy, cause: Exception) -> None: ...


class Fills:
    """All the fills of one box."""

    def __init__(self, sources: Sources, growing: GrowingCopies, events: FillEvents) -> None:
        self.sources, self.growing, self.events = sources, growing, events
        self.background = asyncio.Semaphore(limits.FILLS_PER_BOX)
        self.urgent = asyncio.Semaphore(limits.URGENT_FILLS_PER_BOX)
        self.shared: AbstractAsyncContextManager[object] = nullcontext()
        self.running: dict[HeldCopy, RunningFill] = {}
        self.relays: dict[HeldCopy, str] = {}  # the URL at another box to try before the origin

    def of(self, copy: StoredCopy, account: int = 0) -> "RunningFill":
        """The copy's fill. If it has none, one is made, which is charged to `account`."""
        if copy.held not in self.running:
            self.running[copy.held] = RunningFill(self, copy, account)
        return self.running[copy.held]

    async def until_ended(self, held: HeldCopy) -> None:
        while held in self.running:
            await self.running[held].changes.wait()

    def abandon(self, held: HeldCopy) -> None:
        """Stop filling a copy that is gone. A request to the origin still ends, so that its bytes count."""
        self.relays.pop(held, None)
        if held in self.running:
            self.running[held].let_go()

    async def stop(self) -> None:
        await cancel_all(task for fill in self.running.values() for task in fill.tasks.values())


class RunningFill:
    def __init__(self, fills: Fills, copy: StoredCopy, account: int) -> None:
        self._fills, self._copy, self._account = fills, copy, account
        self._claimed: set[int] = set()
        self._wanted: dict[int, int] = {}  # pieces, each with the account of its first reader
        self._cursor = 0
        self._mismatches = self._failures = 0
        self.changes = Changes()
        self.tasks: dict[str, asyncio.Task[None]] = {}

    def finish(self, source: str | None = None) -> None:
        """Fetch all that the copy lacks, from the origin or from a leased URL at another box."""
        if source is None:
            if "box" in self.tasks:
                self.tasks["box"].cancel()
            if "background" not in self.tasks:
                self._spawn("background", self._fetch(urgent=False))
        elif not self.tasks:
            self._spawn("box", self._copy_from_box(source))

    def want(self, first: int, stop: int, account: int) -> asyncio.Future[None]:
        """Fetch these pieces before any others. Gives a future for the next change to the copy."""
        for index in filter(self._is_open, range(first, stop)):
            self._wanted.setdefault(index, account)
        if not self._copy.on_demand:
            self.finish()
        may_overlap = self._wanted and self._fills.sources.origin_has_ranges
        if not self.tasks or (may_overlap and "urgent" not in self.tasks):
            self._spawn("urgent", self._fetch(urgent=True))
        return self.changes.wait()

    def let_go(self) -> None:
        if "box" in self.tasks:
            self.tasks["box"].cancel()
        self.changes.fire()

    def _spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        self.tasks[name] = asyncio.create_task(work)
        self.tasks[name].add_done_callback(lambda _: self._ended(name))

    def _ended(self, name: str) -> None:
        task, copy, fills = self.tasks.pop(name), self._copy, self._fills
        cause = None if task.cancelled() else task.exception()
        if isinstance(cause, Exception) and not copy.gone:
            fills.events.fill_failed(copy, cause)
        if not self.tasks:
            del fills.running[copy.held]
            if copy.is_kept and copy.is_whole:
                fills.relays.pop(copy.held, None)
                fills.events.fill_done(copy)
            elif copy.is_kept and not (task.cancelled() or copy.on_demand):
                fills.of(copy, self._account).finish()  # a piece was found damaged meanwhile
        self.changes.fire()

    def _is_open(self, index: int) -> bool:
        return not self._copy.have[index] and index not in self._claimed

    def _next(self, urgent: bool) -> int | None:
        self._wanted = {index: account for index, account in self._wanted.items() if self._is_open(index)}
        if self._wanted:
            return next(iter(self._wanted))
        for start in () if urgent else (self._cursor, 0):
            index = self._copy.have.find(0, start)
            while index in self._claimed:
                index = self._copy.have.find(0, index + 1)
            if index >= 0:
                return index
        return None

    async def _fetch(self, urgent: bool) -> None:
        fills, copy, backoff = self._fills, self._copy, Backoff(limits.FILL_BACKOFF_MOST_S)
        while copy.is_kept and not copy.is_whole:
            try:
                async with fills.urgent if urgent else fills.background:
                    if not urgent and copy.unmeasured and self._next(urgent) is None:
                        await fills.growing.measure_next(copy)
                        continue
                    if copy.held in fills.relays and (first := self._next(urgent)) is not None:
                        await self._relay_run(first)
                        continue
                    async with fills.shared:
                        if copy.is_kept and (first := self._next(urgent)) is not None:
                            await self._origin_run(first)
                            backoff.reset()
                            continue
            except Gone as error:
                fills.events.origin_fails(copy, error)
                raise
            except NETWORK_ERRORS as error:
                self._failures += not (isinstance(error, Busy) and error.wait_s)
                if self._failures >= limits.FILL_ATTEMPTS:
                    fills.events.origin_fails(copy, error)
                log.warning("fill will retry", title=copy.chunk.path, cause=explain(error))
                await asyncio.sleep(backoff.next())
                if copy.on_demand and not copy.file.users:
                    return  # its readers have left
                continue
            if urgent:
                return
            if self._claimed:
                await self.changes.wait()

    def _run_from(self, first: int) -> tuple[int, int]:
        """Give the piece before which a request from `first` should end, and the account that pays."""
        layout, on_demand = self._copy.layout, self._copy.on_demand
        stop = first + 1
        far = max(stop, layout.index_at(layout.offsets[first] + limits.FILL_RUN_BYTES))
        most = stop if self._mismatches else layout.run_end(first, far)  # a wrong piece is tried again alone
        while stop < most and self._is_open(stop) and (stop in self._wanted or not on_demand):
            stop += 1
        self._cursor = stop
        return stop, self._wanted[first] if on_demand else self._account

    async def _origin_run(self, first: int) -> None:
        fills, copy = self._fills, self._copy
        stop, account = self._run_from(first)
        try:
            await self._keep(
                fills.sources.from_origin(copy, first, stop, account), first, stop, from_origin=True
            )
        except Gone:
            # A chunk that grows outlives the versions of its files, so this need not be the origin's fault.
            if not (
                copy.chunk.grows and await fills.growing.drop_if_outdated(copy, copy.layout.in_file(first)[0])
            ):
                raise

    async def _relay_run(self, first: int) -> None:
        fills, copy = self._fills, self._copy
        stop, account = self._run_from(first)
        try:
            run = fills.sources.from_box(fills.relays[copy.held], copy, first, stop, account, hurry=True)
            await self._keep(run, first, stop)
        except (Gone, *NETWORK_ERRORS):
            fills.relays.pop(copy.held, None)
            self._mismatches = 0  # they were not the origin's

    async def _copy_from_box(self, source: str) -> None:
        """Fill from a box. A failure drops the copy, which was ordered only as it spared the origin."""
        fills, copy = self._fills, self._copy
        while copy.is_kept and not copy.is_whole:
            if (first := copy.have.find(0)) < 0:
                await fills.growing.measure_next(copy)
                continue
            stop = copy.layout.extent_end(first) if copy.chunk.grows else len(copy.layout)
            run = fills.sources.from_box(source, copy, first, stop, self._account, hurry=False)
            await self._keep(run, first, stop)

    async def _keep(self, run: Run, first: int, stop: int, from_origin: bool = False) -> None:
        copy, mine, taken = self._copy, range(first, stop), 0
        self._claimed.update(mine)
        try:
            async with aclosing(run), copy.file.in_use():
                async for index, pieces in run:
                    taken += sum(map(len, pieces))
                    if not copy.is_kept:
                        if taken > limits.FILL_RUN_BYTES:
                            break
                    elif not await copy.write(index, pieces, from_origin):
                        self._mismatches += 1
                        kind = Gone if self._mismatches >= limits.FILL_MISMATCHES else ConnectionError
                        raise kind("a piece does not match the catalogue")
                    self._failures = 0
                    self.changes.fire()
        finally:
            self._claimed.difference_update(mine)
            self.changes.fire()
