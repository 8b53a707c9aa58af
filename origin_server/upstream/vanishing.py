"""Telling a deleted file from an upstream that has lost its disk or its permissions."""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Final

from msgspec.structs import replace

from boxfleet_wire import limits
from boxfleet_wire.http.media import Unavailable
from boxfleet_wire.util.logs import Log
from boxfleet_wire.util.tasks import SharedWork, each_of
from origin_server.upstream.client import UpstreamClient
from origin_server.upstream.known_titles import KnownTitles
from origin_server.upstream.records import Records

_CAUSE: Final = "many files have vanished upstream at once"

log = Log("origin")


class Vanishing:
    def __init__(
        self,
        client: UpstreamClient,
        records: Records,
        titles: KnownTitles,
        is_there: Callable[[str], Awaitable[bool]],
    ) -> None:
        self._client, self._records, self._titles, self._is_there = client, records, titles, is_there
        self._surveys = SharedWork[bool]()
        self._widespread_until = 0.0

    async def stop(self) -> None:
        await self._surveys.stop()

    async def confirm(self, path: str) -> None:
        """The upstream says that it has no such file. Raises Unavailable if that is not to be believed."""
        record, owner, now = self._records.file(path), self._titles.owner(path), time.time()
        if record is not None and 0 < record.missing_since < now - limits.VANISHED_S:
            return
        if time.monotonic() >= self._widespread_until:
            title = owner.title if owner else path
            if not (record or owner) or not await self._surveys.do(title, partial(self._survey, path, title)):
                return
        if (record := self._records.file(path)) and not record.missing_since:
            self._records.set_file(path, replace(record, missing_since=now))
            log.warning(f"{_CAUSE}; keeping this one", path=path, for_hours=limits.VANISHED_S / 3600)
        self._client.fail(_CAUSE)
        raise Unavailable(503, _CAUSE)

    async def _survey(self, path: str, title: str) -> bool:
        """Whether several other files are gone too, and among them most of those in other titles."""
        witnesses = self._titles.witnesses(path, title)
        answers = await each_of(witnesses, self._is_there)
        others = [there for there, its in zip(answers, witnesses.values(), strict=True) if its != title]
        deciding = others or answers
        is_widespread = answers.count(False) >= 2 and 2 * deciding.count(False) > len(deciding)
        if is_widespread:
            self._widespread_until = time.monotonic() + limits.MISSING_S
        return is_widespread
