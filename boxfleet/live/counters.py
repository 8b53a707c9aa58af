"""What viewers cannot see, read off the tracker's API: the policies' counters, fills and moves."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Final, Generic, TypeVar

import aiohttp

from boxfleet_wire import limits
from boxfleet_wire.http.network import NETWORK_ERRORS
from client.load.schedule import Scoreboard
from client.load.tally import Tally
from client.reading.link import TrackerLink

_EVERY_S: Final = 1.0  # so that a tracker that is killed takes little with it
_EVENTS: Final = ("moves", "interrupted")  # as both the API and a tally call them
_FILLS: Final = ("origin_fills", "box_fills", "crossing_fills")  # as `count_fills` takes them

K = TypeVar("K")


def count_fills(tally: Tally, zone: str | None, origin: int, from_boxes: int, crossing: int) -> None:
    """Bytes that the boxes of one zone took. `zone` is None if the fleet has no zones."""
    tally.origin_fill_bytes += origin
    tally.box_fill_bytes += from_boxes
    if origin or crossing:
        tally.count_in_zone(zone, origin=origin, crossing=crossing)


class _Rises(Generic[K]):
    """How far counts have risen since they were first read. A new tracker counts from 0."""

    def __init__(self) -> None:
        self.sums: dict[K, float] = {}
        self._last: Mapping[K, float] | None = None

    def read(self, counts: Mapping[K, float], restarted: bool) -> None:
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
        self._uptime_s, self._term = 0.0, 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._events, self._counters = _Rises[str](), _Rises[str]()
        self._fills = _Rises[tuple[str | None, str]]()  # by zone and kind

    async def follow(self, is_over: Callable[[], bool]) -> None:
        """From the end of the warm-up until players stop asking, or else until the last has finished."""
        board = self._board
        while time.monotonic() < board.opens:
            await self._read()
            await asyncio.sleep(min(board.opens - time.monotonic(), _EVERY_S))
        self._start_afresh()
        await self._read()
        while (left_s := board.closes - time.monotonic()) > 0:
            was_done = is_over()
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
            restarted = fleet["uptime_s"] < self._uptime_s or fleet["term"] != self._term
            filled, now = self._from_origin(), time.monotonic()
            self._events.read({name: fleet[name] for name in _EVENTS}, restarted)
            self._fills.read(_fills_in(fleet), restarted)
            if rise := self._from_origin() - filled:
                self._board.count_origin(rise * self._share, self._read_at, now)
            self._read_at = now
            self._counters.read(fleet["counters"], restarted)
            if fleet["waiting"] or fleet["waits"]:
                self._board.patience_s = limits.WAIT_S
            self._uptime_s, self._term = fleet["uptime_s"], fleet["term"]

    def _from_origin(self) -> float:
        return sum(size for (_, kind), size in self._fills.sums.items() if kind == "origin_fills")

    def write(self, tally: Tally, *, traffic: bool) -> None:
        share = self._share
        tally.counters = {
            name: count if share == 1 else count * share
            for name, count in self._counters.sums.items()
            if share
        }
        if not traffic:
            return
        for name in _EVENTS:
            setattr(tally, name, round(self._events.sums.get(name, 0) * share))
        for zone in dict.fromkeys(zone for zone, _ in self._fills.sums):
            count_fills(tally, zone, *(round(self._fills.sums[zone, kind] * share) for kind in _FILLS))


def _fills_in(fleet: Mapping[str, Any]) -> dict[tuple[str | None, str], float]:
    sent = {zone["name"] or "": zone["bytes"] for zone in fleet["by_zone"]} or {None: fleet["bytes"]}
    return {(zone, kind): sizes[kind] for zone, sizes in sent.items() for kind in _FILLS}
