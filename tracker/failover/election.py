"""Electing the active tracker: it is the one whose etcd lease holds the key `leader`.

The election has a thread of its own. A whole fleet joins as soon as a term begins, and if renewals queued
behind that, a large fleet would end every term that it joined.
"""

import asyncio
import time
from contextlib import closing, suppress
from typing import Final

import msgspec

from boxfleet_wire import limits
from boxfleet_wire.errors import InputError
from boxfleet_wire.http.network import open_session
from boxfleet_wire.util.logs import Log
from tracker.failover.etcd import Etcd, EtcdError, EtcdRefusal, Stored
from tracker.plane.settings import EtcdSettings
from tracker.plane.term import Standing, Term

LEADER: Final = "leader"
_LAST_TERM: Final = "term"
_SERIALS_APART: Final = 10**10  # at least, between the first leases of two terms, whatever the clocks say

log = Log("tracker")


def clock() -> float:
    """Unlike the monotonic clock, Linux's boot time goes on while the host is suspended."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class _Leader(msgspec.Struct):
    url: str = ""
    settings: dict[str, str] = {}  # that its standbys must share


class _LastTerm(msgspec.Struct):
    number: int = 0
    first_serial: int = 0


class Election:
    def __init__(self, etcd: EtcdSettings, url: str, settings: dict[str, str], standing: Standing) -> None:
        self._etcd_settings, self._ttl_s, self._own = etcd, etcd.ttl_s, _Leader(url, settings)
        self._loop, self._loop_ran_at = asyncio.get_running_loop(), clock()
        self._lease = 0
        self._term: Term | None = None  # our last
        self._won = asyncio.Event()
        self._standing = standing
        self._followed = Stored()

    async def run(self) -> None:
        """Stand until cancelled. Raises InputError if etcd turns us away at the start."""
        loop = asyncio.new_event_loop()
        standing = loop.create_task(self._stand())

        def work() -> None:
            with closing(loop), suppress(asyncio.CancelledError):
                loop.run_until_complete(standing)

        thread = self._loop.run_in_executor(None, work)
        try:
            while not (await asyncio.wait([thread], timeout=limits.ELECTION_ROUND_S))[0]:
                self._loop_ran_at = clock()
            thread.result()
        finally:
            with suppress(RuntimeError):  # it has ended
                loop.call_soon_threadsafe(standing.cancel)

    async def _stand(self) -> None:
        async with open_session() as session:
            etcd = Etcd(self._etcd_settings, session)
            while True:
                began = clock()
                if began - self._loop_ran_at < limits.HUNG_S:
                    await self._try_round(etcd)
                await asyncio.sleep(began + limits.ELECTION_ROUND_S - clock())

    async def _try_round(self, etcd: Etcd) -> None:
        standing = self._standing
        try:
            await self._round(etcd)
            standing.etcd_trouble = None
        except EtcdError as error:
            if isinstance(error, EtcdRefusal) and not standing.term:
                raise InputError(f"cannot use {error}") from None
            if standing.etcd_trouble is None:
                log.warning("no answer from etcd; retrying", cause=str(error))
            standing.etcd_trouble = str(error)

    async def won(self) -> Term:
        """Wait for a term of our own."""
        while self._term is None or self._term.is_over():
            self._won.clear()
            await self._won.wait()
        return self._term

    async def resign(self, etcd: Etcd) -> None:
        """So that a standby need not wait for the lease to run out."""
        self._end_term()
        if self._lease:
            with suppress(EtcdError, TimeoutError):
                await asyncio.wait_for(etcd.revoke(self._lease), limits.ANSWER_S)

    def _end_term(self) -> None:
        if self._term is not None:
            self._term.end()

    async def _round(self, etcd: Etcd) -> None:
        # etcd starts the lease's time after we do, so our term ends first.
        asked_at = clock()
        if not (self._lease and await etcd.renew(self._lease)):
            self._end_term()
            self._lease, self._ttl_s = await etcd.grant(self._ttl_s)
        until = asked_at + limits.TERM_SHARE_OF_TTL * self._ttl_s
        leader = await etcd.get(LEADER)
        if leader.revision and leader.lease != self._lease:
            self._end_term()
            await self._follow(etcd, leader)
        elif self._term is not None and leader.revision == self._term.revision and not self._term.is_over():
            self._term.extend(until)
        else:
            self._end_term()
            await self._claim(etcd, leader, until)

    async def _follow(self, etcd: Etcd, stored: Stored) -> None:
        if stored != self._followed:
            self._standing.term = (await etcd.get(_LAST_TERM)).read(_LastTerm).number
            self._followed, leader = stored, stored.read(_Leader)
            # Our own URL is there just after a restart, until the old lease runs out.
            self._standing.active_url = leader.url if leader.url not in ("", self._own.url) else None
            log.info("standing by", active=leader.url, term=self._standing.term)
            for name, ours in self._own.settings.items():
                if (theirs := leader.settings.get(name, ours)) != ours:
                    log.warning("the active tracker has another setting", of=name, its=theirs, ours=ours)

    async def _claim(self, etcd: Etcd, leader: Stored, until: float) -> None:
        self._standing.active_url = None
        stored = await etcd.get(_LAST_TERM)
        last = stored.read(_LastTerm)  # if it was lost, the boxes remember the term too
        number = max(last.number, self._standing.term, self._term.outbid if self._term else 0) + 1
        new = _LastTerm(number, max(time.time_ns(), last.first_serial + _SERIALS_APART))
        encode = msgspec.json.encode
        if revision := await etcd.put_if(
            {LEADER: leader.revision, _LAST_TERM: stored.revision},
            {LEADER: (encode(self._own), self._lease), _LAST_TERM: (encode(new), 0)},
        ):
            self._standing.term = number
            self._term = Term(number, new.first_serial, until, revision, clock)
            self._loop.call_soon_threadsafe(self._won.set)
