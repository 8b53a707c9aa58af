"""Finding the active tracker among several, and leaving it as soon as another takes over.

A frozen tracker closes no link, and a silence short enough to notice it by would also be met under load.
So a peer keeps a question open at each of the others, which they answer when they become active.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Final, NamedTuple

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import NETWORK_ERRORS, check_url, explain
from boxfleet_wire.protocol.link import Link, OnStandby, dial
from boxfleet_wire.util.backoff import Backoff
from boxfleet_wire.util.digits import count_in
from boxfleet_wire.util.logs import Log

ACTIVE_ROUTE: Final = "/active"  # 200 or 503; `?after=TERM` waits a while for a later term than that
TERM_HEADER: Final = "Boxfleet-Term"

log = Log("link")


class _Active(NamedTuple):
    url: str
    term: int


class Trackers:
    def __init__(self, session: aiohttp.ClientSession, urls: str) -> None:
        """`urls` are separated by commas."""
        self._session, self._given = session, urls.split(",")
        self._urls = self._given  # and the one that a standby last named
        self.url = self._given[0]  # the last one to be found active
        self._successor: _Active | None = None
        self._has_warned = False

    @asynccontextmanager
    async def dial(
        self, route: str, secret: str | None, patience_s: float
    ) -> AsyncIterator[tuple[Link, str]]:
        """A link to the active tracker. It ends with ConnectionError when another one takes over."""
        if len(self._urls) == 1:
            try:
                async with dial(self._session, self.url + route, secret, patience_s) as linked:
                    yield linked
                return
            except OnStandby as standby:
                if not self._learn(standby.active):
                    raise
        active, self._successor = self._successor or await self._find(), None
        self.url = active.url
        others = [url for url in self._urls if url != active.url]
        async with (
            self._until_succeeded(others, active.term),
            dial(self._session, active.url + route, secret, patience_s) as linked,
        ):
            try:
                yield linked
            finally:
                if self._successor is not None:
                    await linked[0].close(patience_s=0)

    async def find(self) -> str:
        """The active tracker's URL. Raises ConnectionError if there is none."""
        return (await self._find()).url

    def _learn(self, named: str) -> bool:
        """Whether a standby has named a new tracker. No secret goes from HTTPS to HTTP on its word."""
        with suppress(InputError):
            url = check_url(named, "the active tracker")
            if url not in self._urls and (url.startswith("https:") or self._given[0].startswith("http:")):
                self._urls = [*self._given, url]
                return True
        return False

    async def _find(self) -> _Active:
        troubles: dict[str, str] = {}
        try:
            async with asyncio.timeout(limits.CONNECT_S):
                active = await self._first(self._urls, -1, troubles)
        except TimeoutError:
            causes = (f"{url}: {troubles.get(url, 'no answer in time')}" for url in self._urls)
            raise ConnectionError(f"no tracker is active ({'; '.join(causes)})") from None
        if not (active.term or self._has_warned or len(self._given) == 1):
            self._has_warned = True
            log.warning("one of several trackers has no --etcd", tracker=active.url)
        return active

    @asynccontextmanager
    async def _until_succeeded(self, others: list[str], term: int) -> AsyncIterator[None]:
        async def watch() -> None:
            self._successor = await self._first(others, term, {})
            scope.reschedule(0)

        try:
            async with asyncio.timeout(None) as scope:
                watching = asyncio.create_task(watch())
                try:
                    yield
                finally:
                    watching.cancel()
        except TimeoutError:
            if self._successor is None:
                raise
            raise ConnectionError(f"{self._successor.url} has taken over") from None

    async def _first(self, urls: Iterable[str], after: int, troubles: dict[str, str]) -> _Active:
        """The first of these, or of those that they name, to be active in a term after that one."""
        found: asyncio.Future[_Active] = asyncio.get_running_loop().create_future()

        async def ask(url: str) -> None:
            backoff = Backoff()
            query: dict[str, int] = {}  # so the first answer comes at once, and may name the active one
            while not found.done():
                rest_s = backoff.next()
                try:
                    term = await self._term_at(url, query)
                    if term > after and not found.done():
                        found.set_result(_Active(url, term))
                except OnStandby as standby:
                    troubles[url], rest_s = str(standby), limits.BACKOFF_FIRST_S
                    if after < 0 and self._learn(standby.active):
                        tasks.append(asyncio.create_task(ask(self._urls[-1])))
                except NETWORK_ERRORS as error:
                    troubles[url] = explain(error)
                query = {"after": after}
                await asyncio.sleep(rest_s)

        tasks = [asyncio.create_task(ask(url)) for url in urls]
        try:
            return await found
        finally:
            for task in tasks:
                task.cancel()

    async def _term_at(self, url: str, query: dict[str, int]) -> int:
        async with (
            asyncio.timeout(limits.ACTIVE_WAIT_S + limits.CONNECT_S),
            self._session.get(url + ACTIVE_ROUTE, params=query, allow_redirects=False) as response,
        ):
            await response.read()
        OnStandby.raise_for(response.headers)
        response.raise_for_status()
        term = count_in(response.headers.get(TERM_HEADER, ""), 18)
        if term is None:
            raise ConnectionError("it does not answer as a boxfleet tracker does")
        return term
