"""Taking what an old copy has into the chunks that replace it, without the origin.

The old copy is called a package. It is a title that was stored whole, or a chunk that has a new id now.
"""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Protocol

from box_agent.chores import Chores
from box_agent.disk import DiskTrouble
from box_agent.growth import GrowingCopies
from box_agent.held_copy import HeldCopy
from box_agent.sources import Sources
from box_agent.store import Store
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Extent
from boxfleet_wire.catalogue.digests import take_listed, vouches_for
from boxfleet_wire.catalogue.files import digests_of
from boxfleet_wire.http.downloads import Gone
from boxfleet_wire.http.network import NETWORK_ERRORS
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.tasks import SharedWork


class CarryEvents(Protocol):
    async def open(self, held: HeldCopy) -> StoredCopy | None: ...
    def carried(self, copy: StoredCopy) -> None: ...


class CarryOver:
    """It obeys the orders in turn, so that only one package at a time is on the disk twice."""

    def __init__(
        self,
        store: Store,
        sources: Sources,
        growing: GrowingCopies,
        cache: CarryEvents,
        tell: Callable[[messages.Message], None],
    ) -> None:
        self._store, self._sources, self._growing = store, sources, growing
        self._cache, self._tell = cache, tell
        self._orders = Chores(self._obey)
        self._packages: dict[HeldCopy, list[bytes]] = {}  # by the copy that waits for them
        self._carried: dict[bytes, set[str]] = {}  # by package: the paths that have gone into chunks
        self._running = SharedWork[None]()

    def order(self, package: bytes, into: HeldCopy) -> None:
        self._packages.setdefault(into, []).append(package)
        self._orders.add((package, into))

    def evict(self, package: bytes) -> None:
        self._orders.add((package, None))

    async def finish(self, held: HeldCopy) -> None:
        """Carry a copy's files over now, if it is waiting for that. A reader need not wait for its turn."""
        if held in self._packages:
            await self._running.do(held, partial(self._carry, held))

    async def _obey(self, order: tuple[bytes, HeldCopy | None]) -> None:
        key, into = order
        if into is not None:
            await self.finish(into)
        elif (held := self._store.uncut.get(key)) is not None:
            carried = self._carried.pop(key, set())
            if (package := await self._cache.open(held)) is not None:
                async for path, data in _leftovers(package, carried):
                    self._tell(messages.Leftover(path, data))
            self._store.remove(held)

    async def _carry(self, held: HeldCopy) -> None:
        try:
            if (copy := await self._cache.open(held)) is not None:
                for key in self._packages[held]:  # more may be ordered meanwhile
                    await self._take_from(key, copy)
                self._cache.carried(copy)
        finally:
            del self._packages[held]

    async def _take_from(self, key: bytes, copy: StoredCopy) -> None:
        old = self._store.uncut.get(key)
        if old is not None and (package := await self._cache.open(old)) is not None:
            self._carried.setdefault(key, set()).update(extent.path for extent in copy.chunk.extents)
            with suppress(DiskTrouble, Gone, *NETWORK_ERRORS):
                async with package.file.in_use(), copy.file.in_use():
                    await self._take_description(package, copy)
                    await _take_pieces(package, copy)

    async def _take_description(self, package: StoredCopy, copy: StoredCopy) -> None:
        """Give the copy the files and listed digests that it lacks. The origin has only what is left."""
        files = {
            extent.path: extent
            for extent in package.layout.chunk.extents
            if extent.stop - extent.start == extent.file_size
        }
        for path in list(copy.unmeasured):
            if path in files:
                await self._growing.add(copy, files[path])
        listed = {}
        for place, extent in enumerate(copy.chunk.extents):
            if extent.listed_in and extent.path in files:
                listed[place] = await _digests(package, files[extent.path], extent)
        extents = copy.chunk.extents
        take_listed(copy.layout, {at: each for at, each in listed.items() if vouches_for(extents[at], each)})
        await self._sources.learn_listed(copy)

    async def stop(self) -> None:
        await self._orders.stop()
        await self._running.stop()


async def _digests(package: StoredCopy, old: Extent, new: Extent) -> bytes:
    """The digests of a package's file, in the pieces that the new chunk has it in."""
    if old.file_id == new.file_id and old.digests:
        return old.digests
    digests = b""
    for start in range(0, new.file_size, new.piece_size):
        stop = min(start + new.piece_size, new.file_size)
        digests += digests_of(await _read(package, old.path, start, stop), new.piece_size)
    return digests


async def _read(package: StoredCopy, path: str, start: int, stop: int) -> bytes:
    """Read a range of one of the package's files. Gives fewer bytes if the package lacks a piece."""
    layout = package.layout
    place = layout.chunk.find(path, start, stop)
    if place is None:
        return b""
    extent = layout.chunk.extents[place]
    base, stop = layout.offsets[layout.chunk.first_pieces[place]] - extent.start, min(stop, extent.stop)
    if start >= stop:
        return b""
    first, last = layout.index_at(base + start), layout.index_at(base + stop - 1)
    data = await package.read(first, last + 1, bytearray())
    return bytes(data[base + start - layout.offsets[first] :][: stop - start])


async def _take_pieces(package: StoredCopy, copy: StoredCopy) -> None:
    """Give the copy each of its pieces that the package has."""
    layout = copy.layout
    for index in range(len(layout)):
        if copy.is_kept and not copy.have[index]:
            extent, start = layout.in_file(index)
            data = await _read(package, extent.path, start, start + layout.length(index))
            if len(data) == layout.length(index):
                layout.chunk.trust(layout.piece(index), data)  # the package has checked it
                await copy.write(index, [data])


async def _leftovers(package: StoredCopy, carried: Collection[str]) -> AsyncIterator[tuple[str, bytes]]:
    """Give the path and bytes of each small file, such as a playlist, that went into no chunk."""
    for extent in package.layout.chunk.extents:
        if extent.path not in carried and extent.file_size <= limits.MIB:
            yield extent.path, await _read(package, extent.path, 0, extent.file_size)
