"""Simulated viewers on lines that may be too slow. Like live players, they fetch a segment at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Final, Protocol

import numpy as np

from boxfleet.simulator.agenda import Agenda, Process
from boxfleet.simulator.parts import RequestTable, Span
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import last_request_s
from client.load.playback import Playback
from client.load.schedule import Scoreboard, Stretch

_PIECES_A_FILE: Final = 16  # a single file is read in this many pieces, or in more if they would be too long
_LONGEST_PIECE_S: Final = 4.0


class StreamSource(Protocol):
    """What viewers need of the fleet."""

    def ask(self, request: int, decided: Callable[[], None]) -> None:
        """`decided` is called later, when the request has its streams or is left to the origin."""

    def fetch(self, read: int, span: Span, sent: Callable[[], None]) -> None:
        """`sent` is called later, when the boxes' lines have carried this span."""

    def release(self, request: int, at: float) -> None: ...


@dataclass(slots=True)
class _SimulatedViewing:
    playback: Playback
    begins: float
    line_free_at: float = 0.0  # when its own line will have carried all that it has asked for


class SimulatedViewers:
    def __init__(
        self,
        prepared: Prepared,
        requests: RequestTable,
        agenda: Agenda,
        streams: StreamSource,
    ) -> None:
        self._prepared, self._requests, self._ladders = prepared, requests, prepared.ladders
        self._agenda, self._streams = agenda, streams
        self._planned_zeros = requests.reads.zeros.copy()  # the table's own follow what really happens
        self._first_reads = requests.reads.viewings.searchsorted(np.arange(len(prepared.workload) + 1))
        scenario, span = prepared.scenario, prepared.workload.span
        self.board = Scoreboard(0.0, prepared.warmup_s, span, scenario.buffer_s, last_request_s(prepared))
        self._plan(0)

    def _plan(self, viewing: int) -> None:
        if viewing < len(self._prepared.workload):
            self._agenda.at(self._prepared.workload.times.item(viewing), partial(self._begin, viewing))

    def _begin(self, number: int) -> None:
        self._plan(number + 1)
        lanes: dict[bool, list[int]] = {}
        for read in range(self._first_reads.item(number), self._first_reads.item(number + 1)):
            lanes.setdefault(self._ladders.is_audio.item(self._requests.reads.rows.item(read)), []).append(
                read
            )
        title_s, now = self._prepared.durations.item(self._prepared.workload.titles[number]), self._agenda.now
        viewing = _SimulatedViewing(Playback(self.board, now, lanes, title_s), now)
        for lane, reads in lanes.items():
            self._start(viewing, lane, reads)

    def _start(self, viewing: _SimulatedViewing, lane: bool, reads: list[int]) -> None:
        process = self._play(viewing, lane, reads, lambda: self._agenda.resume(process))
        self._agenda.resume(process)

    def _play(
        self, viewing: _SimulatedViewing, lane: bool, reads: list[int], wake: Callable[[], None]
    ) -> Process:
        agenda, playback, held = self._agenda, viewing.playback, None
        for read, span, segment in self._segments(viewing, lane, reads):
            playback.skip_to(lane, segment.delay_s, agenda.now)
            while pause_s := playback.pause_s(segment, agenda.now):
                yield agenda.now + pause_s
            if agenda.now > self.board.closes:
                break
            if held != (request := self._requests.of_reads.item(read)):
                if held is not None:
                    self._streams.release(held, agenda.now)
                self._streams.ask(held := request, wake)
                yield None
            size = self._ladders.rates.item(span[0]) * segment.hold_s
            own_s = size / (self._prepared.scenario.downlink or math.inf)
            line_free_at = viewing.line_free_at = max(viewing.line_free_at, agenda.now) + own_s
            self._streams.fetch(read, span, wake)
            yield None
            if line_free_at > agenda.now:
                yield line_free_at
            playback.arrived(segment, round(size), "", agenda.now)
        playback.end(lane, agenda.now)
        # A player of segments just stops asking. The reader of a file says so, when its time is up.
        if held is not None and not self._segment_s(reads[0]):
            self._streams.release(held, max(agenda.now, self._requests.ends.item(held)))

    def _segment_s(self, read: int) -> float:
        return self._ladders.segment_s.item(self._ladders.titles[self._requests.reads.rows[read]])

    def _segments(
        self, viewing: _SimulatedViewing, lane: bool, reads: list[int]
    ) -> Iterator[tuple[int, Span, Stretch]]:
        """Each segment's read, its place in the title, and its place in the viewing."""
        table = self._requests.reads
        for read in reads:
            row, first, last = table.rows.item(read), table.starts.item(read), table.stops.item(read)
            title_s = self._prepared.durations.item(self._ladders.titles[row])
            step_s = self._segment_s(read) or min(title_s / _PIECES_A_FILE, _LONGEST_PIECE_S)
            offset_s = self._planned_zeros.item(read) - viewing.begins
            for index in range(math.ceil((last - first) / step_s - 1e-6)):
                start, stop = first + index * step_s, min(first + (index + 1) * step_s, last)
                times = offset_s + start, stop - start
                yield read, (row, start, stop), Stretch(row, 0, lane, start / title_s, stop / title_s, *times)
