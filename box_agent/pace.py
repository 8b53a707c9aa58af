"""When each write of one response takes its turn on the line.

A long file goes at its stream's rate, and may run ahead when the line has nothing else to send. A segment
has one deadline for all its writes, so segments leave one after another, each as fast as the line goes. A
player picks its rendition by that speed. The deadline is the segment's play time away, which a full box can
always meet. It is sooner for a player that is short of buffer, and for a segment that has begun.
"""

import asyncio
from contextlib import suppress
from typing import Final

from box_agent.streams import ActiveStream
from box_agent.uplink import CATCH_UP_S, FIRST, Turn, Uplink, Write, give_up
from boxfleet_wire import limits

_TICK_S: Final = 0.1
_MOST_WRITE_BYTES: Final = 512 * limits.KIB
# A slow stream's smallest write plays for longer than a tick, and its reader would stall while other such
# streams took their turns. So all may write at one instant, and so may one that takes another's place.
_LEAD_WRITES: Final = 2
_LEAST_WAIT_S: Final = 0.001
_SOON: Final = 0.25  # of its play time, within which a hurried segment is due
_MOST_HURRY_S: Final = 3.0  # by which that may bring a deadline forward, and so make other segments late


class Pace:
    def __init__(
        self, uplink: Uplink, header: str | None, most_rate: float, piece_size: int, varies: bool
    ) -> None:
        """A rate that is a title's mean `varies`: each byte sent on time then lets one be sent early."""
        self._uplink, self._earns = uplink, varies and header is None
        self.rate, self._ahead = most_rate, most_rate * limits.LEND_S
        with suppress(ValueError):
            rate, ahead = map(float, (header or "").split())
            # A rate near zero would hold the stream's room for ever without counting as idle.
            self.rate = min(most_rate, max(most_rate / 1000, rate))
            self._ahead = min(self._ahead, max(0.0, ahead))
        least_bytes = min(piece_size, limits.LEAST_WRITE_BYTES)
        self.write_bytes = min(_MOST_WRITE_BYTES, max(int(self.rate * _TICK_S), least_bytes))
        self._segment_due: float | None = None
        self._soon_s, self._size, self._sent = 0.0, 0, 0
        self._asked_at: float | None = None  # for the write that is waiting
        self._turn: Turn | None = None

    def as_segment(self, size: int, is_urgent: bool = False) -> None:
        self._size, play_s = size, size / self.rate
        self._soon_s = max(_SOON * play_s, play_s - _MOST_HURRY_S)
        self._segment_due = self._uplink.clock() + (self._soon_s if is_urgent else play_s)

    @property
    def _patience_s(self) -> float:
        return limits.TURN_S if self._sent else limits.FIRST_TURN_S

    @property
    def is_held_too_long(self) -> bool:
        """Whether its next write is overdue while the box has stopped writing."""
        waited_s = 0.0 if self._asked_at is None else self._uplink.clock() - self._asked_at
        return self._uplink.is_held and waited_s >= self._patience_s - _LEAST_WAIT_S

    def interrupt(self) -> None:
        if self._turn is not None:
            give_up(self._turn)

    async def take_turn(self, active: ActiveStream, length: int) -> bool:
        """Whether so many bytes may now be written. If not, see that the stream still runs, and ask again."""
        now = self._uplink.clock()
        asked_at = self._asked_at = self._asked_at or now
        early_s = active.due - now
        if early_s > 0 and self._ahead <= 0:
            await asyncio.sleep(max(early_s, _LEAST_WAIT_S))
            self._asked_at = None
            return False
        if early_s > 0 and self._segment_due is None:
            has_turn = await self._wait(Write(now + limits.LEND_S, length), early_s)
        elif (patience_s := asked_at + self._patience_s - now) > 0:
            has_turn = await self._wait(self._in_turn(active, length), patience_s)
        else:
            overdue = self._in_turn(active, length)._replace(deadline=FIRST, opens=False)
            has_turn = await self._wait(overdue, self._patience_s)
        if has_turn:
            self._charge(active, length, asked_at)
        return has_turn

    def _in_turn(self, active: ActiveStream, length: int) -> Write:
        if self._segment_due is None:
            play_s = length / self.rate
            lead_s = _LEAD_WRITES * max(0.0, play_s - _TICK_S)
            return Write(active.due + play_s, length, is_paced=True, lead_s=lead_s)
        goes_on = self._sent + length < self._size
        return Write(self._segment_due, length, opens=not self._sent, goes_on=goes_on)

    async def _wait(self, write: Write, most_s: float) -> bool:
        turn = self._turn = self._uplink.turn(write)
        if turn.done():
            return turn.result()
        timer = asyncio.get_running_loop().call_later(max(most_s, _LEAST_WAIT_S), give_up, turn)
        try:
            return await turn
        finally:
            timer.cancel()

    def _charge(self, active: ActiveStream, length: int, asked_at: float) -> None:
        """What a stream has lost by waiting for its turn, it may make up later."""
        now, self._asked_at = self._uplink.clock(), None
        self._sent += length
        if self._segment_due is not None:
            self._segment_due = min(self._segment_due, now + self._soon_s)
        if active.due > now:
            self._ahead -= length
            return
        lost_s = max(0.0, now - CATCH_UP_S - max(active.due, asked_at))
        active.due = max(active.due, now - CATCH_UP_S) + length / self.rate
        self._ahead += length * self._earns + lost_s * self.rate
