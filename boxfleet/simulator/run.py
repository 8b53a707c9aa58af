"""One simulated run: the driver that feeds the core arrivals, departures and faults in time order."""

import contextlib
import gc
import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from boxfleet.policies import build_core
from boxfleet.prepare import Prepared
from boxfleet.simulator.ledger import Ledger
from boxfleet_wire.outcomes import TRACKER_DOWN
from boxfleet_wire.tally import Tally
from tracker.core import ORIGIN, Core, Fill, Move, Stream

_CHUNK = 1 << 14  # events turned into Python objects at a time
_TICKS_PER_DURATION = 10
_MOST_TICKS = 100_000


class Run:
    def __init__(self, prepared: Prepared, new_core: Callable[[], Core] | None = None) -> None:
        self.prepared = prepared
        self._new_core = new_core or partial(
            build_core,
            prepared.scenario,
            seed=prepared.seed,
            popularity=prepared.popularity.tolist(),
            strict=True,
        )
        workload = prepared.workload
        self._ledger = Ledger(prepared)
        self._viewings: list[Sequence[Stream]] = [()] * len(workload.times)
        self._tracker_up = True
        self._learnt: dict[int, object] = {}
        self._disks: dict[int, list[int]] = {}  # what each box that is down has stored
        self._slot_rate = float((prepared.sizes / prepared.durations).max())

        # Departures are known in advance, so one sort stands in for an event queue. Event i < n is the end
        # of request i, and n + i its arrival: at equal times slots are freed first.
        self._ends = np.maximum(workload.times + workload.holds, np.nextafter(workload.times, np.inf))
        times = np.concatenate([self._ends, workload.times])
        self._events = np.argsort(times, kind="stable")
        self._times = times[self._events]
        self._played = 0

        # The few events that are not known in advance, or are not requests.
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()
        self._tick_s = max(
            float(prepared.durations.mean()) / _TICKS_PER_DURATION, workload.span / _MOST_TICKS
        )
        for fault in prepared.faults:
            self._at(fault.time, partial(self._strike, fault.kind, fault.box))
        self._at(self._tick_s, self._tick)

        with _rare_collections():
            self.core = self._core_with_titles()
            for box in prepared.boxes:
                self.core.add_box(*box, 0.0)
            self.core.preload(0.0)
            self._ledger.preloaded(step.part for step in self.core.out if isinstance(step, Fill))
            self.core.out.clear()

    def play(self, until: float, progress: Callable[[float], None] | None = None) -> None:
        last = int(np.searchsorted(self._times, until, side="right"))
        with _rare_collections():
            while self._played < last:
                stop = min(self._played + _CHUNK, last)
                self._play_events(self._played, stop)
                self._played = stop
                if progress:
                    progress(stop / last)
            self._fire_timers(until)

    def tally(self) -> Tally:
        return self._ledger.tally()

    def _play_events(self, start: int, stop: int) -> None:
        workload, viewings, outcomes = self.prepared.workload, self._viewings, self._ledger.outcomes
        events = self._events[start:stop]
        arriving = events >= len(viewings)
        requests = events % len(viewings)
        arrivals = requests[arriving]
        homes = itertools.repeat(-1) if workload.homes is None else workload.homes[arrivals].tolist()
        details = zip(workload.titles[arrivals].tolist(), self._ends[arrivals].tolist(), homes, strict=False)
        core, timers = self.core, self._timers
        for now, request, arrives in zip(
            self._times[start:stop].tolist(), requests.tolist(), arriving.tolist(), strict=True
        ):
            if now >= timers[0][0]:
                self._fire_timers(now)
                core = self.core
            if not arrives:
                for stream in viewings[request]:
                    core.release(stream, now)
                viewings[request] = ()
                continue
            title, ends, home = next(details)
            if not self._tracker_up:
                outcomes[request] = TRACKER_DOWN
                continue
            streams = viewings[request] = core.request(title, now, ends, True, home)
            outcomes[request] = core.outcome
            for stream in streams:
                stream.tag = request
            if len(streams) != core.parts and streams:
                self._ledger.partly_local(request, len(streams))
            if core.out:
                self._carry_out(now)

    def _carry_out(self, now: float) -> None:
        for step in self.core.out:
            if type(step) is Move:
                if step.stream.tag is not None:  # else it fed a fill, which is now cancelled
                    self._ledger.moved(step.stream, step.target == ORIGIN, now)
            elif type(step) is Fill:
                size = self._ledger.filled(step.part, step.source is not None, now)
                if step.source is not None:
                    self._at(now + size * self.core.parts / self._slot_rate, partial(self._finish_fill, step))
        self.core.out.clear()

    def _at(self, time: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._timers, (time, next(self._order), action))

    def _fire_timers(self, until: float) -> None:
        while self._timers[0][0] <= until:
            now, _, action = heapq.heappop(self._timers)
            action(now)
            self._carry_out(now)

    def _tick(self, now: float) -> None:
        if self._tracker_up:
            self.core.tick(now)
        self._at(now + self._tick_s, self._tick)

    def _finish_fill(self, fill: Fill, now: float) -> None:
        if fill.source is not None and fill.source.box != ORIGIN:
            self.core.filled(fill.box, fill.part, now)

    def _strike(self, kind: str, box: int, now: float) -> None:
        """A frozen box counts as a killed one: the seconds that it takes to notice either are left out."""
        core = self.core
        if kind in ("kill", "freeze"):
            self._disks[box] = [part for part in core.holdings(box) if box in core.holders(part)]
            for stream in core.streams_on(box):
                stream.movable &= self._tracker_up  # with no tracker to ask, a viewer goes to the origin
            core.box_down(box, now)
        elif kind in ("start", "thaw"):
            core.box_up(box, *self.prepared.boxes[box], now, self._disks.pop(box))
        elif kind == "kill-tracker":
            self._tracker_up = False
            self._learnt = core.learnt(now)
        else:
            self._restart_tracker(now)

    def _restart_tracker(self, now: float) -> None:
        """A new core learns the fleet from the boxes. The old one has stood in for them meanwhile."""
        old, core = self.core, self._core_with_titles()
        core.restore(self._learnt, now)
        requests = set()
        adopted = {}
        for box, spec in enumerate(self.prepared.boxes):
            core.add_box(*spec, now, [part for part in old.holdings(box) if box in old.holders(part)])
            if box in self._disks:
                core.box_down(box, now)
            for stream in list(old.streams_on(box)):
                if stream.tag is not None and (new := core.adopt(stream.part, box, now, stream.ends, True)):
                    new.tag = stream.tag
                    adopted[stream] = new
                    requests.add(stream.tag)
                stream.box = ORIGIN  # which also abandons an unfinished box-to-box fill
        for request in requests:
            self._viewings[request] = [
                adopted[stream] for stream in self._viewings[request] if stream in adopted
            ]
        self.core = core
        self._tracker_up = True

    def _core_with_titles(self) -> Core:
        core = self._new_core()
        for size, duration in zip(
            self.prepared.sizes.tolist(), self.prepared.durations.tolist(), strict=True
        ):
            core.add_title(size, duration)
        return core


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Keep the cycle collector from walking a large fleet again and again; it still runs, rarely."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
