"""Polling the origin for its catalogue, which also shows whether the origin is up."""

import asyncio
import hashlib

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.catalogue import CATALOGUE_FILE, Catalogue
from boxfleet_wire.errors import InputError
from boxfleet_wire.fetching import fetch_catalogue
from boxfleet_wire.logs import Log
from boxfleet_wire.network import NETWORK_ERRORS, explain

log = Log("tracker")


class OriginWatch:
    def __init__(self, session: aiohttp.ClientSession, origin: str) -> None:
        self._session, self._url = session, f"{origin}/{CATALOGUE_FILE}"
        self._etag: str | None = None
        self._digest = b""
        self.up = False
        self.trouble: str | None = None

    async def poll(self) -> tuple[Catalogue, bytes] | None:
        """The catalogue and its bytes, if it has changed."""
        said, self.trouble = self.trouble, None
        try:
            fetch = asyncio.ensure_future(fetch_catalogue(self._session, self._url, self._etag))
            try:
                if not (await asyncio.wait([fetch], timeout=limits.CONNECT_S))[0]:
                    self.up = False  # too slow to fill from, for now
                fetched = await fetch
            finally:
                fetch.cancel()
            self.up = True
            return None if fetched is None else await self._decode(*fetched)
        except NETWORK_ERRORS as error:
            self.up, self.trouble = False, f"cannot fetch {self._url}: {explain(error)}"
        except InputError as error:
            self.up, self.trouble = True, str(error)
        finally:
            if self.trouble and self.trouble != said:
                log.warning("no new catalogue from the origin", cause=self.trouble)
        return None

    async def _decode(self, data: bytes, etag: str | None) -> tuple[Catalogue, bytes] | None:
        digest = await asyncio.to_thread(lambda: hashlib.sha256(data).digest())
        if digest == self._digest:
            # Only now is the ETag trusted: nginx's does not change twice within a second.
            self._etag = etag
            return None
        self._etag = None
        catalogue = await asyncio.to_thread(Catalogue.decode, data, self._url)
        self._digest = digest
        return catalogue, data
