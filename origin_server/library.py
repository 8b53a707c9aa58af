"""What an origin serves: the interface, and a folder of real files."""

import asyncio
import os
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Mapping
from pathlib import Path
from typing import Final

from aiohttp import web

from boxfleet_wire import limits
from boxfleet_wire.catalogue.files import File
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import Listed, ListingLog
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.health import Metric
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.logs import Log
from origin_server.index import Indexer

BLOCK_BYTES: Final = 256 * limits.KIB
_RESTS_PER_SCAN: Final = 10  # so that watching a large folder takes a small share of a core

log = Log("origin")


def file_replaced() -> Unavailable:
    return Unavailable(410, "the file has been replaced")


class Library(ABC):
    """Whatever cannot be given raises Unavailable."""

    listed: ListingLog
    catalogue: Catalogue  # the titles whose details are at hand

    @abstractmethod
    async def run(self, ready: Callable[[], None]) -> None:
        """Get ready, say so, and keep up to date until cancelled."""

    @abstractmethod
    async def details(self, listed: Listed) -> Title: ...

    @abstractmethod
    async def file(self, path: str, version: str | None) -> File:
        """`version` is the one that the reader expects, if any."""

    @abstractmethod
    def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]: ...

    async def answer(self, question: str, path: str, query: Mapping[str, str]) -> bytes:
        """What is asked at boxfleet.d/QUESTION/PATH."""
        raise Unavailable(404, "this origin lists all that it has")

    async def pass_through(
        self, request: web.BaseRequest, path: str, count: Callable[[int], None]
    ) -> web.StreamResponse:
        """Answer for a file of a live stream. `count` hears of the bytes of media that are sent."""
        raise Unavailable(404, "this origin has no live streams")

    def report(self) -> dict[str, str]:
        """Headers for the tracker, which go with the catalogue's head."""
        return {}

    def metrics(self) -> list[Metric]:
        return []


class WholeLibrary(Library):
    """One that knows all of its titles."""

    def __init__(self) -> None:
        self.listed, self.catalogue = ListingLog(), Catalogue()

    @abstractmethod
    def refresh(self) -> Catalogue | None:
        """The catalogue, if it has changed. It runs in a thread."""

    async def run(self, ready: Callable[[], None]) -> None:
        await self._follow()
        ready()
        rest_s, said = limits.CATALOGUE_POLL_S, ""
        while True:
            await asyncio.sleep(rest_s)
            began = time.monotonic()
            try:
                if not await self._follow():
                    rest_s = max(limits.CATALOGUE_POLL_S, _RESTS_PER_SCAN * (time.monotonic() - began))
            except InputError as error:
                if said != (said := str(error)):
                    log.warning("keeping the last catalogue", cause=said)

    async def _follow(self) -> bool:
        catalogue = await asyncio.to_thread(self.refresh)
        if catalogue is not None:
            self.listed.add(await asyncio.to_thread(self.listed.changes, self.catalogue, catalogue))
            self.catalogue = catalogue
        return catalogue is not None

    async def details(self, listed: Listed) -> Title:
        return self.catalogue.by_path[listed.path]

    async def file(self, path: str, version: str | None) -> File:
        found = self.catalogue.find(path)
        if found is None:
            raise Unavailable(404, f"the catalogue has no {path!r}")
        return found.file


class Folder(WholeLibrary):
    def __init__(self, root: Path) -> None:
        super().__init__()
        self._indexer = Indexer(
            root, lambda path, cause: log.warning("trouble in the media folder", path=path, cause=cause)
        )

    def refresh(self) -> Catalogue | None:
        return self._indexer.catalogue if self._indexer.refresh() else None

    async def read(self, file: File, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Only from the very file that was hashed: not a newer one, nor a link put in its place."""
        stale = Unavailable(503, "the file has changed, and is about to be indexed again")
        found, current = self._indexer.indexed.get(file.path, (None, None))
        if found is None or current is None or current.id != file.id:
            raise stale
        try:
            with open(os.open(found.location, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as opened:
                for at in range(start, stop, BLOCK_BYTES):
                    data = await asyncio.to_thread(os.pread, opened.fileno(), min(BLOCK_BYTES, stop - at), at)
                    if not found.matches(os.fstat(opened.fileno())):
                        raise stale
                    yield data
        except OSError:
            raise stale from None
