"""One simulated run: the driver that feeds the core arrivals, departures and faults in time order."""

import contextlib
import gc
import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from boxfleet.arrays import Ints
from boxfleet.policies.loading import build_core
from boxfleet.simulator.accounting import Accounts
from boxfleet.simulator.delays import Event, ViewingDelays
from boxfleet.simulator.fills import FillTraffic
from boxfleet.simulator.parts import Parts, RequestTable
from boxfleet.units import show_rate
from boxfleet.workload.faults import FaultEvent
from boxfleet.workload.prepare import Prepared
from boxfleet_wire.errors import InputError
from boxfleet_wire.outcomes import LOCAL, TRACKER_DOWN, WAITING
from boxfleet_wire.zones import crosses
from client.load.tally import Tally
from tracker.core import (
    NO_HOME,
    ORIGIN,
    Capacity,
    Core,
    Decision,
    Fill,
    Instructions,
    Move,
    Stream,
    StreamRequest,
    Waiter,
)

_BATCH = 1 << 14  # events turned into Python objects at a time
_OBJECTS_PER_COLLECTION = 1_000_000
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
        self.core = self._new_core()
        self._parts = Parts(prepared, self.core.model)
        self.requests = requests = RequestTable(prepared, self._parts.chunks)
        self._accounts = Accounts(prepared, self._parts, requests)
        self._fills = FillTraffic(prepared, self._parts, requests, self._accounts)
        self._streams: list[Sequence[Stream]] = [()] * len(requests)  # by request
        self._classes = np.array(list(prepared.scenario.viewer_classes), object)
        self._zones = np.array([*(zone.name for zone in prepared.scenario.zones), ""], object)
        self._delays: ViewingDelays | None = None  # until a request waits
        self._wake_at = math.inf
        self._tracker_up = True
        self._learnt: dict[int, object] = {}
        self._disks: dict[int, list[int]] = {}  # what each box that is down has stored

        # Departures are known in advance, so one sort stands in for an event queue. Event i < n is the end
        # of request i, and n + i its arrival: at equal times slots are freed first.
        self._events = np.argsort(np.concatenate([requests.ends, requests.times]), kind="stable")
        self._played = 0
        self.span = float(requests.times.max(initial=prepared.workload.span))

        # The few events that are not known in advance, or are not requests.
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()
        self._tick_s = max(float(prepared.durations.mean()) / _TICKS_PER_DURATION, self.span / _MOST_TICKS)
        for fault in prepared.faults:
            self._at(fault.time, partial(self._strike, fault))
        self._at(self._tick_s, self._tick)
        self._at(prepared.warmup_s, lambda now: self._accounts.start_counters(self.core.counters))

        with collector_paused():
            self._parts.introduce(self.core)
            for box in self.prepared.boxes:
                self._add_box(box)
            self._accounts.preloaded(step.part for step in self.core.preload(0.0) if isinstance(step, Fill))

    def _add_box(self, capacity: Capacity) -> None:
        box = self.core.add_box(capacity, 0.0)[0]
        if not (self.core.state.upload[box] or self.prepared.scenario.box_groups):
            raise InputError(
                f"--uplink {show_rate(capacity.uplink or 0)} is less than one slot of "
                f"{show_rate(self.prepared.ladders.top_rates.min())}, the least that a title needs, "
                "and these policies know only slots; raise it, or use the defaults"
            )

    def play(self, until: float, progress: Callable[[float], None] | None = None) -> None:
        last = int((self.requests.times <= until).sum() + (self.requests.ends <= until).sum())
        with collector_paused():
            while self._played < last:
                self._play_batch(self._events[self._played : min(self._played + _BATCH, last)])
                if gc.get_count()[0] > _OBJECTS_PER_COLLECTION:
                    gc.collect(0)
                if progress:
                    progress(self._played / last)
            self._catch_up(until)

    def tally(self) -> Tally:
        """Ends the run. Requests that wait are decided, and those still being read are counted in full."""
        while self._delays is not None and self._delays.has_undecided:
            self.play(min(self.core.next_deadline(), self._delays.next_time))
        for box in range(len(self.prepared.boxes)) if self._fills.partial else ():
            self._fills.read_so_far(self.core.streams_on(box))
        self._accounts.add_counters(self.core.counters)
        return self._accounts.tally()

    def _play_batch(self, events: Ints) -> None:
        """Until the first request waits, events come just as they were sorted."""
        requests, count = self.requests, len(self.requests)
        arriving, numbers = events >= count, events % count
        times = np.where(arriving, requests.times[numbers], requests.ends[numbers])
        batch = zip(times.tolist(), numbers.tolist(), arriving.tolist(), strict=True)
        self._played += len(events)
        if self._delays is None:
            self._play_events(batch, self._arrivals(numbers[arriving]))
        for event in batch:
            self._catch_up(event[0])
            self._play_if_due(event)

    def _arrivals(self, numbers: Ints) -> Iterator[StreamRequest]:
        """With chunks, each `part` is still the chunk's number, since the core may not know it yet."""
        requests, ends = self.requests, self.requests.ends[numbers]
        return map(
            StreamRequest,
            (requests.asked[numbers] * self.core.stripes).tolist(),
            (ends if self._delays is None else ends + self._delays.of_requests[numbers]).tolist(),
            itertools.repeat(True),
            requests.continues[numbers].tolist(),
            itertools.repeat(NO_HOME) if requests.homes is None else requests.homes[numbers].tolist(),
            itertools.repeat("") if requests.classes is None else self._classes[requests.classes[numbers]],
            itertools.repeat("") if requests.zones is None else self._zones[requests.zones[numbers]],
        )

    def _play_events(self, events: Iterable[Event], arrivals: Iterator[StreamRequest]) -> None:
        """Stops after a request that has to wait."""
        running, timers, fills, unfinished = self._streams, self._timers, self._fills, self._fills.partial
        for now, number, arrives in events:
            if now >= timers[0][0]:
                self._fire_timers(now)
            if not arrives:
                for stream in running[number]:
                    if stream.part in unfinished and stream.box in unfinished[stream.part]:
                        fills.read(number, stream.box, stream.part)
                        self._carry_out((), now)
                    if instructions := self.core.release(stream, now):
                        self._carry_out(instructions, now)
                running[number] = ()
                continue
            request = next(arrivals)
            if not self._tracker_up:
                self._accounts.outcomes[number] = TRACKER_DOWN
                continue
            if self._parts.chunks is not None:
                request.part = self._parts.of_chunk(self.core, request.part)
            decision = self.core.request(request, now)
            self._follow(number, request, decision, now)
            if decision.waiter is not None:
                decision.waiter.tag = number
                self._begin_wait(number)
                return

    def _follow(self, number: int, request: StreamRequest, decision: Decision, now: float) -> None:
        streams = self._streams[number] = decision.streams
        self._accounts.outcomes[number] = decision.outcome
        for stream in streams:
            stream.tag = number
            if stream.zone:
                self._count_crossing(stream, ORIGIN, stream.box, -math.inf)
        if request.home != NO_HOME:
            if decision.outcome == LOCAL:
                self._fills.read(number, request.home, request.part)
            elif 0 < len(streams) < self.core.stripes:
                self._accounts.partly_local(number, len(streams))
        if decision.instructions or self._fills.whole:
            self._carry_out(decision.instructions, now)

    def _count_crossing(self, stream: Stream, source: int, target: int, time: float) -> None:
        """A viewer's stream has begun or been moved."""
        boxes, zone = self.prepared.boxes, stream.zone
        crossed = source != ORIGIN and crosses(boxes[source].zone, zone)
        is_crossing = target != ORIGIN and crosses(boxes[target].zone, zone)
        if is_crossing != crossed:
            self._accounts.crossing_from(stream.tag, time, is_crossing - crossed)

    def _begin_wait(self, request: int) -> None:
        self._delays = self._delays or ViewingDelays(self.requests)
        self._delays.begin_wait(request)

    def _resume_viewing(self, request: int, now: float) -> None:
        assert self._delays is not None
        self._delays.end_wait(request, now)

    def _end_wait(self, waiter: Waiter, decision: Decision, now: float) -> None:
        self._resume_viewing(waiter.tag, now)
        self._accounts.waited(waiter.tag, now - waiter.since)
        self._follow(waiter.tag, waiter.request, decision, now)

    def _play_if_due(self, event: Event) -> None:
        assert self._delays is not None
        now, request, arrives = event
        if self._delays.is_due(*event):
            self._play_events([event], self._arrivals(np.array([request])) if arrives else iter(()))
            if not (arrives and self._accounts.outcomes[request] == WAITING):
                self._wake_at = now

    def _catch_up(self, until: float) -> None:
        """Play the timers, deadlines and delayed events up to a time.

        The queue is served after all else of an instant, so a viewer keeps its room from chunk to chunk.
        """
        if (delays := self._delays) is None:
            self._fire_timers(until)
            return
        while True:
            now = min(delays.next_time, self._timers[0][0], self.core.next_deadline())
            if self._wake_at < min(now, until):
                self._wake(self._wake_at)
            elif now > until:
                return
            elif now == self._timers[0][0]:
                self._fire_timers(now)
                self._wake_at = now
            elif now == delays.next_time:
                self._play_if_due(delays.pop())
            else:
                self._wake(now)

    def _wake(self, now: float) -> None:
        self._wake_at = math.inf
        for waiter, decision in self.core.wake(now) if self.core.waiters else ():
            self._end_wait(waiter, decision, now)

    def _carry_out(self, instructions: Instructions, now: float) -> None:
        fills = self._fills
        for step in instructions:
            if isinstance(step, Move):
                if step.stream.tag is None:
                    fills.feed_moved(step, self.core, now)
                    continue
                self._accounts.moved(step.stream, now, to_origin=step.target == ORIGIN)
                if step.stream.zone:
                    self._count_crossing(step.stream, step.source, step.target, now)
                if fills.partial:
                    fills.read(step.stream.tag, step.source, step.stream.part, now)
            elif isinstance(step, Fill):
                fills.order(step, now)
                if step.source is not None and not step.on_demand:
                    self._begin_copying(step, now)
            elif fills.partial:
                fills.forget(step.box, step.part)
        while fills.whole:
            self._carry_out(self.core.filled(*fills.whole.pop(), now), now)

    def _at(self, time: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._timers, (time, next(self._order), action))

    def _fire_timers(self, until: float) -> None:
        while self._timers[0][0] <= until:
            now, _, action = heapq.heappop(self._timers)
            action(now)

    def _tick(self, now: float) -> None:
        if self._tracker_up:
            self._carry_out(self.core.tick(now), now)
        self._at(now + self._tick_s, self._tick)

    def _begin_copying(self, fill: Fill, now: float) -> None:
        self._at(now + self._parts.copying_s(fill.part), partial(self._finish_fill, fill))

    def _finish_fill(self, fill: Fill, now: float) -> None:
        if fill.source is not None and fill.source.box != ORIGIN:
            self._carry_out(self.core.filled(fill.box, fill.part, now), now)

    def _strike(self, fault: FaultEvent, now: float) -> None:
        """A frozen box counts as a killed one: the seconds that it takes to notice either are left out."""
        core, kind, box = self.core, fault.kind, fault.box
        if kind in ("kill", "freeze"):
            self._disks[box] = self._usable(box)
            for stream in core.streams_on(box):
                stream.movable &= self._tracker_up  # with no tracker to ask, a viewer goes to the origin
            self._carry_out(core.box_down(box, now), now)
        elif kind in ("start", "thaw"):
            self._carry_out(
                core.box_up(box, self.prepared.boxes[box], now, *self._report(box, self._disks.pop(box))), now
            )
        elif kind == "kill-tracker":
            self._tracker_up = False
            for waiter in list(core.waiters):
                self._end_wait(waiter, core.leave(waiter, now, TRACKER_DOWN), now)
            self._learnt = core.learnt(now)
        else:
            self._restart_tracker(now)

    def _usable(self, box: int) -> list[int]:
        return [part for part in self.core.holdings(box) if box in self.core.holders(part)]

    def _report(self, box: int, parts: list[int]) -> tuple[list[int], list[int]]:
        """What a box says when it joins: the parts that it has, and those of them that are partial."""
        return parts, [part for part in parts if self._fills.is_partial(box, part)]

    def _restart_tracker(self, now: float) -> None:
        """A new core learns the fleet from the boxes. The old one has stood in for them meanwhile."""
        old, core = self.core, self._new_core()
        self._accounts.add_counters(old.counters)
        self._parts.introduce(core)
        core.restore(self._learnt, now)
        running = [(stream, box) for box in range(len(self.prepared.boxes)) for stream in old.streams_on(box)]
        for stream, box in running:
            if stream.tag is None:
                self._fills.feed_moved(Move(stream, box, ORIGIN), old, now)
        for box, capacity in enumerate(self.prepared.boxes):
            core.add_box(capacity, now, *self._report(box, self._usable(box)))
            if box in self._disks:
                core.box_down(box, now)
        adopted = {}
        for stream, box in running:
            if stream.tag is not None and (new := core.adopt(StreamRequest.of(stream), box)):
                new.tag, adopted[stream] = stream.tag, new
            stream.box = ORIGIN  # which also abandons an unfinished box-to-box fill
        for request in {stream.tag for stream in adopted}:
            self._streams[request] = [
                adopted[stream] for stream in self._streams[request] if stream in adopted
            ]
        self._fills.whole.clear()
        self.core = core
        self._tracker_up = True


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the cycle collector from walking a large fleet again and again. It is run between batches."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
