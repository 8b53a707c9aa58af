"""Finding a title's present version and a seat for it: what the viewer and the gateway share."""

import time
from collections import OrderedDict
from collections.abc import Mapping
from typing import Final

import aiohttp

from boxfleet_wire import limits, messages
from boxfleet_wire.catalogue import CATALOGUE_FILE, Catalogue, Title
from boxfleet_wire.errors import BoxfleetError
from boxfleet_wire.fetching import read_catalogue
from boxfleet_wire.network import NETWORK_ERRORS
from client.link import Denied, TrackerLink
from client.reader import Watcher
from client.seat import Seat
from client.viewing import Viewing

_KNOWN_TITLES: Final = 1024


class Usher:
    def __init__(
        self, session: aiohttp.ClientSession, tracker: str, origin: str | None, watcher: Watcher | None = None
    ) -> None:
        self._session, self._origin, self._watcher = session, origin, watcher
        self.link = TrackerLink(session, tracker)
        self._titles: OrderedDict[str, Title] = OrderedDict()  # by a file's path, or a package file's folder
        self._catalogue, self._catalogue_at = Catalogue(), -limits.REQUEST_HEAD_S

    def _origin_url(self) -> str:
        origin = self._origin or (self.link.welcome.origin if self.link.welcome else None)
        if not origin:
            raise Denied(503, f"cannot use the tracker at {self.link.tracker}: {self.link.trouble}")
        return origin

    def seat(self, title: Title, path: str, query: Mapping[str, str]) -> Seat:
        return Seat(Viewing(self.link, self._origin_url(), title, self._watcher), path, query)

    async def find(self, path: str) -> tuple[Title, int]:
        """The title's present version, from the tracker, or else from the origin or from memory."""
        folder = path.rpartition("/")[0]
        title = self._titles.get(path) or self._titles.get(f"{folder}/")
        if title is not None and Catalogue([title]).find(path) is None:
            title = None
        if len(path) > limits.PATH_CHARS or path != path.encode(errors="replace").decode():
            raise Denied(404, "the catalogue has no such path")
        reply = await self.link.question(
            messages.Describe(next(self.link.refs), path, title.id if title else None)
        )
        if isinstance(reply, messages.Described):
            title = reply.title or title
        elif found := (await self._origin_catalogue()).find(path):
            title = found[0]
        found = None if title is None else Catalogue([title]).find(path)
        if found is None:
            raise Denied(404, Catalogue([title] if title else []).why_not(path))
        self._titles[f"{folder}/" if found[0].is_package else path] = found[0]
        if len(self._titles) > _KNOWN_TITLES:
            self._titles.popitem(last=False)
        return found

    async def _origin_catalogue(self) -> Catalogue:
        origin = self._origin_url()
        if time.monotonic() - self._catalogue_at > limits.REQUEST_HEAD_S:
            try:
                self._catalogue = await read_catalogue(self._session, f"{origin}/{CATALOGUE_FILE}")
            except (BoxfleetError, *NETWORK_ERRORS):
                if not self._titles:
                    raise Denied(503, "neither the tracker nor the origin answers") from None
            self._catalogue_at = time.monotonic()
        return self._catalogue
