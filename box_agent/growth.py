"""Adding files to the copies of chunks that grow, and holding each file to the version that is asked for."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Protocol

from box_agent.offer import StorageOffer
from box_agent.sources import Sources
from box_agent.store import Store
from box_agent.stored_copy import StoredCopy
from boxfleet_wire import limits
from boxfleet_wire.catalogue.chunks import Extent
from boxfleet_wire.catalogue.files import origin_url
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.http.network import NETWORK_ERRORS
from boxfleet_wire.util.tasks import SharedWork


class GrowthEvents(Protocol):
    def outdated(self, copy: StoredCopy) -> None: ...
    def no_room(self, copy: StoredCopy) -> None: ...


class GrowingCopies:
    def __init__(self, store: Store, sources: Sources, offer: StorageOffer, events: GrowthEvents) -> None:
        self._store, self._sources, self._offer, self._events = store, sources, offer, events
        self._questions = SharedWork[Extent | None]()

    async def place_for_reader(self, copy: StoredCopy, path: str, version: bytes) -> int:
        """Where the copy's layout has this version of a file. Raises Unavailable.

        An empty version stands for the one that the origin has now.
        """
        with suppress(*NETWORK_ERRORS):
            async with asyncio.timeout(limits.PIECE_WAIT_S):
                was_held = path in copy.map.places
                if not was_held and not await self._add_from_origin(copy, path):
                    raise Unavailable(404, "the origin does not have this file")
                place = copy.map.places[path]
                extent = copy.layout.chunk.extents[place]
                if version == extent.file_id:
                    return place
                if not version and not (was_held and await self._is_stale(copy, extent)):
                    return place
                if version and was_held:
                    await self.drop_if_outdated(copy, extent)
        at_origin = origin_url(self._sources.origin, path, version)
        raise Unavailable(503, "this box does not have that version of the file", at_origin)

    async def measure_next(self, copy: StoredCopy) -> None:
        """Add the first file that the copy lacks, or go on without it if it is absent."""
        path = next(iter(copy.unmeasured))
        await self._add_from_origin(copy, path)
        copy.unmeasured.pop(path, None)

    async def drop_if_outdated(self, copy: StoredCopy, extent: Extent) -> bool:
        """Only the origin's word can cost a copy, and never a reader's."""
        present = await self._measure(extent.path)
        is_outdated = present is None or present.file_id != extent.file_id
        if is_outdated:
            self._events.outdated(copy)
        return is_outdated

    async def _is_stale(self, copy: StoredCopy, extent: Extent) -> bool:
        """While the origin does not answer, what is held must do."""
        with suppress(*NETWORK_ERRORS):
            async with asyncio.timeout(limits.ANSWER_S):
                return await self.drop_if_outdated(copy, extent)
        return False

    async def _measure(self, path: str) -> Extent | None:
        return await self._questions.do(path, partial(self._sources.measure, path))

    async def _add_from_origin(self, copy: StoredCopy, path: str) -> bool:
        """Gives False if the file is absent."""
        extent = await self._measure(path)
        if extent is not None:
            await self.add(copy, extent)
        return extent is not None

    async def add(self, copy: StoredCopy, extent: Extent) -> None:
        """If the quota has no room for the file, the copy is written no more, but can still be read."""
        async with copy.describing:
            if extent.path in copy.map.places:
                return
            self._store.resize(copy.held, copy.layout.size + extent.file_size)
            if copy.held.summary.overrun:
                self._offer.announce()
            await self._wait_for_room(copy)
            copy.add_file(extent)

    async def _wait_for_room(self, copy: StoredCopy) -> None:
        """The tracker answers a smaller offer with evictions."""
        try:
            async with asyncio.timeout(limits.SLOT_WAIT_S):
                while self._store.is_overdrawn and copy.is_kept:
                    await self._store.changes.wait()
        except TimeoutError:
            self._events.no_room(copy)

    async def stop(self) -> None:
        await self._questions.stop()
