"""The origin's own catalogue, for a viewer or gateway whose tracker is down."""

import asyncio
import time
from itertools import islice

import aiohttp
from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import weight_of
from boxfleet_wire.catalogue.reader import CatalogueReader
from boxfleet_wire.errors import Denial, InputError
from boxfleet_wire.http.network import NETWORK_ERRORS


class OriginCatalogue:
    def __init__(self, session: aiohttp.ClientSession, origin: str) -> None:
        self._reader = CatalogueReader(session, origin)
        self.titles = Catalogue()  # those that have been asked for
        self._weight = 0
        self._polling, self._polled_at = asyncio.Lock(), -limits.REQUEST_HEAD_S

    async def open(self, path: str) -> None:
        """Bring the title that holds a file into `titles`, if the origin has one. Raises Denial."""
        try:
            await self._poll()
            if self._weight > limits.DETAILS_BYTES:
                self.titles, self._weight = Catalogue(), 0
            await (self._open_listed if self._reader.fresh_s is None else self._discover)(path)
        except (InputError, *NETWORK_ERRORS):
            raise Denial(503, "neither the tracker nor the origin answers") from None

    async def _poll(self) -> None:
        async with self._polling:
            if time.monotonic() - self._polled_at > limits.REQUEST_HEAD_S:
                for listed in (await self._reader.poll() or ([],))[0]:
                    self.titles.remove(listed.path)
                self._polled_at = time.monotonic()

    async def _open_listed(self, path: str) -> None:
        for listed in list(islice(self._reader.listing.candidates(path), limits.TITLES_TRIED)):
            if listed.path not in self.titles.by_path and self.titles.find(path) is None:
                self.titles.put(title := await self._reader.details(listed))
                self._weight += weight_of(title)

    async def _discover(self, path: str) -> None:
        if self.titles.find(path) is None:
            self.titles.put(title := await self._reader.discover(path))
            self._weight += weight_of(title)
        now = await self._reader.measure(path)
        if (found := self.titles.find(path)) and found.file.id != now.id:
            if found.file.is_measured:
                self.titles.put(await self._reader.discover(path))
            self.titles.note_measured(replace(now, role=found.file.role))
