"""Seeing a queue on the box's own line, by timing a TCP handshake with the tracker.

That path shares only the box's line with the viewers' paths, so no viewer's queue shows in it. Both kernels
make the handshake by themselves, so a busy tracker or box does not look like a queue.
"""

import asyncio
import socket
import time
from collections import deque
from typing import Any, Final

from box_agent.line.direction import Direction
from box_agent.line.tcp_info import tcp_info

_FIRST_ECHOES: Final = 8  # by which it learns the usual round trip
_LEARN_EVERY_S: Final = 10.0
_REMEMBERED: Final = 360  # so a queue that stands for an hour is taken for a longer route
_LEAST_QUEUE_S: Final = 0.002
_LEAST_QUEUE_BYTES: Final = 3000  # two packets
_JITTERS: Final = 6  # times the gap from the least round trip to the lower quartile, which is not a queue...
_MOST_JITTER_S: Final = 0.025  # ...up to this
_PATIENCE_S: Final = 0.1  # beyond what makes a queue; there is no need to know how long it is
_LONGEST_S: Final = 1.0


class QueueEcho:
    def __init__(self, tracker: Any, direction: Direction) -> None:
        """`tracker` is a socket address."""
        self._family = socket.AF_INET6 if ":" in tracker[0] else socket.AF_INET
        self._tracker, self.direction = tracker, direction
        self._round_trips: deque[float] = deque(maxlen=_REMEMBERED)
        self._usual_s = _LONGEST_S  # the most that a round trip takes without a queue
        self._learnt_at = 0.0

    @property
    def is_new(self) -> bool:
        """It does not know the usual round trip yet."""
        return len(self._round_trips) < _FIRST_ECHOES

    async def finds_queue(self, rate: float, now: float) -> bool:
        """`rate` is what the line is thought to carry."""
        least_s = _LEAST_QUEUE_S + _LEAST_QUEUE_BYTES / rate
        round_trip_s = await self._round_trip(self._usual_s + least_s + _PATIENCE_S)
        if round_trip_s is None:
            return False
        is_slow = round_trip_s > self._usual_s + least_s
        if self.is_new or now - self._learnt_at >= _LEARN_EVERY_S:
            self._learn(round_trip_s, now)
            if not is_slow:
                self.direction.learn()
        if not is_slow:
            self.direction.forget()
        return is_slow and self.direction.may_be_up(least_s)

    def _learn(self, round_trip_s: float, now: float) -> None:
        self._round_trips.append(round_trip_s)
        ranked, self._learnt_at = sorted(self._round_trips), now
        jitter_s = _JITTERS * (ranked[len(ranked) // 4] - ranked[0])
        self._usual_s = ranked[0] + (_MOST_JITTER_S if self.is_new else min(jitter_s, _MOST_JITTER_S))

    async def _round_trip(self, patience_s: float) -> float | None:
        """None if the tracker refuses, which says nothing of the line."""
        try:
            with socket.socket(self._family) as connection:
                connection.setblocking(False)
                began = time.monotonic()
                try:
                    async with asyncio.timeout(patience_s):
                        await asyncio.get_running_loop().sock_connect(connection, self._tracker)
                except TimeoutError:
                    pass  # the kernel may have had its answer all the same
                info = tcp_info(connection)
                return info.round_trip_s if info and info.round_trip_s else time.monotonic() - began
        except OSError:
            return None
