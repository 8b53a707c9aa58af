"""What a box does with its store: take orders to fill and evict, read verified bytes, and repair."""

import asyncio
import time
from collections.abc import Callable

import aiohttp

from box_agent.changes import Changes
from box_agent.copy import Copy
from box_agent.fills import DiskTrouble, Fills
from box_agent.store import Store
from boxfleet_wire import limits, messages
from boxfleet_wire.layout import Layout
from boxfleet_wire.logs import Log
from boxfleet_wire.media import Unavailable
from boxfleet_wire.network import explain

log = Log("box")


class Cache:
    def __init__(
        self, store: Store, session: aiohttp.ClientSession, tell: Callable[[messages.Message], None]
    ) -> None:
        self.store = store
        self.fills = Fills(session, self)
        self.parts = 1
        self.origin_bytes = self.box_bytes = self.damaged = 0
        self._tell = tell
        self._changes = Changes()
        self._short_since: float | None = None  # of disk
        self._scrub_queue: list[Copy] = []
        self._scrub_round = 0

    def offer(self) -> tuple[int | None, int | None]:
        """The storage to offer the tracker: the quota, or after a disk error no more than is in use."""
        store = self.store
        if self._short_since is None:
            return store.storage_titles, store.storage_bytes
        return (None, store.used_bytes) if store.storage_titles is None else (store.used_titles, None)

    def inventory(self) -> list[tuple[bytes, int, int]]:
        """The copies to report on joining. One that is on its way from another box has lost its source."""
        for copy, fill in list(self.fills.running.items()):
            if "box" in fill.tasks:
                self._remove(copy)
        return [(*key, copy.layout.parts) for key, copy in self.store.copies.items()]

    def adjust(self, origin: str, parts: int) -> None:
        self.fills.origin, self.parts = origin, parts
        for copy in list(self.store.copies.values()):
            if copy.layout.parts != parts:
                self._remove(copy)
            elif 0 in copy.have and copy not in self.fills.running:
                self.fills.start(copy)

    def fill(self, order: messages.Fill) -> None:
        copy = self.store.copies.get((order.title.id, order.part))
        if copy is None:
            layout = Layout(order.title, order.part, self.parts)
            try:
                copy = self.store.add(layout) if self.store.fits(layout) else None
            except OSError as error:
                self._shrink(explain(error))
        if copy is None:
            self._tell(messages.Lost(order.title.id, order.part))
        else:
            self.fills.start(copy, order.account, order.source)
            self._changes.fire()

    def evict(self, title: bytes, part: int) -> None:
        if (title, part) in self.store.copies:
            self._remove(self.store.copies[title, part])

    def _remove(self, copy: Copy) -> None:
        self.store.remove(copy)
        self.fills.abandon(copy)

    def _shrink(self, cause: str) -> None:
        log.warning("cannot write to the cache; offering less storage", cause=cause)
        self._short_since = time.monotonic()
        self._tell(messages.Resized(*self.offer()))

    def fill_took(self, account: int, origin_bytes: int, box_bytes: int) -> None:
        self.origin_bytes += origin_bytes
        self.box_bytes += box_bytes
        self._tell(messages.Charged(account, origin_bytes, box_bytes))

    def fill_done(self, copy: Copy) -> None:
        try:
            with copy.in_use():
                if 0 in copy.have:  # its file was deleted under the fill
                    self.fills.start(copy)
                    return
                copy.seal()
        except OSError as error:
            self.fill_failed(copy, error)
        else:
            self._tell(messages.Filled(*copy.key))

    def fill_failed(self, copy: Copy, cause: Exception) -> None:
        log.info("copy dropped", title=copy.layout.title.path, cause=explain(cause))
        self._remove(copy)
        self._tell(messages.Lost(*copy.key))
        if isinstance(cause, DiskTrouble):
            self._shrink(str(cause))

    async def find(self, title: bytes, part: int) -> Copy | None:
        """A copy, allowing for a viewer who is faster than the order to fill it."""
        try:
            if (title, part) not in self.store.copies:
                async with asyncio.timeout(limits.SLOT_WAIT_S):
                    while (title, part) not in self.store.copies:
                        await self._changes.wait()
        except TimeoutError:
            self._tell(messages.Lost(title, part))
            return None
        return self.store.copies[title, part]

    async def read(self, copy: Copy, start: int, stop: int, scratch: bytearray) -> memoryview:
        """Verified bytes from `start` and before `stop`, as many whole pieces as `scratch` holds."""
        layout = copy.layout
        first = layout.index_at(start)
        for _ in range(limits.FILL_MISMATCHES):
            if not copy.have[first]:
                try:
                    async with asyncio.timeout(limits.PIECE_WAIT_S):
                        if not await self.fills.piece(copy, first):
                            raise self._lost(layout, first)
                except TimeoutError:
                    raise Unavailable(504, "the origin does not deliver this title") from None
            fitting = layout.index_at(layout.offsets[first] + len(scratch))
            end = min(max(fitting, first + 1), layout.index_at(stop - 1) + 1)
            missing = copy.have.find(0, first, end)
            end = end if missing < 0 else missing
            data = await self._verified(copy, first, end, scratch)
            if data:
                return data[start - layout.offsets[first] : stop - layout.offsets[first]]
        if not copy.gone:
            self.fill_failed(copy, DiskTrouble("the disk does not keep what is written to it"))
        raise self._lost(layout, first)

    def _lost(self, layout: Layout, index: int) -> Unavailable:
        """A player that has had no byte yet can still be sent to the origin."""
        file = layout.title.locate(layout.piece(index))[0]
        return Unavailable(
            503, "this box has lost the title", layout.title.origin_url(self.fills.origin, file)
        )

    async def _verified(self, copy: Copy, first: int, end: int, scratch: bytearray) -> memoryview:
        data = await copy.read(first, end, scratch)
        if len(data) < copy.layout.offsets[end] - copy.layout.offsets[first] and not copy.gone:
            self.damaged += 1
            log.warning("damaged piece; fetching it again", title=copy.layout.title.path)
            self.fills.start(copy)
        return data

    async def upkeep(self) -> None:
        """Look at one piece of one copy, so that damage is found even where nobody reads."""
        if self._short_since is not None and time.monotonic() - self._short_since > limits.DISK_RETRY_S:
            self._short_since = None
            self._tell(messages.Resized(*self.offer()))
        if not self._scrub_queue:
            self._scrub_queue = list(self.store.copies.values())
            self._scrub_round += 1
            return
        copy = self._scrub_queue.pop()
        if copy.gone or not copy.have or copy in self.fills.running or not self.fills.origin:
            return
        index = self._scrub_round % len(copy.have)
        try:
            with copy.in_use():
                await self._verified(copy, index, index + 1, bytearray())
            if 0 in copy.have and not copy.gone:  # its file was deleted
                self.fills.start(copy)
        except OSError as error:
            if not copy.gone:
                self.fill_failed(copy, error)
