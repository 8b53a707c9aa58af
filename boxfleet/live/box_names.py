"""Viewers know a box by its URL, and a result should give its name."""

import asyncio
from contextlib import suppress
from typing import Final

import aiohttp

from boxfleet.live.survey import boxes_up
from boxfleet_wire.http.network import NETWORK_ERRORS, server_of
from client.load.tally import Tally
from client.reading.link import TrackerLink

_EVERY_S: Final = 1.0  # a box that restarts has a new URL, and its old one is then forgotten


class BoxNames:
    def __init__(self, session: aiohttp.ClientSession, link: TrackerLink) -> None:
        self._session, self._link = session, link
        self._names: dict[str, str] = {}  # by URL

    async def learn(self) -> bool:
        """False if the tracker does not say."""
        with suppress(*NETWORK_ERRORS):
            for box in await boxes_up(self._session, f"{self._link.tracker}/api/v1"):
                self._names |= dict.fromkeys((box["url"], server_of(box["url"])), box["name"])
            return True
        return False

    async def follow(self, tally: Tally) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(_EVERY_S)
            await self._learn_those_in(tally)

    async def _learn_those_in(self, tally: Tally) -> None:
        if (unknown := tally.by_box.keys() - self._names.keys()) and await self.learn():
            self._names = {url: url for url in unknown} | self._names

    async def rename(self, tally: Tally) -> None:
        """A box that went before its name was learnt keeps its URL."""
        await self._learn_those_in(tally)
        by_url, tally.by_box = tally.by_box, {}
        for url, quality in by_url.items():
            tally.of_box(self._names.get(url, url)).add(quality)
