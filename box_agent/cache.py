"""What a box does with its store: take orders to fill and evict, read verified bytes, and repair."""

import asyncio
import time
from collections.abc import Callable
from contextlib import aclosing, suppress

import aiohttp

from box_agent.carry_over import carry_over, leftovers
from box_agent.disk import DiskTrouble
from box_agent.fills import Fills
from box_agent.sources import Sources
from box_agent.store import Store
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.http.downloads import Gone
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.protocol import messages
from boxfleet_wire.protocol.inventory import Held, shelves_of
from boxfleet_wire.util.changes import Changes
from boxfleet_wire.util.logs import Log

log = Log("box")


class Cache:
    def __init__(
        self, store: Store, session: aiohttp.ClientSession, tell: Callable[[messages.Message], None]
    ) -> None:
        self.store = store
        self.sources = Sources(session, self._took)
        self.fills = Fills(self.sources, self)
        self.stripes = 1
        self.origin_bytes = self.box_bytes = self.damaged = 0
        self._tell = tell
        self._changes = Changes()
        self._short_since: float | None = None  # when a write to the disk last failed
        self._warned_of_disk = False
        self._unwritable: list[StoredCopy] = []  # these stay until their readers have ended
        self._to_carry: dict[StoredCopy, asyncio.Future[None]] = {}
        self._carry_orders: asyncio.Queue[tuple[bytes, StoredCopy | None]] = asyncio.Queue()
        self._scrub_queue: list[StoredCopy] = []
        self._scrub_round = 0

    def offer(self) -> tuple[int | None, int | None]:
        """The storage to offer the tracker: the quota, or after a disk error no more than is in use."""
        store = self.store
        if self._short_since is None:
            return store.storage_titles, store.storage_bytes
        return (None, store.used_bytes) if store.storage_titles is None else (store.used_titles, None)

    def inventory(self) -> list[messages.Shelf]:
        """The copies to report on joining.

        A copy that was being filled from another box has lost its source, and is removed. If it were kept,
        its readers would take from the origin what the fleet already holds.
        """
        for copy, fill in list(self.fills.running.items()):
            if "box" in fill.tasks:
                self._remove(copy)
        layouts = ((copy.layout, copy.is_whole) for copy in self.store.copies.values())
        return [
            shelf
            for it, whole in layouts
            for shelf in shelves_of(it.chunk.path, [Held.of(it.chunk, it.stripe, it.stripes, it.size, whole)])
        ]

    def version1_packages(self) -> list[tuple[bytes, str]]:
        return [(key, copy.version1.path) for key, copy in self.store.uncut.items() if copy.version1]

    def adjust(self, origin: str, stripes: int) -> None:
        self.sources.origin, self.stripes = origin, stripes
        for copy in list(self.store.copies.values()):
            if copy.layout.stripes != stripes:
                self._remove(copy)
            elif copy not in self.fills.running:
                self._repair(copy)

    def _repair(self, copy: StoredCopy) -> None:
        if not (copy.is_whole or copy.on_demand) and copy.is_kept:
            self.fills.of(copy).finish()

    def fill(self, order: messages.FillOrder) -> None:
        store, copy = self.store, self.store.copies.get((order.chunk.id, order.stripe))
        if package := store.copies.get((order.carry_from or b"", 0)):
            self.fills.abandon(package)
            store.set_aside(package)
        if copy is not None:
            store.describe_anew(copy, order.chunk)
            copy.on_demand &= order.on_demand
        elif store.fits(layout := Layout(order.chunk, order.stripe, self.stripes)):
            copy = store.add(layout, order.on_demand)
        else:
            self._tell(messages.Lost(order.chunk.id, order.stripe))
            return
        if order.carry_from is not None:
            self._to_carry.setdefault(copy, asyncio.get_running_loop().create_future())
            self._carry_orders.put_nowait((order.carry_from, copy))
        else:
            if order.source is not None and (copy.on_demand or order.hurry):
                self.fills.relays[copy] = order.source
            if not copy.on_demand:
                self.fills.of(copy, order.account).finish(None if order.hurry else order.source)
        self._changes.fire()

    def evict(self, chunk: bytes, stripe: int) -> None:
        if (chunk, stripe) in self.store.copies:
            self._remove(self.store.copies[chunk, stripe])
        elif chunk in self.store.uncut:
            self._carry_orders.put_nowait((chunk, None))

    async def carry_over(self) -> None:
        """Obey the orders about uncut packages in turn, so that only one at a time is on the disk twice."""
        carried: set[str] = set()
        while True:
            key, copy = await self._carry_orders.get()
            package = self.store.uncut.get(key)
            if copy is not None:
                await self._carry(package, copy)
                carried.update(extent.path for extent in copy.layout.chunk.extents)
            elif package is not None:
                async for path, data in leftovers(package, carried):
                    self._tell(messages.Leftover(path, data))
                carried.clear()
                self.store.uncut.pop(key).delete()

    async def _carry(self, package: StoredCopy | None, copy: StoredCopy) -> None:
        with suppress(DiskTrouble):
            if package is not None:
                await carry_over(package, copy)
        if waiting := self._to_carry.pop(copy, None):
            waiting.set_result(None)
        if copy.is_whole:
            self.fill_done(copy)
        elif 1 in copy.have:
            self._tell(messages.Filled(*copy.key))
        else:
            self._drop(copy)

    def _remove(self, copy: StoredCopy) -> None:
        self.store.remove(copy)
        self.fills.abandon(copy)

    def _drop(self, copy: StoredCopy) -> None:
        if not copy.gone:
            self._remove(copy)
            self._tell(messages.Lost(*copy.key))

    def _took(self, account: int, origin_bytes: int, box_bytes: int) -> None:
        self.origin_bytes += origin_bytes
        self.box_bytes += box_bytes
        self._tell(messages.Charged(account, origin_bytes, box_bytes))

    def fill_done(self, copy: StoredCopy) -> None:
        copy.seal().add_done_callback(lambda _: copy.gone or self._tell(messages.Filled(*copy.key)))

    def origin_fails(self, copy: StoredCopy, cause: Exception) -> None:
        self._tell(messages.Failing(*copy.key, explain(cause)[: limits.NAME_CHARS]))

    def fill_failed(self, copy: StoredCopy, cause: Exception) -> None:
        if not isinstance(cause, DiskTrouble):
            log.info("copy dropped", title=copy.layout.chunk.path, cause=explain(cause))
            self._drop(copy)
            return
        if not self._warned_of_disk:
            log.warning("cannot write to the cache; offering less storage", cause=str(cause))
        self._warned_of_disk, self._short_since = True, time.monotonic()
        copy.unwritable = True
        self._unwritable.append(copy)
        self._drop_unwritable()

    def _drop_unwritable(self) -> None:
        """Drop the unwritable copies that nobody reads. The tracker would cut a reader it cannot move."""
        for copy in self._unwritable:
            if not copy.users:
                self._drop(copy)
        self._unwritable = [copy for copy in self._unwritable if not copy.gone]
        self._tell(messages.Resized(*self.offer()))

    async def find(self, chunk: bytes, stripe: int) -> StoredCopy | None:
        """Give the copy, after a short wait if the viewer has arrived before the order to fill it."""
        try:
            async with asyncio.timeout(limits.SLOT_WAIT_S):
                while (chunk, stripe) not in self.store.copies:
                    await self._changes.wait()
        except TimeoutError:
            self._tell(messages.Lost(chunk, stripe))
            return None
        copy = self.store.copies[chunk, stripe]
        if copy in self._to_carry:
            await asyncio.shield(self._to_carry[copy])
        return copy

    async def read(
        self, copy: StoredCopy, start: int, stop: int, scratch: bytearray, ahead: int = 0, account: int = 0
    ) -> memoryview:
        """Verified bytes from `start` and before `stop`, as many whole pieces as `scratch` holds.

        What is missing within `ahead` bytes is fetched meanwhile, at the cost of `account`.
        """
        layout = copy.layout
        first, last = layout.index_at(start), layout.index_at(stop - 1)
        end = min(max(layout.index_at(layout.offsets[first] + len(scratch)), first + 1), last + 1)
        horizon = min(layout.index_at(start + ahead), last) + 1
        try:
            for _ in range(limits.FILL_MISMATCHES):
                await self._await_piece(copy, first, horizon, account)
                if not copy.have[first]:
                    break
                missing = copy.have.find(0, first, end)
                if data := await self._verified(copy, first, end if missing < 0 else missing, scratch):
                    return data[start - layout.offsets[first] : stop - layout.offsets[first]]
            else:
                self.fill_failed(copy, DiskTrouble("the disk does not keep what is written to it"))
            data = await self._pass_through(layout, first, end, account)
        except TimeoutError:
            raise Unavailable(503, "the origin does not deliver this title") from None
        return data[start - layout.offsets[first] : stop - layout.offsets[first]]

    async def _await_piece(self, copy: StoredCopy, first: int, horizon: int, account: int) -> None:
        """Wait until the copy has the piece `first`, or never will. Fetch ahead up to `horizon`."""
        if copy.have[first]:
            # Half the read-ahead is used up before it is renewed, so that requests are not of one piece.
            if copy.is_kept and 0 in copy.have[first : (first + horizon + 1) // 2]:
                self.fills.of(copy, account).want(first, horizon, account).cancel()
            return
        async with asyncio.timeout(limits.PIECE_WAIT_S):
            while copy.is_kept and not copy.have[first]:
                await self.fills.of(copy, account).want(first, horizon, account)

    async def _pass_through(self, layout: Layout, first: int, stop: int, account: int) -> memoryview:
        """Fetch pieces from the origin without storing them, for the reader of a copy that is not kept."""
        stop, data = layout.run_end(first, stop), bytearray()
        with suppress(Gone, *NETWORK_ERRORS):
            async with aclosing(self.sources.from_origin(layout, first, stop, account)) as run:
                async for at, pieces in run:
                    for index, piece in enumerate(pieces, at):
                        if index >= first:
                            layout.chunk.trust(layout.piece(index), piece)
                            if not layout.matches(index, piece):
                                raise Gone
                            data += piece
                        if index + 1 == stop:
                            return memoryview(data)
        # A player that has had no byte yet can still be sent to the origin.
        extent, _ = layout.in_file(first)
        raise Unavailable(503, "this box has lost the title", extent.origin_url(self.sources.origin))

    async def _verified(self, copy: StoredCopy, first: int, end: int, scratch: bytearray) -> memoryview:
        data = await copy.read(first, end, scratch)
        if len(data) < copy.layout.offsets[end] - copy.layout.offsets[first] and not copy.gone:
            self.damaged += 1
            log.warning("damaged piece; fetching it again", title=copy.layout.chunk.path)
            self._repair(copy)
        return data

    async def upkeep(self) -> None:
        """Look at one piece of one copy, so that damage is found even where nobody reads."""
        if self._unwritable:
            self._drop_unwritable()
        elif self._short_since is not None and time.monotonic() - self._short_since > limits.DISK_RETRY_S:
            self._short_since, self._warned_of_disk = None, False
            self._tell(messages.Resized(*self.offer()))
        if not self._scrub_queue:
            self._scrub_queue = list(self.store.copies.values())
            self._scrub_round += 1
            return
        copy = self._scrub_queue.pop()
        if 1 in copy.have and not copy.gone and copy not in self.fills.running and self.sources.origin:
            index = self._scrub_round % len(copy.have)
            if copy.have[index]:
                await self._verified(copy, index, index + 1, bytearray())
