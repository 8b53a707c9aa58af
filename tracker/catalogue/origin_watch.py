"""Polling the origin for its catalogue, which also shows whether the origin is up."""

import asyncio
from pathlib import Path

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.catalogue.listing import UPSTREAM_BYTES_HEADER, UPSTREAM_TROUBLE_HEADER, Listed
from boxfleet_wire.catalogue.reader import CatalogueReader
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import NETWORK_ERRORS, explain
from boxfleet_wire.util.digits import count_in
from boxfleet_wire.util.logs import Log

log = Log("tracker")


class OriginWatch:
    def __init__(self, session: aiohttp.ClientSession, origin: str, mirror: Path | None) -> None:
        self.reader = CatalogueReader(session, origin, mirror)
        self.up = False
        self.trouble: str | None = None
        self._wasted = 0  # polls in a row that brought the same bytes again

    @property
    def rest_s(self) -> float:
        """Until the next poll. The first wasted one may only be learning which validator to trust."""
        return min(limits.CATALOGUE_POLL_S * 2.0 ** max(0, self._wasted - 1), limits.CATALOGUE_POLL_MOST_S)

    @property
    def upstream_bytes(self) -> int | None:
        return count_in(self.reader.headers.get(UPSTREAM_BYTES_HEADER, ""), 18)

    @property
    def upstream_trouble(self) -> str | None:
        return self.reader.headers.get(UPSTREAM_TROUBLE_HEADER) or None

    async def poll(self) -> tuple[list[Listed], bytes] | None:
        """The entries that have changed, and the new head, if there is one."""
        said, self.trouble = self.trouble, None
        try:
            fetch = asyncio.ensure_future(self.reader.poll())
            try:
                if not (await asyncio.wait([fetch], timeout=limits.CONNECT_S))[0]:
                    self.up = False  # too slow to fill from, for now
                news = await fetch
            finally:
                fetch.cancel()
            self.up = self.upstream_trouble is None
            self._wasted = min(self._wasted + 1, 20) if self.reader.was_wasted else 0
            return news
        except NETWORK_ERRORS as error:
            self.up, self._wasted = False, 0
            self.trouble = f"cannot fetch {self.reader.url}: {explain(error)}"
        except InputError as error:
            self.up, self.trouble = True, str(error)
        finally:
            if self.trouble and self.trouble != said:
                log.warning("no new catalogue from the origin", cause=self.trouble)
        return None
