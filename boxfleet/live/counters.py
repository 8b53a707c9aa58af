"""What viewers cannot see, read off the tracker's API: the policies' counters, fills and moves."""

import asyncio
import time
from contextlib import suppress
from typing import Final

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.network import NETWORK_ERRORS
from boxfleet_wire.tally import Tally
from client.link import TrackerLink
from client.schedule import Scoreboard

_EVERY_S: Final = 1.0  # so that a tracker that is killed takes little with it


class TrackerCounters:
    def __init__(self, session: aiohttp.ClientSession, link: TrackerLink, board: Scoreboard) -> None:
        self._session, self._link, self._board = session, link, board
        self._last_counters: dict[str, float] = {}
        self._counters: dict[str, float] = {}
        self._last: dict[str, int] | None = None
        self._uptime_s, self._term = 0.0, 0
        self._sums = dict.fromkeys(("origin_fill_bytes", "box_fill_bytes", "moves", "interrupted"), 0)

    async def follow(self, playing: "asyncio.Task[None]") -> None:
        """From the end of the warm-up until players stop asking, or else until the last has finished."""
        board = self._board
        while time.monotonic() < board.opens:
            await self._read()
            await asyncio.sleep(min(board.opens - time.monotonic(), _EVERY_S))
        self._last, self._sums, self._counters = None, dict.fromkeys(self._sums, 0), {}
        await self._read()
        while (left_s := board.closes - time.monotonic()) > 0:
            was_done = playing.done()
            await asyncio.sleep(min(left_s, _EVERY_S + limits.BEAT_S * was_done))
            await self._read()
            if was_done:
                return

    async def _read(self) -> None:
        with suppress(*NETWORK_ERRORS):
            async with (
                asyncio.timeout(limits.ANSWER_S),
                self._session.get(f"{self._link.tracker}/api/v1/fleet", raise_for_status=True) as got,
            ):
                fleet = await got.json()
            if fleet["role"] != "active":
                return
            counts = (
                fleet["bytes"]["origin_fills"],
                fleet["bytes"]["box_fills"],
                fleet["moves"],
                fleet["interrupted"],
            )
            now = dict(zip(self._sums, counts, strict=True))
            restarted = fleet["uptime_s"] < self._uptime_s or fleet["term"] != self._term
            for name, before in (self._last or {}).items():
                self._sums[name] += now[name] - (0 if restarted else before)
            for name, count in fleet["counters"].items():
                earlier = (
                    count if self._last is None else 0 if restarted else self._last_counters.get(name, 0)
                )
                self._counters[name] = self._counters.get(name, 0) + count - earlier
            self._last_counters = fleet["counters"]
            if fleet["waiting"] or fleet["waits"]:
                self._board.patience_s = limits.WAIT_S
            self._last, self._uptime_s, self._term = now, fleet["uptime_s"], fleet["term"]

    def write(self, tally: Tally, share: float, *, traffic: bool) -> None:
        """The counts are the whole fleet's, so each of several generators takes its share."""
        tally.counters = {
            name: count if share == 1 else count * share for name, count in self._counters.items() if share
        }
        for name, count in self._sums.items() if traffic else ():
            setattr(tally, name, round(count * share))
