"""The faults, one after another on one fleet, and what is counted while they last."""

import asyncio
import signal
import time
from typing import NamedTuple

from benchmarks.failover.audience import SteadyAudience
from benchmarks.failover.fleet import UPLINK, FleetWithStandby, until
from boxfleet_wire.http.network import open_session

BURST_S = 0.5  # of its uplink, that a box's pacing lets it send at once
_ETCD_SETTLES_S = 6.0  # after it has lost its leader: its election, a lease's time, and a margin
_OUTAGE_S = 6.0


class Findings(NamedTuple):
    recoveries_s: dict[str, float]
    finished: dict[str, int]
    failures: list[str]
    stalls: int
    refetched_bytes: int
    lost_copies: int
    overbooked: int  # viewers that a box had no uplink for
    burst_s: float  # the most that any box ran ahead of its uplink


class Drill:
    def __init__(self, fleet, audience, streak):
        self._fleet, self._audience, self._streak = fleet, audience, streak

    async def recovery(self, since, after_term):
        """It counts only once every box is in a later term than that."""

        async def has_new_term():
            return self._fleet.term > after_term

        async def has_recovered():
            latest = [probe for probe in self._audience.probes if probe.began > entered]
            return len(latest) >= self._streak and self._audience.recovery_s(since, self._streak)

        await until(has_new_term, "the boxes are in a new term")
        entered = time.monotonic()
        return await until(has_recovered, "boxes serve new viewings")

    async def kill_the_tracker(self, active, term):
        began = time.monotonic()
        active.kill()
        recovery_s = await self.recovery(began, term)
        await active.start(self._fleet.etcd)
        return recovery_s

    async def freeze_and_thaw_it(self, active, term):
        began = time.monotonic()
        active.process.send_signal(signal.SIGSTOP)
        await self.recovery(began, term)
        active.process.send_signal(signal.SIGCONT)
        await self._fleet.steady()
        return await self.recovery(began, term)  # a probe that the thaw upsets counts too

    async def cut_it_off_from_etcd(self, active, term):
        began, active.cable.is_cut = time.monotonic(), True
        await self.recovery(began, term)
        active.cable.is_cut = False
        await self._fleet.steady()
        return await self.recovery(began, term)

    async def kill_the_leader_of_etcd(self, active, term):
        member = await self._fleet.etcd.leader()
        began = time.monotonic()
        self._fleet.etcd.kill(member)
        await asyncio.sleep(_ETCD_SETTLES_S)
        return await self.recovery(began, term - 1)  # the term may go on

    async def restart_all_of_etcd(self, active, term):
        """Timed from when etcd answers again."""
        self._fleet.etcd.kill()
        await asyncio.sleep(_OUTAGE_S)
        await self._fleet.etcd.start()
        return await self.recovery(time.monotonic(), term)


FAULTS = [name for name in vars(Drill) if name != "recovery" and not name.startswith("_")]


class _UplinkMeter:
    """A leaky bucket for each box, which drains at the box's uplink."""

    def __init__(self, boxes):
        self._boxes, self.burst_s = boxes, 0.0

    async def run(self):
        levels, sent = dict.fromkeys(self._boxes, 0.0), {box: box.uploads.sent_bytes for box in self._boxes}
        last = time.monotonic()
        while True:
            await asyncio.sleep(0.02)
            passed_s, last = time.monotonic() - last, time.monotonic()
            for box in self._boxes:
                more_s, sent[box] = (box.uploads.sent_bytes - sent[box]) / UPLINK, box.uploads.sent_bytes
                levels[box] = max(0.0, levels[box] + more_s - passed_s)
                self.burst_s = max(self.burst_s, levels[box])


async def run_drill(folder, faults, slowdown=1, streak=20, tell=lambda fault, seconds: None):
    """`slowdown` thins the load. Boxes have recovered when they have answered `streak` probes in a row."""
    async with open_session() as session:
        fleet, tasks = FleetWithStandby(folder, session), []
        try:
            await fleet.start()
            boxes, recoveries_s = fleet.boxes, {}
            copies = [copy for box in boxes for copy in box.cache.store.copies.values()]
            fetched = sum(box.cache.origin_bytes for box in boxes)
            audience, meter = SteadyAudience(fleet, slowdown), _UplinkMeter(boxes)
            tasks = [asyncio.create_task(audience.run()), asyncio.create_task(meter.run())]
            drill = Drill(fleet, audience, streak)
            for fault in faults:
                await drill.recovery(time.monotonic(), 0)
                recoveries_s[fault] = await getattr(drill, fault)(*await fleet.steady())
                tell(fault, recoveries_s[fault])
            audience.close()
            await tasks[0]
            return Findings(
                recoveries_s,
                dict(audience.finished),
                audience.failures,
                audience.board.tally.stalls,
                sum(box.cache.origin_bytes for box in boxes) - fetched,
                sum(copy.gone for copy in copies),
                sum(box.uploads.refusals["no_slot"] for box in boxes),
                meter.burst_s,
            )
        finally:
            for task in tasks:
                task.cancel()
            await fleet.stop()
