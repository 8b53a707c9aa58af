"""A simulated run on lines that may be too slow. There, each request waits for the downloads before it."""

import gc
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from boxfleet.simulator.agenda import Agenda, Process
from boxfleet.simulator.line import Download, SimulatedLine
from boxfleet.simulator.parts import Span
from boxfleet.simulator.run import Run, collector_paused
from boxfleet.simulator.viewers import SimulatedViewers
from boxfleet.workload.faults import FaultEvent
from boxfleet.workload.prepare import Prepared
from boxfleet_wire import limits
from boxfleet_wire.outcomes import TRACKER_DOWN
from boxfleet_wire.viewing.machine import idle_after_s
from client.load.tally import Tally
from tracker.core import ORIGIN, Decision, Fill, Instructions, Move, Stream, StreamRequest

_REPORTS = 200  # of progress, in one run
_FEED_STEP_S = 1.0  # of play time that a copy between boxes takes of its source's line at a time

_Hop = tuple[int, str]  # a box, and the zone of the viewer that it sends to; none if it feeds another box


class _Fetch(NamedTuple):
    """A segment that one box is to send, and that can go elsewhere until it has begun."""

    read: int
    span: Span
    download: Download
    sent: Callable[[], None]


class LimitedRun(Run):
    """The fleet as `SimulatedViewers` meet it.

    As at the live tracker, a player that has not asked for a while is taken to have paused, and each box
    is given no more than it finds its line to carry.
    """

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        requests = self.requests
        self._lengths = requests.ends - requests.times
        requests.times = np.full(len(requests), -math.inf)  # until it is made; some never are
        requests.reads = replace(requests.reads, zeros=requests.reads.zeros.copy())
        self._agenda = Agenda()
        self._slot_rate = float(prepared.ladders.top_rates.max())
        self._lines = [
            SimulatedLine(self._agenda, box.rate(self._slot_rate), line.rate)
            for box, line in zip(prepared.boxes, prepared.lines, strict=True)
        ]
        self._sampled: set[int] = set()  # the boxes whose lines have not always been as declared
        for box in range(len(self._lines)):
            self._begin_sampling(box, 0.0)
        self._viewers = SimulatedViewers(prepared, requests, self._agenda, self)
        self._undecided: dict[int, list[Callable[[], None]]] = {}  # by request, as are the next three
        self._fetches: dict[int, _Fetch] = {}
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

    def _count_crossing(self, stream: Stream, source: int, target: int, time: float) -> None:
        """Here each segment is counted when it has been sent."""

    def _begin_wait(self, request: int) -> None:
        self._undecided[request] = []

    def _resume_viewing(self, request: int, now: float) -> None:
        for decided in self._undecided.pop(request):
            self._agenda.at(now, decided)

    def fetch(self, read: int, span: Span, sent: Callable[[], None]) -> None:
        requests, ladders, now = self.requests, self.prepared.ladders, self._agenda.now
        request = requests.of_reads.item(read)
        hops: list[_Hop] = []
        self._readmit(request, span)
        streams = [stream for stream in self._streams[request] if stream.box != ORIGIN]
        if streams or span[1] == requests.reads.starts[read]:
            requests.reads.zeros[read] = now - span[1]
        for stream in streams:
            hops.append((stream.box, stream.zone))
            hops += [(feeder, "") for feeder in self._fills.feeders(stream.box, stream.part, span)]
            self._fills.read_span(stream.box, stream.part, span, now)
        self._carry_out((), now)
        if streams and (segment_s := ladders.segment_s.item(ladders.titles[span[0]])):
            self._idle_at[request] = idle_at = now + idle_after_s(segment_s)
            self._agenda.at(idle_at, partial(self._pause_if_idle, request))
        self._send(read, span, hops, sent)

    def _send(self, read: int, span: Span, hops: list[_Hop], sent: Callable[[], None]) -> None:
        """Each of these boxes carries the span, or a stripe of it."""
        (row, start, stop), request, unsent = span, self.requests.of_reads.item(read), len(hops)
        size = self.prepared.ladders.rates.item(row) * (stop - start) / self.core.stripes

        def done() -> None:
            nonlocal unsent
            if (unsent := unsent - 1) <= 0:
                self._fetches.pop(request, None)
                for box, zone in hops:
                    if zone:
                        self._accounts.carried(request, size, box, zone)
                self._agenda.at(self._agenda.now, sent)

        for box, _ in hops:
            self._lines[box].send(download := Download(size, done), stop - start)
        if len(hops) == 1:
            self._fetches[request] = _Fetch(read, span, download, sent)
        elif not hops:
            done()

    def _carry_out(self, instructions: Instructions, now: float) -> None:
        for step in instructions:
            if not isinstance(step, Move) or (fetch := self._fetches.pop(step.stream.tag, None)) is None:
                continue
            if self._lines[step.source].withdraw(fetch.download):
                self.requests.reads.zeros[fetch.read] = now - fetch.span[1]
                self._agenda.at(now, partial(self.fetch, fetch.read, fetch.span, fetch.sent))
        super()._carry_out(instructions, now)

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
                self._accounts.diverted(span, asked.zone, now)

    def _begin_copying(self, fill: Fill, now: float) -> None:
        def wake() -> None:
            self._agenda.resume(feeding)

        feeding = self._feed(fill, wake)
        self._agenda.at(now, wake)

    def _feed(self, fill: Fill, wake: Callable[[], None]) -> Process:
        """A copy goes no faster than it plays, and takes its turns on its source's line."""
        assert fill.source is not None
        size, seconds, began = self._parts.size(fill.part), self._parts.copying_s(fill.part), self._agenda.now
        steps = math.ceil(seconds / _FEED_STEP_S)
        for step in range(1, steps + 1):
            if fill.source.box == ORIGIN:
                return
            self._lines[fill.source.box].send(Download(size / steps, wake), seconds / steps)
            yield None
            yield max(self._agenda.now, began + seconds * step / steps)
        self._finish_fill(fill, self._agenda.now)

    def _begin_sampling(self, box: int, now: float) -> None:
        if box not in self._sampled and not self._lines[box].is_as_declared:
            self._sampled.add(box)
            self._at(now + limits.BEAT_S, partial(self._sample, box))

    def _sample(self, box: int, now: float) -> None:
        line = self._lines[box]
        line.sample()
        if line.estimator.news():
            self._tell_core(box, now)
        self._at(now + line.estimator.next_sample_s(limits.BEAT_S), partial(self._sample, box))

    def _tell_core(self, box: int, now: float) -> None:
        measured = self._lines[box].estimator.told.uplink
        if self._tracker_up:
            present = self.prepared.boxes[box].on_line(measured or math.inf, self._slot_rate)
            self._carry_out(self.core.resize_upload(box, present, now), now)

    def _strike(self, fault: FaultEvent, now: float) -> None:
        if fault.kind == "slow":
            self._lines[fault.box].slow(fault.share)
            self._begin_sampling(fault.box, now)
            return
        super()._strike(fault, now)
        for box in sorted(self._sampled):  # a box that joins says what it has measured
            self._tell_core(box, now)
