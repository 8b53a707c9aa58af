"""A simulated run on lines that may be too slow. There, each request waits for the downloads before it."""

import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boxfleet.simulator.network import Agenda, Uplinks
from boxfleet.simulator.parts import Span
from boxfleet.simulator.run import Run, collector_paused
from boxfleet.simulator.viewers import SimulatedViewers
from boxfleet.workload.faults import FaultEvent
from boxfleet.workload.prepare import Prepared
from boxfleet_wire.outcomes import TRACKER_DOWN
from boxfleet_wire.viewing.machine import idle_after_s
from client.load.tally import Tally
from tracker.core import ORIGIN, Decision, Fill, StreamRequest

_REPORTS = 200  # of progress, in one run


class LimitedRun(Run):
    """The fleet as `SimulatedViewers` meet it.

    The live tracker takes a player that has not asked for a while to have paused, and ends its stream. A
    slow segment looks the same, so the slow box seems to have room for one more viewer. That is why a slow
    line does so much harm, and it happens here too.
    """

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        requests = self.requests
        self._lengths = requests.ends - requests.times
        requests.times = np.full(len(requests), -math.inf)  # until it is made; some never are
        requests.reads = replace(requests.reads, zeros=requests.reads.zeros.copy())
        self._agenda = Agenda()
        self._uplinks = Uplinks(prepared, self._agenda)
        self._viewers = SimulatedViewers(prepared, requests, self._agenda, self._uplinks, self)
        self._undecided: dict[int, list[Callable[[], None]]] = {}  # by request, as are the next two
        self._idle_at: dict[int, float] = {}
        self._paused: dict[int, list[StreamRequest]] = {}

    def play(self, until: float, progress: Callable[[float], None] | None = None) -> None:
        with collector_paused():
            for time in np.linspace(self._agenda.now, until, _REPORTS + 1).tolist():
                while self._next_time() <= time:
                    self._step()
                gc.collect(0)
                if progress and until:
                    progress(time / until)

    def tally(self) -> Tally:
        while self._undecided or self._agenda.next_time < math.inf:
            self._step()
        tally = super().tally()
        tally.quality = self._viewers.board.tally.quality
        return tally

    def _next_time(self) -> float:
        return min(self._agenda.next_time, self._timers[0][0], self.core.next_deadline())

    def _step(self) -> None:
        now = self._agenda.now = max(self._agenda.now, self._next_time())
        self._fire_timers(now)
        self._agenda.play()
        self._wake(now)

    def ask(self, request: int, decided: Callable[[], None]) -> None:
        requests, now = self.requests, self._agenda.now
        if requests.times[request] == -math.inf:  # a title that is stored whole is asked for by both lanes
            requests.times[request], requests.ends[request] = now, now + self._lengths[request]
            self._play_events([(now, request, True)], self._arrivals(np.array([request])))
        if request in self._undecided:
            self._undecided[request].append(decided)
        else:
            self._agenda.at(now, decided)

    def _begin_wait(self, request: int) -> None:
        self._undecided[request] = []

    def _resume_viewing(self, request: int, now: float) -> None:
        for decided in self._undecided.pop(request):
            self._agenda.at(now, decided)

    def fetch(self, read: int, span: Span, failed: Sequence[int] = ()) -> Sequence[int]:
        requests, ladders, now = self.requests, self.prepared.ladders, self._agenda.now
        request, boxes = requests.of_reads.item(read), []
        self._readmit(request, span)
        for stream in self._streams[request]:
            if stream.box in failed and self._tracker_up:
                self._carry_out(self.core.rehome(stream, now), now)
        streams = [stream for stream in self._streams[request] if stream.box != ORIGIN]
        if streams or span[1] == requests.reads.starts[read]:
            requests.reads.zeros[read] = now - span[1]
        for stream in streams:
            boxes += [stream.box, *self._fills.feeders(stream.box, stream.part, span)]
            self._fills.read_span(stream.box, stream.part, span, now)
        self._carry_out((), now)
        if streams and (segment_s := ladders.segment_s.item(ladders.titles[span[0]])):
            self._idle_at[request] = idle_at = now + idle_after_s(segment_s)
            self._agenda.at(idle_at, partial(self._pause_if_idle, request))
        return boxes

    def release(self, request: int, at: float) -> None:
        if at > self._agenda.now:
            self._agenda.at(at, partial(self.release, request, at))
            return
        self._idle_at.pop(request, None)
        self._paused.pop(request, None)
        streams, self._streams[request] = self._streams[request], ()
        for stream in streams:
            self._carry_out(self.core.release(stream, at), at)

    def _pause_if_idle(self, request: int) -> None:
        if self._idle_at.get(request, math.inf) <= (now := self._agenda.now):
            parts = [StreamRequest.of(stream) for stream in self._streams[request] if stream.box != ORIGIN]
            self.release(request, now)
            self._paused[request] = parts

    def _readmit(self, request: int, span: Span) -> None:
        """What finds no room comes from the origin for this segment, and is tried again for the next."""
        now = self._agenda.now
        for asked in self._paused.pop(request, ()):
            asked.ends = now + self._lengths.item(request) / 2
            decision = self.core.readmit(asked, now) if self._tracker_up else Decision(TRACKER_DOWN, (), ())
            for stream in decision.streams:
                stream.tag = request
            self._streams[request] = [*self._streams[request], *decision.streams]
            self._carry_out(decision.instructions, now)
            if not decision.streams:
                self._paused.setdefault(request, []).append(asked)
                self._accounts.diverted(span, now)

    def _begin_copying(self, fill: Fill, now: float) -> None:
        """A copy goes no faster than it plays, and takes its share of its source's line."""
        assert fill.source is not None
        size, seconds = self._parts.size(fill.part), self._parts.copying_s(fill.part)

        def sent() -> None:
            self._at(max(self._agenda.now, now + seconds), partial(self._finish_fill, fill))

        if fill.source.box != ORIGIN:
            self._uplinks.send(fill.source.box, size, size / seconds, sent)

    def _strike(self, fault: FaultEvent, now: float) -> None:
        if fault.kind == "slow":
            self._uplinks.slow(fault.box, fault.share)
        else:
            super()._strike(fault, now)
