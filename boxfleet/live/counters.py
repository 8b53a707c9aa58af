"""What viewers cannot see, read off the tracker's API: the policies' counters, fills and moves."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Final

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.http.network import NETWORK_ERRORS
from client.load.schedule import Scoreboard
from client.load.tally import Tally
from client.reading.link import TrackerLink

_EVERY_S: Final = 1.0  # so that a tracker that is killed takes little with it
_TRAFFIC: Final = ("origin_fill_bytes", "box_fill_bytes", "moves", "interrupted")  # fields of a tally


class _Rises:
    """How far counts have risen since they were first read. A new tracker counts from 0."""

    def __init__(self) -> None:
        self.sums: dict[str, float] = {}
        self._last: Mapping[str, float] | None = None

    def read(self, counts: Mapping[str, float], restarted: bool) -> None:
        before = counts if self._last is None else {} if restarted else self._last
        for name, count in counts.items():
            self.sums[name] = self.sums.get(name, 0) + count - before.get(name, 0)
        self._last = counts


class TrackerCounters:
    """The counts are the whole fleet's, so each of several generators takes its `share`."""

    def __init__(
        self, session: aiohttp.ClientSession, link: TrackerLink, board: Scoreboard, share: float
    ) -> None:
        self._session, self._link, self._board, self._share = session, link, board, share
        self._read_at = 0.0
        self._traffic, self._counters = _Rises(), _Rises()
        self._uptime_s, self._term = 0.0, 0

    async def follow(self, playing: "asyncio.Task[None]") -> None:
        """From the end of the warm-up until players stop asking, or else until the last has finished."""
        board = self._board
        while time.monotonic() < board.opens:
            await self._read()
            await asyncio.sleep(min(board.opens - time.monotonic(), _EVERY_S))
        self._traffic, self._counters = _Rises(), _Rises()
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
            sent = fleet["bytes"]
            traffic = sent["origin_fills"], sent["box_fills"], fleet["moves"], fleet["interrupted"]
            restarted = fleet["uptime_s"] < self._uptime_s or fleet["term"] != self._term
            filled, now = self._traffic.sums.get("origin_fill_bytes", 0), time.monotonic()
            self._traffic.read(dict(zip(_TRAFFIC, traffic, strict=True)), restarted)
            if rise := self._traffic.sums["origin_fill_bytes"] - filled:
                self._board.count_origin(rise * self._share, self._read_at, now)
            self._read_at = now
            self._counters.read(fleet["counters"], restarted)
            if fleet["waiting"] or fleet["waits"]:
                self._board.patience_s = limits.WAIT_S
            self._uptime_s, self._term = fleet["uptime_s"], fleet["term"]

    def write(self, tally: Tally, *, traffic: bool) -> None:
        share = self._share
        tally.counters = {
            name: count if share == 1 else count * share
            for name, count in self._counters.sums.items()
            if share
        }
        for name in _TRAFFIC if traffic else ():
            setattr(tally, name, round(self._traffic.sums.get(name, 0) * share))
