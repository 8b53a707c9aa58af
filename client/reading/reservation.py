"""A viewer's leases for one chunk, and the chunk's verified pieces in play order, wherever they come from."""

import asyncio
from collections.abc import AsyncGenerator, Iterator

import aiohttp

from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.chunks import Chunk, Extent
from boxfleet_wire.catalogue.layout import Layout
from boxfleet_wire.protocol import messages
from boxfleet_wire.util.tasks import cancel_all
from client.reading.link import TrackerLink
from client.reading.origin_reads import OriginReads
from client.reading.stripe_reader import Route, StripeReader, Watcher


class Reservation:
    def __init__(
        self,
        link: TrackerLink,
        origin: str,
        chunk: Chunk,
        watcher: Watcher | None = None,
        shared: OriginReads | None = None,
        session: aiohttp.ClientSession | None = None,
    ) -> None:
        """It reads over the link's own `session`, unless it is given another."""
        self._session = session or link.session
        self.link, self._origin, self.chunk = link, origin, chunk
        self.watcher, self._shared = watcher or Watcher(), shared
        self.outcome: int = outcomes.TRACKER_DOWN
        self.waited_s = 0.0
        self.releases = 0  # so that a reader who paused can tell that its leases are gone
        self._ref = self._account = 0
        self._routes: list[Route] = []
        self._layouts: list[Layout] = []  # by stripe; they keep the digests that have been fetched

    async def ask(self, ask: messages.Ask) -> None:
        """Ask for streams. Without them, it reads from the origin."""
        self.release()
        self.outcome = outcomes.TRACKER_DOWN
        self._account = self.link.account if ask.counted else 0
        ask.ref = self._ref = next(self.link.refs)
        self.link.followers[ask.ref] = self
        try:
            await self.link.question(ask)
        finally:
            if not self._routes:
                self.release(tell=self.outcome < outcomes.NO_COPY or self.outcome == outcomes.TRACKER_DOWN)

    def admitted(self, answer: messages.Answer) -> None:
        self.outcome, self.waited_s = answer.outcome, answer.waited_s
        if answer.chunk == self.chunk.id:
            self._routes = [Route(grant) for grant in answer.grants]

    def release(self, tell: bool = True) -> None:
        if self.link.followers.pop(self._ref, None) is not None and tell:
            self.link.tell(messages.Release(self._ref))
        self.releases += bool(self._routes)
        self._routes = []

    @property
    def grant(self) -> messages.Grant | None:
        """Of the first stripe. None unless every stripe is on a box."""
        for route in self._routes:
            if route.grant is None:
                return None
        return self._routes[0].grant if self._routes else None

    def box_of(self, piece: int) -> str:
        """The URL of the box that has this piece's stream, or empty if it comes from the origin."""
        grant = self._routes[piece % len(self._routes)].grant if self._routes else None
        return grant[0] if grant else ""

    async def complain(self) -> None:
        """A player gets nothing from the box."""
        await self._rehome(0, self._routes[0], hopeless=False)

    def leases(self) -> Iterator[tuple[int, bytes]]:
        return (
            (stripe, route.grant[1]) for stripe, route in enumerate(self._routes) if route.grant is not None
        )

    def moved(self, stripe: int, grant: messages.Grant | None) -> None:
        if stripe < len(self._routes) and self._routes[stripe].change(grant):
            self.watcher.moved(to_origin=grant is None)

    async def _rehome(self, stripe: int, route: Route, hopeless: bool) -> None:
        """The stripe's box does not deliver: have the tracker move it, or else go on at the origin."""
        assert route.grant is not None
        hops, grant = route.hops, route.grant
        if not hopeless and self.link.tell(messages.Rehome(self._ref, stripe, route.grant[1])):
            await route.wait_for_change(limits.ANSWER_S)
        if route.hops == hops and route.grant is grant and route.change(None):
            self.watcher.moved(to_origin=True)

    def pieces(self, first: int, stop: int) -> AsyncGenerator[bytes, None]:
        """The chunk's pieces from `first` up to `stop`."""
        routes = self._routes or [Route(None)]
        stripes = len(routes)
        if len(self._layouts) != stripes:
            self._layouts = [Layout(self.chunk, stripe, stripes) for stripe in range(stripes)]
        readers = [
            self._reader(self._layouts[stripe], route).pieces(
                -(-(first - stripe) // stripes), -(-(stop - stripe) // stripes)
            )
            for stripe, route in enumerate(routes)
        ]
        return readers[0] if stripes == 1 else _interleave(readers, first, stop)

    def pieces_of_file(self, place: int, file: Extent, first: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Pieces of the measured `file` that a growing chunk names at `place`."""
        route = self._routes[0] if self._routes else Route(None)
        return self._reader(Layout(Chunk((file,))), route, place).pieces(first, stop)

    def _reader(self, layout: Layout, route: Route, place: int | None = None) -> StripeReader:
        welcome = self.link.welcome
        return StripeReader(
            self._session,
            self._origin,
            self._account,
            layout,
            route,
            welcome.slot_rate if welcome else float("inf"),
            self.watcher,
            self._rehome,
            self._shared,
            place,
        )


async def _interleave(
    readers: list[AsyncGenerator[bytes, None]], first: int, stop: int
) -> AsyncGenerator[bytes, None]:
    """Read all stripes at once, each one piece ahead, and give the pieces in play order."""

    def fetch(piece: int) -> asyncio.Future[bytes]:
        return asyncio.ensure_future(anext(readers[piece % len(readers)]))

    coming = {piece: fetch(piece) for piece in range(first, min(stop, first + len(readers)))}
    try:
        for piece in range(first, stop):
            data = await coming[piece]
            del coming[piece]
            if piece + len(readers) < stop:
                coming[piece + len(readers)] = fetch(piece + len(readers))
            yield data
    finally:
        await cancel_all(coming.values())
        for reader in readers:
            await reader.aclose()
