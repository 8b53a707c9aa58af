"""Taking turns on the line: one write after another at its full rate, paced ones first, then by deadline."""

import asyncio
import heapq
import itertools
import math
from collections.abc import Callable
from typing import Final, NamedTuple

FIRST: Final = -math.inf  # the deadline of a write that goes before all others, even while those are held
CATCH_UP_S: Final = 0.25  # this much time, if lost to a busy event loop, is made up afterwards
_BURST_S: Final = 0.01  # of the line that a write may take at once if it is not late; a timer is that coarse
# The next segment waits this long for one that is reading from its disk. Its player times it from its first
# byte, so it must not begin only to wait.
_READ_S: Final = 0.1

Turn = asyncio.Future[bool]  # True when it has come, and False if it was given up


def give_up(turn: Turn) -> None:
    if not turn.done():
        turn.set_result(False)


class Write(NamedTuple):
    deadline: float
    length: int
    opens: bool = False  # it is a segment's first
    goes_on: bool | None = None  # for a segment, whether more of it follows
    is_paced: bool = False  # it keeps a long file at its stream's rate
    lead_s: float = 0.0  # by which it may go before the line is free

    @property
    def rank(self) -> tuple[bool, float]:
        """Paced writes take no more than their streams' rates, so even a hurried segment lets them by."""
        return not (self.is_paced or self.deadline == FIRST), self.deadline


class Uplink:
    def __init__(self, ceiling: float, clock: Callable[[], float]) -> None:
        self.ceiling = self._pace = ceiling
        self.owed = 0.0  # the sum of the rates of the responses under way
        self.clock, self.is_held = clock, False
        self._free_at = 0.0  # when all that was written so far has left
        self._opens_at = 0.0  # when another segment may begin
        self._first_ends_at = 0.0  # no write leads into a FIRST one, which may be timing the empty line
        self._waiting: list[tuple[tuple[bool, float], int, Write, Turn]] = []  # a heap by rank
        self._order = itertools.count()
        self._timer: asyncio.Handle | None = None

    @property
    def rate(self) -> float:
        """Until the tracker has moved the streams that are too many, those go on at their own rates."""
        return min(self.ceiling, max(self._pace, self.owed, 1.0))

    def follow(self, pace: float, is_held: bool) -> None:
        if self.is_held:  # that time is not to be made up in a burst
            self._free_at = max(self._free_at, self.clock())
        self._pace, self.is_held = pace, is_held
        if self._timer is None:
            self._give_turns(_BURST_S)

    def turn(self, write: Write) -> Turn:
        turn: Turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiting, (write.rank, next(self._order), write, turn))
        if self._timer is None:
            self._give_turns(_BURST_S)
        elif self._waiting[0][3] is turn:
            self._timer.cancel()
            self._give_turns()
        return turn

    def _give_turns(self, lost_s: float = CATCH_UP_S) -> None:
        self._timer, waiting, now = None, self._waiting, self.clock()
        while waiting:
            _, _, write, turn = waiting[0]
            if not turn.done():
                if self.is_held and write.deadline != FIRST:
                    return
                if (wait_s := self._may_go_at(write) - now) > 0:
                    self._timer = asyncio.get_running_loop().call_later(max(wait_s, 0.001), self._give_turns)
                    return
                self._charge(write, lost_s, now)
                turn.set_result(True)
            heapq.heappop(waiting)

    def _may_go_at(self, write: Write) -> float:
        if write.opens:
            return max(self._free_at, self._opens_at)
        return max(self._free_at - write.lead_s, self._first_ends_at)

    def _charge(self, write: Write, lost_s: float, now: float) -> None:
        late_s = 0.0 if write.deadline == FIRST else now - write.deadline
        made_up_s = min(max(late_s, lost_s), CATCH_UP_S)
        self._free_at = max(self._free_at, now - made_up_s) + write.length / self.rate
        if write.deadline == FIRST:
            self._first_ends_at = self._free_at
        if write.goes_on is not None:
            self._opens_at = max(self._free_at, now) + _READ_S if write.goes_on else 0.0
