"""Viewings that keep coming: HLS players at the gateway, our own viewers, and probes that time a recovery."""

import asyncio
import random
import time
from collections import Counter
from typing import NamedTuple

from benchmarks.failover.fleet import TITLE_S
from boxfleet import Viewer
from boxfleet_wire.viewing.sessions import WATCH
from client.load.schedule import Scheduled, Scoreboard, Stretch
from client.load.stock_player import Player, Site

PROBE_EVERY_S = 0.1
_PLAYER_EVERY_S, _VIEWER_EVERY_S = 0.4, 0.5


class Probe(NamedTuple):
    """A new viewing's first segment."""

    began: float
    answered: float
    from_box: bool


class SteadyAudience:
    def __init__(self, fleet, slowdown=1):
        self._fleet, self._slowdown, self._rng = fleet, slowdown, random.Random(0)
        self._ladders = [title for title in fleet.catalogue if title.is_package]
        self._files = [title for title in fleet.catalogue if not title.is_package]
        self._watch_url = fleet.gateway.listener.url + WATCH
        self._site = Site(fleet.session, lambda: self._watch_url, fleet.origin.listener.url, fleet.catalogue)
        self.board = Scoreboard(time.monotonic(), 0.0, 0.0, buffer_s=2.0)
        self.probes, self.finished, self.failures = [], Counter(), []
        self._viewings, self._is_open = set(), True

    async def run(self):
        """Until `close`, and then until the last viewing has ended."""
        async with Viewer(self._fleet.urls) as self._viewer:
            await asyncio.gather(
                self._keep_starting(self._probe, PROBE_EVERY_S),
                self._keep_starting(self._play, _PLAYER_EVERY_S),
                self._keep_starting(self._read, _VIEWER_EVERY_S),
            )
            await asyncio.gather(*self._viewings)

    def close(self):
        self._is_open = False

    async def _keep_starting(self, watch, every_s):
        while self._is_open:
            self._viewings.add(task := asyncio.create_task(self._count(watch)))
            task.add_done_callback(self._viewings.discard)
            await asyncio.sleep(every_s * self._slowdown)

    async def _count(self, watch):
        try:
            await watch()
            self.finished[watch.__name__.lstrip("_")] += 1
        except Exception as error:
            self.failures.append(f"{watch.__name__}: {error!r}")

    async def _probe(self):
        """It tries only once."""
        began, session = time.monotonic(), self._fleet.session
        url = self._watch_url + self._rng.choice(self._ladders).front_path
        async with session.get(url, raise_for_status=True) as playlist:
            await playlist.read()
        async with session.get(playlist.url.parent / "0/0.ts", raise_for_status=True) as segment:
            answered = time.monotonic()
            await segment.read()
        self.probes.append(Probe(began, answered, segment.url.port != self._fleet.origin.listener.port))

    async def _play(self):
        whole = Stretch(self._rng.randrange(2), 0, False, 0.0, 1.0, 0.0, TITLE_S)
        viewing = Scheduled(time.monotonic() - self.board.zero, 0, TITLE_S, 0.0, "", [whole])
        await Player(self._site, self.board, viewing, self._rng.choice(self._ladders)).watch()

    async def _read(self):
        """The box sends as fast as its idle uplink allows, and the viewer takes it at twice the play rate."""
        title, length = self._rng.choice(self._files), 0
        async for block in self._viewer.stream(title.front_path):
            length += len(block)
            await asyncio.sleep(TITLE_S / 2 * len(block) / title.size)
        assert length == title.size

    def recovery_s(self, since, streak):
        """From then until a box answered the first of the probes that boxes have all answered since.

        None until there are `streak` of those.
        """
        probes = sorted(probe for probe in self.probes if probe.began >= since)
        missed = [at for at, probe in enumerate(probes) if not probe.from_box]
        good = probes[missed[-1] + 1 :] if missed else probes
        return good[0].answered - since if len(good) >= streak else None
