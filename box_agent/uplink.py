"""Taking turns on the line: one write after another at its full rate, the earliest deadline first."""

import asyncio
import heapq
import itertools
import math
from collections.abc import Callable
from typing import Final

FIRST: Final = -math.inf  # the deadline of a write that goes before all others, even while those are held
CATCH_UP_S: Final = 0.25  # this much time, if lost to a busy event loop, is made up afterwards
_BURST_S: Final = 0.01  # of the line that a write may take at once if it is not late; a timer is that coarse

Turn = asyncio.Future[bool]  # True when it has come, and False if it was given up


def give_up(turn: Turn) -> None:
    if not turn.done():
        turn.set_result(False)


class Uplink:
    def __init__(self, ceiling: float, clock: Callable[[], float]) -> None:
        self.ceiling = self._pace = ceiling
        self.owed = 0.0  # the sum of the rates of the responses under way
        self.clock, self.is_held = clock, False
        self._free_at = 0.0  # when all that was written so far has left
        self._waiting: list[tuple[float, int, int, Turn]] = []  # a heap by deadline, with each one's length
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

    def turn(self, deadline: float, length: int) -> Turn:
        """To write so many bytes."""
        turn: Turn = asyncio.get_running_loop().create_future()
        heapq.heappush(self._waiting, (deadline, next(self._order), length, turn))
        if self._timer is None:
            self._give_turns(_BURST_S)
        return turn

    def _give_turns(self, lost_s: float = CATCH_UP_S) -> None:
        self._timer, waiting, now = None, self._waiting, self.clock()
        while waiting:
            deadline, _, length, turn = waiting[0]
            if not turn.done():
                if self.is_held and deadline != FIRST:
                    return
                if self._free_at > now:
                    wait_s = max(self._free_at - now, 0.001)
                    self._timer = asyncio.get_running_loop().call_later(wait_s, self._give_turns)
                    return
                late_s = 0.0 if deadline == FIRST else now - deadline
                made_up_s = min(max(late_s, lost_s), CATCH_UP_S)
                self._free_at = max(self._free_at, now - made_up_s) + length / self.rate
                turn.set_result(True)
            heapq.heappop(waiting)
