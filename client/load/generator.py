"""The load generator: open-loop arrivals, each a viewer that really downloads at the play rate."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack

from boxfleet_wire.catalogue.chunking import Chunking
from boxfleet_wire.catalogue.titles import Title
from boxfleet_wire.errors import Denial
from boxfleet_wire.http.network import open_session
from client.load.own_client import read_viewing
from client.load.schedule import Scheduled, Scoreboard
from client.load.stock_player import Player, Site
from client.reading.link import TrackerLink
from client.reading.stripe_reader import Corrupt, Undelivered

_LATE_BURST = 32  # overdue viewings started in one turn of the event loop
_MOST_PROBLEMS = 10


class Generator:
    """A ladder is watched as a stock player would. All else goes through our own client, over `link`.

    So does a ladder that is stored in stripes or watched from a box, since no stock player can do that.
    """

    def __init__(
        self, site: Site, link: TrackerLink | None, titles: Sequence[Title], board: Scoreboard
    ) -> None:
        self._site, self._link, self._titles, self.board = site, link, titles, board
        self.started = 0
        self.viewers: set[asyncio.Task[None]] = set()
        self._chunkings: dict[int, Chunking] = {}

    async def play(self, viewings: Iterable[Scheduled]) -> None:
        """Start each viewing at its own time, and see them all end."""
        async with asyncio.TaskGroup() as group:
            for viewing in viewings:
                wait_s = self.board.zero + viewing.at_s - time.monotonic()
                if wait_s > 0 or not self.started % _LATE_BURST:
                    await asyncio.sleep(max(0.0, wait_s))
                viewer = group.create_task(self._watch(viewing))
                self.viewers.add(viewer)
                viewer.add_done_callback(self.viewers.discard)
                self.started += 1

    async def _watch(self, viewing: Scheduled) -> None:
        board = self.board
        begins = board.zero + viewing.at_s
        tally = board.tally_at(begins)
        tally.viewings += 1
        tally.lateness.record(time.monotonic() - begins)
        try:
            async with AsyncExitStack() as stack:
                site = self._site
                if viewing.address:
                    session = await stack.enter_async_context(open_session(address=viewing.address))
                    site = site._replace(session=session)
                await self._play(site, viewing)
        except (Denial, Undelivered) as error:
            board.tally.failed += 1
            board.tally.corrupt += isinstance(error, Corrupt)
            if len(board.problems) < _MOST_PROBLEMS or str(error) in board.problems:
                board.problems[str(error)] += 1

    async def _play(self, site: Site, viewing: Scheduled) -> None:
        link, title = self._link, self._titles[viewing.title]
        welcome = link.welcome if link else None
        is_plain_ladder = title.renditions and viewing.stretches and not viewing.home
        if link is None or welcome is None or (is_plain_ladder and welcome.stripes == 1):
            await Player(site, self.board, viewing, title).watch()
            return
        if viewing.title not in self._chunkings:
            self._chunkings[viewing.title] = Chunking(title, welcome.cuts_ladders, welcome.chunk_s)
        await read_viewing(link, site, self.board, viewing, self._chunkings[viewing.title])
