"""Keeping count of what one viewing gets, for the whole run and for each box that serves it."""

import math
from collections.abc import Iterable
from typing import Final

from client.load.playhead import SHORTEST_STALL_S, Playhead, enough_s, lead_s
from client.load.schedule import Scoreboard, Stretch
from client.load.tally import Quality

_SHORTEST_PAUSE_S: Final = 0.02  # so that a lane whose playhead has stopped does not spin


class Playback:
    """A `box` is its URL, or empty for the origin. A wait counts against the box whose bytes ended it."""

    def __init__(self, board: Scoreboard, begins: float, lanes: Iterable[bool], title_s: float) -> None:
        self._board, self._is_counted, self._lanes = board, begins >= board.opens, sorted(set(lanes))
        self.playhead = Playhead(begins, self._lanes, enough_s(board.buffer_s, title_s))
        self.stalls, self.stalled_s = 0, 0.0
        self._has_started = False
        self._last: dict[bool, tuple[int, str]] = {}  # by lane, the rendition and box of what came last
        self._boxes: set[str] = set()
        self._stalled_on: set[str] = set()
        board.tally.quality.viewings += self._is_counted

    def pause_s(self, segment: Stretch, now: float) -> float:
        """How long to leave it before looking again, or 0 if the buffer has room for this segment."""
        ahead_s = segment.delay_s - self.playhead.position(now)
        excess_s = ahead_s - lead_s(self._board.buffer_s, segment.hold_s)
        return max(excess_s, _SHORTEST_PAUSE_S) if excess_s > _SHORTEST_PAUSE_S / 2 else 0.0

    def arrived(self, segment: Stretch, size: int, box: str, now: float) -> None:
        """A segment, or a piece of a file, has come whole."""
        lane = segment.audio
        rendition, last_box = self._last.get(lane, (segment.rendition, box))
        self._last[lane] = segment.rendition, box
        if now >= self._board.opens:
            for quality in self._qualities(box):
                quality.played_bytes += size
                quality.played_s += segment.hold_s * (lane == self._lanes[0])
            if rendition != segment.rendition:
                for quality in self._qualities(last_box):
                    quality.switches += 1
        if box and self._is_counted and box not in self._boxes:
            self._boxes.add(box)
            self._board.tally.of_box(box).viewings += 1
        self.skip_to(lane, segment.delay_s + segment.hold_s, now)

    def end(self, lane: bool, now: float) -> None:
        """Nothing more will be fetched for it, because it is complete or its viewer has given up."""
        self.skip_to(lane, math.inf, now)

    def skip_to(self, lane: bool, position: float, now: float) -> None:
        """The lane lacks nothing before this position. A viewer of a trace may have paused there."""
        waited_s = self.playhead.extend(lane, position, now)
        if waited_s is None or not self._last:
            return
        box = self._last.get(lane, (0, ""))[1]
        if self._has_started:
            self._count_stall(waited_s, box, now)
            return
        self._has_started = True
        for quality in self._qualities(box) if self._is_counted else ():
            quality.starts += 1
            quality.start_delay_s += waited_s

    def _count_stall(self, seconds: float, box: str, now: float) -> None:
        board = self._board
        self.stalled_s += seconds
        for quality in self._qualities(box) if now >= board.opens else ():
            quality.stalled_s += min(seconds, now - board.opens)
        if seconds < SHORTEST_STALL_S:
            return
        self.stalls += 1
        board.tally.stalls += now >= board.opens
        if self._is_counted:
            board.tally.quality.stalled_viewings += self.stalls == 1
            if box and box not in self._stalled_on:
                self._stalled_on.add(box)
                board.tally.of_box(box).stalled_viewings += 1

    def _qualities(self, box: str) -> list[Quality]:
        tally = self._board.tally
        return [tally.quality, tally.of_box(box)] if box else [tally.quality]
