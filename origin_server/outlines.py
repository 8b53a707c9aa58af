"""Finding any file of an origin's titles, with only the outlines in memory that were used last."""

import asyncio
from collections import OrderedDict
from functools import partial
from typing import Final

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, Listing
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.util.tasks import SharedWork
from origin_server.annex_store import AnnexStore

_HELD_BYTES: Final = 128 * limits.MIB  # a few hundred films


class Outlines:
    def __init__(self, listing: Listing, annexes: AnnexStore) -> None:
        self._listing, self._annexes = listing, annexes
        self._held: OrderedDict[str | None, tuple[Catalogue, int]] = OrderedDict()  # by annex, with weights
        self._weight = 0
        self._loading = SharedWork[Catalogue]()

    async def title(self, listed: Listed) -> Title:
        return (await self._alone(listed)).by_path[listed.path]

    async def file(self, path: str) -> File | None:
        for listed in list(self._listing.candidates(path)):
            if found := (await self._alone(listed)).find(path):
                return found.file
        return None

    async def _alone(self, listed: Listed) -> Catalogue:
        """A catalogue of this one title."""
        if listed.details is not None:
            return Catalogue([listed.details])
        if listed.annex not in self._held:
            return await self._loading.do(listed.annex, partial(self._load, listed))
        self._held.move_to_end(listed.annex)
        return self._held[listed.annex][0]

    async def _load(self, listed: Listed) -> Catalogue:
        catalogue = await asyncio.to_thread(lambda: Catalogue([self._annexes.details(listed)]))
        self._held[listed.annex] = catalogue, listed.weight
        self._weight += listed.weight
        while self._weight > _HELD_BYTES and len(self._held) > 1:
            _, (_, weight) = self._held.popitem(last=False)
            self._weight -= weight
        return catalogue
