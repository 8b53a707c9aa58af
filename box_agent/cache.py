"""What a box does with its store: take orders to fill and evict, read verified bytes, and repair."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial

import aiohttp

from box_agent.carry_over import CarryOver
from box_agent.chores import Chores
from box_agent.copy_header import CopyHeader
from box_agent.disk import Disk, DiskTrouble
from box_agent.fills import Fills
from box_agent.growth import GrowingCopies
from box_agent.held_copy import HeldCopy
from box_agent.inventory import shelve
from box_agent.offer import StorageOffer
from box_agent.sources import Sources
from box_agent.store import Store
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.http.downloads import Gone
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import SharedWork

log = Log("box")


class Cache:
    def __init__(
        self, store: Store, session: aiohttp.ClientSession, tell: Callable[[messages.Message], None]
    ) -> None:
        self.store = store
        self.offer = StorageOffer(store, tell)
        self.sources = Sources(session, self._took)
        self.growing = GrowingCopies(store, self.sources, self.offer, self)
        self.fills = Fills(self.sources, self.growing, self)
        self.stripes = 1
        self.origin_bytes = self.box_bytes = self.damaged = 0
        self._tell = tell
        self._carry_over = CarryOver(store, self.sources, self.growing, self, tell)
        self._starts = Chores(self._start_fill, limits.DISK_CHORES)
        self._repairs = Chores(self._repair_in_turn, limits.FILLS_PER_BOX)
        self._passing = SharedWork[memoryview]()  # it outlasts a reader that leaves, so that its bytes count
        self._unwritable: list[StoredCopy] = []  # these stay until their readers have ended
        self._scrub_queue: list[HeldCopy] = []
        self._scrub_round = 0

    async def stop(self) -> None:
        work = self._starts, self._repairs, self._passing, self._carry_over, self.fills, self.growing
        for part in *work, self.store:
            await part.stop()

    async def inventory(self) -> list[messages.Shelf]:
        """The copies to report on joining.

        A copy that was being filled from another box has lost its source, and is removed. If it were kept,
        its readers would take from the origin what the fleet already holds.
        """
        for held, fill in list(self.fills.running.items()):
            if "box" in fill.tasks:
                self._remove(held)
        return await Disk.run(shelve, list(self.store.copies.values()))

    def version1_packages(self) -> list[tuple[bytes, str]]:
        folders = ((key, held.summary.version1_folder) for key, held in self.store.uncut.items())
        return [(key, folder) for key, folder in folders if folder is not None]

    def adjust(self, origin: str, stripes: int) -> None:
        self.sources.origin, self.stripes = origin, stripes
        for held in list(self.store.copies.values()):
            if held.summary.stripes != stripes:
                self._remove(held)
            elif not (held.is_whole or held.summary.on_demand or held in self.fills.running):
                self._repairs.add(held)

    async def _repair_in_turn(self, held: HeldCopy) -> None:
        copy = await self.open(held)
        if copy is not None and held not in self.fills.running:
            self._repair(copy)
            await self.fills.until_ended(held)

    def _repair(self, copy: StoredCopy) -> None:
        if not (copy.is_whole or copy.on_demand) and copy.is_kept:
            self.fills.of(copy).finish()

    def fill(self, order: messages.FillOrder) -> None:
        store, layout = self.store, Layout(order.chunk, order.stripe, self.stripes)
        if package := store.copies.get((order.carry_from or b"", 0)):
            self.fills.abandon(package)
            store.set_aside(package)
        if held := store.copies.get((order.chunk.id, order.stripe)):
            store.describe_anew(held, CopyHeader(layout, order.on_demand and held.summary.on_demand))
        elif (held := store.add(CopyHeader(layout, order.on_demand))) is None:
            self._tell(messages.Lost(order.chunk.id, order.stripe))
            return
        if order.carry_from is not None:
            self._carry_over.order(order.carry_from, held)
            return
        if order.source is not None and (held.summary.on_demand or order.hurry):
            self.fills.relays[held] = order.source
        is_only_described = order.on_demand and order.source is None
        if not (held.summary.on_demand or is_only_described):
            self._starts.add((held, order.account, None if order.hurry else order.source))

    async def _start_fill(self, start: tuple[HeldCopy, int, str | None]) -> None:
        held, account, source = start
        if (copy := await self.open(held)) is not None:
            self.fills.of(copy, account).finish(source)

    def evict(self, chunk: bytes, stripe: int) -> None:
        if (chunk, stripe) in self.store.copies:
            self._remove(self.store.copies[chunk, stripe])
        elif chunk in self.store.uncut:
            self._carry_over.evict(chunk)

    def _remove(self, held: HeldCopy) -> None:
        self.store.remove(held)
        self.fills.abandon(held)

    def _drop(self, held: HeldCopy, cause: str | None = None) -> None:
        if not held.gone:
            if cause is not None:
                log.info("copy dropped", title=held.summary.path, cause=cause)
            self._remove(held)
            self._tell(messages.Lost(*held.key))

    def _took(self, charged: messages.Charged) -> None:
        self.origin_bytes += charged.origin_bytes
        self.box_bytes += charged.box_bytes
        self._tell(charged)

    def carried(self, copy: StoredCopy) -> None:
        if copy.is_whole:
            self.fill_done(copy)
        elif 1 in copy.have:
            self._tell(messages.Filled(*copy.held.key))
        else:
            self._drop(copy.held)

    def fill_done(self, copy: StoredCopy) -> None:
        copy.seal().add_done_callback(lambda _: copy.gone or self._tell(messages.Filled(*copy.held.key)))

    def origin_fails(self, copy: StoredCopy, cause: Exception) -> None:
        self._tell(messages.Failing(*copy.held.key, explain(cause)[: limits.NAME_CHARS]))

    def fill_failed(self, copy: StoredCopy, cause: Exception) -> None:
        if isinstance(cause, DiskTrouble):
            self.offer.disk_failed(cause)
            self.no_room(copy)
        else:
            self._drop(copy.held, explain(cause))

    def outdated(self, copy: StoredCopy) -> None:
        self._drop(copy.held, "the origin no longer has this version of one of its files")

    def no_room(self, copy: StoredCopy) -> None:
        copy.unwritable = True
        self._unwritable.append(copy)
        self._drop_unwritable()

    def _drop_unwritable(self) -> None:
        """Drop the unwritable copies that nobody reads. The tracker would cut a reader it cannot move."""
        for copy in self._unwritable:
            if not copy.file.users:
                self._drop(copy.held)
        self._unwritable = [copy for copy in self._unwritable if not copy.gone]
        self.offer.announce()

    async def open(self, held: HeldCopy) -> StoredCopy | None:
        """Load a copy so that it can be read and written. One whose file is lost is dropped."""
        try:
            copy = None if held.gone else await self.store.loaded.load(held)
        except OSError:
            return None
        if copy is None:
            self._drop(held, "its file is missing or damaged")
        elif not copy.is_surveyed:
            await copy.survey()
            if copy.is_whole and not held.is_whole:  # the box stopped before it could mark the file
                self.fill_done(copy)
        return None if held.gone else copy

    async def find(self, chunk: bytes, stripe: int) -> StoredCopy | None:
        """Give the copy, after a short wait if the viewer has arrived before the order to fill it."""
        try:
            async with asyncio.timeout(limits.SLOT_WAIT_S):
                while (chunk, stripe) not in self.store.copies:
                    await self.store.changes.wait()
        except TimeoutError:
            self._tell(messages.Lost(chunk, stripe))
            return None
        held = self.store.copies[chunk, stripe]
        await self._carry_over.finish(held)
        return await self.open(held)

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
            fetch = partial(self._pass_through, copy, first, end, account)
            data = await self._passing.do((copy, first, end), fetch)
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

    async def _pass_through(self, copy: StoredCopy, first: int, stop: int, account: int) -> memoryview:
        """Fetch pieces from the origin without storing them, for the reader of a copy that is not kept."""
        layout = copy.layout
        stop, data = layout.run_end(first, stop), bytearray()
        with suppress(Gone, *NETWORK_ERRORS):
            async with aclosing(self.sources.from_origin(copy, first, stop, account)) as run:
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
            log.warning("damaged piece; fetching it again", title=copy.chunk.path)
            self._repair(copy)
        return data

    async def upkeep(self) -> None:
        if self._unwritable:
            self._drop_unwritable()
        else:
            self.offer.recover()
        await self.store.update_index()
        await self._scrub()

    async def _scrub(self) -> None:
        """Look at one piece of one copy, so that damage is found even where nobody reads."""
        if not self._scrub_queue:
            self._scrub_queue = list(self.store.copies.values())
            self._scrub_round += 1
            return
        held = self._scrub_queue.pop()
        loaded = self.store.loaded.get(held)
        # An unfinished copy is checked in full before it is next read, unless that has been done already.
        is_due = held.is_whole or (loaded is not None and loaded.is_surveyed)
        if is_due and held not in self.fills.running and self.sources.origin:
            copy = await self.open(held)
            if copy is not None and 1 in copy.have:
                index = self._scrub_round % len(copy.have)
                if copy.have[index]:
                    await self._verified(copy, index, index + 1, bytearray())
