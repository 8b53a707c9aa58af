"""An upstream's titles: finding each when it is first asked for, and learning it anew after a change."""

import asyncio
import time
from collections import OrderedDict
from contextlib import suppress
from functools import partial

from boxfleet_wire import limits
from boxfleet_wire.catalogue.file_format import decode_annex
from boxfleet_wire.catalogue.listing import Listed, ListingLog, encode
from boxfleet_wire.catalogue.playlists import is_playlist
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.bounded_table import remember
from boxfleet_wire.util.tasks import SharedWork
from origin_server.upstream.discovery import Discovered, Discovery
from origin_server.upstream.known_titles import KnownTitles, Owner
from origin_server.upstream.parsing import in_parsing_thread
from origin_server.upstream.records import Records


def is_document(path: str, owner: Owner | None) -> bool:
    """Whether a file is to be kept whole."""
    return is_playlist(path) or (owner is not None and owner.title != path and owner.role in ("key", "init"))


def is_segment(path: str, owner: Owner | None) -> bool:
    """Whether a file is one of a package's that are read whole as soon as they are asked for."""
    return owner is not None and owner.title != path and owner.role in ("media", "extra")


def _entry_and_details(title: Title) -> tuple[Listed, bytes]:
    return Listed.of(title), encode(title)


class UpstreamTitles:
    """A title's path is that of its front: the playlist or single file that a player opens."""

    def __init__(
        self, known: KnownTitles, records: Records, discovery: Discovery, log: ListingLog, fresh_s: float
    ) -> None:
        self._known, self._records, self._discovery = known, records, discovery
        self._log, self._fresh_s = log, fresh_s
        self._learning, self._recalling = SharedWork[bytes](), SharedWork[bytes]()
        self._turns = asyncio.Semaphore(limits.UPSTREAM_DISCOVERIES)
        self._recall_turns = asyncio.Semaphore(limits.UPSTREAM_DISCOVERIES)  # learning may wait for a recall
        self._outdated: dict[str, float] = {}  # titles, with when one of their files was found changed
        self._doubted: OrderedDict[str, float] = OrderedDict()  # with when a segment last made them outdated
        self._news = asyncio.Event()
        log.add(known)

    async def stop(self) -> None:
        await self._learning.stop()
        await self._recalling.stop()

    async def details_for(self, path: str) -> bytes:
        """Of the title that has this file, or else begins at it."""
        front = owner.title if (owner := self._known.owner(path)) else path
        listed = self._log.listing.by_path.get(front)
        if listed is not None and front not in self._outdated and front not in self._learning:
            return await self.details(listed)
        if front not in self._learning and len(self._learning) >= limits.UPSTREAM_QUEUE:
            raise Unavailable(503, "too many titles are being looked up")
        return await self._learning.do(front, partial(self._learn, front))

    async def details(self, listed: Listed) -> bytes:
        stored = self._known.details(listed.path)
        return stored or await self._recalling.do(listed.path, partial(self._recall, listed))

    async def title(self, listed: Listed) -> Title:
        return await in_parsing_thread(decode_annex, await self.details(listed), Title, listed.path)

    async def _recall(self, listed: Listed) -> bytes:
        async with self._recall_turns:
            return await self._publish(await self._discovery.recall(listed))

    def note_changed(self, path: str) -> None:
        """A film's segments are replaced by the thousand, so they make it outdated only now and then."""
        if (owner := self._known.owner(path)) is None:
            return
        now = time.time()
        if not self._known.is_single(path):
            if 0 <= now - self._doubted.get(owner.title, 0.0) < self._fresh_s:
                return
            remember(self._doubted, owner.title, now, limits.UPSTREAM_QUEUE)
        self._outdated.setdefault(owner.title, now)
        self._news.set()

    async def follow_changes(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            for front in list(self._outdated):
                with suppress(Unavailable):
                    if front in self._outdated:
                        await self._learning.do(front, partial(self._learn, front))

    async def _learn(self, front: str) -> bytes:
        """Whoever finds a change meanwhile waits for this answer too, so it is then learnt once more."""
        async with self._turns:
            details = await self._learn_once(front)
            return await self._learn_once(front) if front in self._outdated else details

    async def _learn_once(self, front: str) -> bytes:
        try:
            if (since := self._outdated.get(front)) is not None:
                await self._recheck(front, since)
                self._outdated.pop(front, None)
            return await self._publish(await self._discovery.learn(front))
        except Unavailable as trouble:
            if trouble.status == 404:
                self._withdraw(front)
            elif since is not None:
                self._outdated[front] = since
            raise

    async def _recheck(self, front: str, since: float) -> None:
        """Files are seldom replaced alone. Segments are left out, as each is checked when it is asked for."""
        listed = self._log.listing.by_path.get(front)
        singles = (await self.title(listed)).singles if listed else ()
        paths = {file.path for file in singles if self._records.file(file.path)}
        documents = {path for path in paths if is_document(path, self._known.owner(path))}
        await self._discovery.look_at(documents, True, since)
        await self._discovery.look_at(paths - documents, False, since)

    async def _publish(self, discovered: Discovered) -> bytes:
        listed, details = await in_parsing_thread(_entry_and_details, discovered.title)
        for part in discovered.parts:
            self._withdraw(part)
        self._known.put(listed, discovered.title, details)
        self._log.add([listed])
        return details

    def _withdraw(self, front: str) -> None:
        self._outdated.pop(front, None)
        if front in self._log.listing.by_path:
            self._known.remove(front)
            self._log.add([Listed(front)])
