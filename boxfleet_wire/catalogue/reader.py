"""Reading an origin's catalogue, of any version: the listing as it changes, and details when wanted."""

import asyncio
import hashlib
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Final

import aiohttp
from yarl import URL

from boxfleet_wire import limits
from boxfleet_wire.catalogue.compact import compacted, with_digests
from boxfleet_wire.catalogue.file_format import decode_annex, decode_head, playlists_needed, regroup
from boxfleet_wire.catalogue.files import CATALOGUE_FILE, File, annex_id, origin_url
from boxfleet_wire.catalogue.finding import Catalogue
from boxfleet_wire.catalogue.listing import (
    ANNEX_FOLDER,
    VERSION,
    Head,
    Listed,
    Listing,
    LogPage,
    annex_path,
    digests_path,
)
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.catalogue.version1 import TitleV1
from boxfleet_wire.errors import Denial, InputError
from boxfleet_wire.http.network import NETWORK_ERRORS, until_silent
from boxfleet_wire.util.mirror import Mirror
from boxfleet_wire.util.tasks import each_of

VERSION_HEADER: Final = "Boxfleet-Catalogue"  # the newest version that a reader knows


async def _body(response: aiohttp.ClientResponse) -> bytes:
    data = bytearray()
    async for block in response.content.iter_any():
        data += block
        if len(data) > limits.CATALOGUE_BYTES:
            raise InputError(f"{response.url} is larger than {limits.CATALOGUE_BYTES // limits.MIB} MiB")
    return bytes(data)


def _conditions(headers: Mapping[str, str], seen_twice: bool) -> dict[str, str]:
    """How to ask for a file only if it has changed. Dates and nginx's ETags count whole seconds."""
    is_settled = seen_twice
    with suppress(KeyError, ValueError, TypeError):
        is_settled = parsedate_to_datetime(headers["Date"]) != parsedate_to_datetime(headers["Last-Modified"])
    for name, condition in ("ETag", "If-None-Match"), ("Last-Modified", "If-Modified-Since"):
        if is_settled and name in headers:
            return {condition: headers[name]}
    return {}


class CatalogueReader:
    """It raises network errors, InputError for a bad catalogue, and Denial for a path that is no title."""

    def __init__(self, session: aiohttp.ClientSession, origin: str, mirror: Path | None = None) -> None:
        """What it fetches is kept in the folder `mirror`, for a start while the origin is down."""
        self._session, self._origin, self._mirror = session, origin, Mirror(mirror) if mirror else None
        self.url = f"{origin}/{CATALOGUE_FILE}"
        self.listing = Listing()
        self.fresh_s: float | None = None  # if the origin finds titles when it is asked
        self.version1_packages: dict[bytes, str] = {}  # the folders of version 1's packages, by their ids
        self.headers: Mapping[str, str] = {}  # of the last answer to a poll
        self.was_wasted = False  # whether the last poll brought the same bytes again
        self.as_of = 0.0  # when the last poll that succeeded began; the listing is at least that new
        self._pages: dict[str, list[Listed]] = {}
        self._tail: list[Listed] = []
        self._digest, self._asking = b"", dict[str, str]()
        self._playlists: dict[bytes, bytes] = {}  # for version 1, by file id
        # A head of version 1, some of whose playlists were not to be had.
        self._incomplete: bytes | None = None

    async def poll(self) -> tuple[list[Listed], bytes] | None:
        """The entries that have changed and the new head; None if the head is as it was."""
        began, changes = time.monotonic(), None
        headers = self._asking | {VERSION_HEADER: str(VERSION)}
        timeout = until_silent(limits.ORIGIN_SILENCE_S)
        async with self._session.get(self.url, headers=headers, timeout=timeout) as response:
            self.headers, self.was_wasted = response.headers, False
            if response.status == 404:
                raise InputError(
                    f"{self.url} is not there; write it into the media folder with `boxfleet index`"
                )
            response.raise_for_status()
            data = self._incomplete if response.status == 304 else await _body(response)
        if data is not None:
            digest = (await asyncio.to_thread(hashlib.sha256, data)).digest()
            self.was_wasted = is_same = digest == self._digest
            changes = await self.take(data, self.url) if self._incomplete or not is_same else None
            if response.status != 304:
                self._digest, self._asking = digest, _conditions(response.headers, is_same)
        self.as_of = began
        return None if changes is None or data is None else (changes, data)

    async def take(self, data: bytes, source: str) -> list[Listed]:
        """Bring the listing up to a head, and give the entries that change it."""
        head = await asyncio.to_thread(decode_head, data, source)
        self._incomplete = None
        if not isinstance(head, Head):
            head = await self._from_version1(head, data)
        before, done = list(self._pages), len(self._pages)
        self._pages = dict(zip(head.pages, await each_of(head.pages, self._page), strict=True))
        entries = [listed for annex in head.pages[done:] for listed in self._pages[annex]] + head.titles
        # A log that goes on only grows. Any other is read from its start.
        if head.pages[:done] != before or entries[: len(self._tail)] != self._tail:
            entries = [listed for page in self._pages.values() for listed in page] + head.titles
            kept = {listed.path for listed in entries}
            entries = [Listed(path) for path in self.listing.by_path if path not in kept] + entries
        self._tail, self.fresh_s = head.titles, head.fresh_s
        return self.listing.apply(entries)

    async def _from_version1(self, old: list[TitleV1], data: bytes) -> Head:
        needed = {file.id: file for file in playlists_needed(old)}
        self._playlists = {key: kept for key, kept in self._playlists.items() if key in needed}
        lacking = [file for key, file in needed.items() if key not in self._playlists]
        with suppress(*NETWORK_ERRORS):
            await each_of(lacking, self._playlist)
        self._incomplete = data if len(self._playlists) < len(needed) else None
        self.version1_packages |= {title.id: title.path for title in old if title.is_package}
        titles = await asyncio.to_thread(regroup, old, self._playlists)
        entries = await asyncio.to_thread(lambda: [Listed.of(each, inline=True) for each in titles])
        return Head(VERSION, entries)

    async def _playlist(self, file: File) -> None:
        data = await self._mirrored(file.id.hex())
        with suppress(Denial):
            data = data if data and file.matches(data) else await self._get(file.path)
        if data is not None and file.matches(data):
            self._playlists[file.id] = data
            await self._keep(file.id.hex(), data)

    async def _page(self, annex: str) -> list[Listed]:
        if annex in self._pages:
            return self._pages[annex]
        return decode_annex(await self._annex(annex), LogPage, annex_path(annex)).titles

    async def details(self, listed: Listed) -> Title:
        if listed.details is not None and not (self.fresh_s and listed.details.is_package):
            return compacted(listed.details)
        annex = listed.annex or ""
        # An origin that finds titles goes on learning of them, so its details are never kept.
        data = await (self._get(annex_path(annex)) if self.fresh_s else self._annex(annex))
        return await asyncio.to_thread(lambda: compacted(decode_annex(data, Title, annex_path(annex))))

    async def with_digests(self, title: Title) -> Title:
        """With those that its details leave to annexes. For a film they are several megabytes."""
        annexes = [each.annex for each in title.series if each.annex is not None]
        try:
            fetched = {annex: await self._get(digests_path(annex)) for annex in annexes}
            return await asyncio.to_thread(with_digests, title, fetched) if annexes else title
        except (Denial, ValueError) as error:
            raise InputError(f"the digests of {title.path!r} cannot be had: {error}") from None

    async def discover(self, path: str) -> Title:
        data = await self._get(f"{ANNEX_FOLDER}/title/{path}")
        return await asyncio.to_thread(decode_annex, data, Title, path)

    async def measure(self, path: str, is_wanted: bool = True) -> File:
        """A segment that `is_wanted` is measured by fetching it, which spares the upstream a request."""
        question = "file" if is_wanted else "probe"
        return decode_annex(await self._get(f"{ANNEX_FOLDER}/{question}/{path}"), File, path)

    async def _annex(self, annex: str) -> bytes:
        data = await self._mirrored(annex)
        if data is None or annex_id(data) != annex:
            try:
                data = await self._get(annex_path(annex))
            except Denial as denial:
                raise InputError(f"{self._origin}/{annex_path(annex)} cannot be had: {denial}") from None
            await self._keep(annex, data)
        return data

    async def _get(self, path: str) -> bytes:
        url = URL(origin_url(self._origin, path), encoded=True)
        timeout = until_silent(2 * limits.UPSTREAM_SILENCE_S if self.fresh_s else limits.ORIGIN_SILENCE_S)
        async with self._session.get(url, timeout=timeout) as response:
            data = await _body(response)
        if response.status == 200:
            return data
        cause = data[:300].decode(errors="replace").strip() if self.fresh_s else f"HTTP {response.status}"
        raise Denial(response.status if response.status in (404, 502) else 503, cause)

    async def _mirrored(self, name: str) -> bytes | None:
        return await self._mirror.read(name) if self._mirror else None

    async def _keep(self, name: str, data: bytes) -> None:
        if self._mirror is not None:
            await self._mirror.write(name, data)

    def prune_mirror(self) -> None:
        """Delete what the listing no longer names."""
        named = {*self.listing.by_annex, *self._pages, *(key.hex() for key in self._playlists)}
        with suppress(OSError):
            for file in list(self._mirror.folder.iterdir()) if self._mirror else ():
                if file.name not in named:
                    file.unlink()


async def read_catalogue(session: aiohttp.ClientSession, url: str) -> Catalogue:
    """All the details of a catalogue, such as the one that a tracker's API gives."""
    reader = CatalogueReader(session, url.rpartition("/")[0])
    reader.url = url
    await reader.poll()
    return Catalogue(await each_of(list(reader.listing.by_path.values()), reader.details))
