"""One viewing as a state machine. It has no socket or clock, and the tracker and both gateways drive it.

A viewing has a cursor in each rendition that its player reads. The cursor stands on one chunk, and holds
one stream for it. For each request the machine yields steps, each an action and the cursor that it is for.
The driver carries out the step, and sends the present time back to get the next one.
"""

import enum
import heapq
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from typing import Final, Generic, TypeVar

from boxfleet_wire import limits, outcomes
from boxfleet_wire.catalogue.chunks import Chunk
from boxfleet_wire.errors import Denial
from boxfleet_wire.viewing.requests import MediaRead

# The tracker has not judged such a request, so the next one is a new request and not a return from a pause.
_UNDECIDED: Final = (None, outcomes.LEFT, outcomes.TRACKER_DOWN)


def idle_after_s(segment_s: float | None) -> float:
    """For how long a player may do nothing before it counts as paused or gone."""
    return limits.IDLE_SEGMENTS * segment_s + 1 if segment_s else limits.IDLE_S


class Action(enum.Enum):
    ADMIT = enum.auto()  # ask for a stream, and set the cursor's `outcome` or `denial` once that is decided
    READMIT = enum.auto()  # ask for a stream again after a pause, which counts as no new request
    RELEASE = enum.auto()  # give the stream back
    MOVE = enum.auto()  # its box has failed the player: find the stream another one, or end it
    TO_BOX = enum.auto()  # redirect the player to the stream's box
    TO_BOX_IF_ALIVE = enum.auto()  # the same if that box answers a ping; if not, ask for the next step
    TO_ORIGIN = enum.auto()


class Cursor(ABC):
    """Where a viewing is in one rendition. Each driver adds its own record of the stream."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk
        self.continues = False  # whether the viewing had begun before this chunk was asked for
        self.outcome: int | None = None
        self.denial: Denial | None = None
        self.holds = False  # whether it may have a stream that is yet to be released
        self.users = 0  # requests that are waiting for the stream, or are reading it through a gateway
        self.idle_at = 0.0  # if the player does nothing until then, it has paused or gone
        self.is_left = False  # the player has gone on to another chunk or rendition
        self.last_redirect: tuple[str, int, str] | None = None  # a path, its first byte, and the box's URL
        self.failures = 0  # segments that went to the origin because their box failed

    @property
    @abstractmethod
    def box(self) -> str | None:
        """The URL of the box that has the stream now, if there is one."""

    def touch(self, now: float) -> None:
        """The player has asked or read just now."""
        self.idle_at = now + idle_after_s(self.chunk.segment_s)

    def may_return(self) -> bool:
        """Whether to ask again for a stream that it does not have."""
        if self.users or self.outcome in outcomes.REFUSALS or self.failures >= limits.BOXES_TRIED:
            return False
        # A chunk of segments that found no room is soon over, and the next is a request of its own.
        return not self.chunk.segment_s or (self.outcome or 0) < outcomes.NO_COPY

    def failed_box(self, read: MediaRead, now: float) -> str | None:
        """A player that asks again for the segment that it was just sent to a box for was failed by that box.

        Without a session, the second request may as well be another player's.
        """
        last, request = self.last_redirect, read.request
        if last is None or last[0] != request.path or last[1] != read.span[0]:
            return None
        is_soon = now < self.idle_at + limits.RETRY_S
        return last[2] if is_soon and self.chunk.segment_s and request.credentials.session else None


C = TypeVar("C", bound=Cursor)
Step = tuple[Action, C]


class IdleTimers(Generic[C]):
    """Finds the cursors of all viewings that hold a stream in vain. A driver releases them at every tick."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, C]] = []
        self._order = itertools.count()

    def look_at(self, cursor: C, when: float) -> None:
        heapq.heappush(self._heap, (when, next(self._order), cursor))

    def due(self, now: float) -> Iterator[C]:
        while self._heap and self._heap[0][0] < now:
            cursor = heapq.heappop(self._heap)[2]
            idle_at = now if cursor.is_left else max(now, cursor.idle_at)
            if cursor.holds and (cursor.users or idle_at > now):
                self.look_at(cursor, idle_at)
            elif cursor.holds:
                cursor.holds = False
                yield cursor


class Viewing(Generic[C]):
    """To refuse a request, the steps raise Denial."""

    def __init__(self, timers: IdleTimers[C], new_cursor: Callable[[Chunk], C]) -> None:
        self._timers, self._new_cursor = timers, new_cursor
        self._cursors: dict[int, C] = {}  # by rendition
        self._begun: set[bool] = set()  # what has been asked for: picture (False), separate sound (True)

    @property
    def is_active(self) -> bool:
        return any(cursor.users or cursor.box for cursor in self._cursors.values())

    def redirect(self, read: MediaRead, now: float) -> Generator[Step[C], float, None]:
        """The steps for a player that is to fetch its bytes itself. The last one says from where."""
        if not read.located.in_package and self._cursors:
            read.chunk = self._cursors[0].chunk  # a file that was replaced goes on in its old version
        cursor, to_release = self.move_to(read.chunk, now)
        for left in to_release:
            now = yield Action.RELEASE, left
        failed, cursor.last_redirect = cursor.failed_box(read, now), None
        # A single file's box is not pinged when the tracker has only just chosen it.
        action = Action.TO_BOX_IF_ALIVE if read.located.in_package or cursor.box else Action.TO_BOX
        now = yield from self.get_stream(cursor, now)
        has_failed = False
        for _ in range(limits.BOXES_TRIED if cursor.failures < limits.BOXES_TRIED else 0):
            if (box := cursor.box) is None:
                break
            if box != failed:
                cursor.last_redirect = read.request.path, read.span[0], box
                now = yield action, cursor
            has_failed = True
            if cursor.box == box:
                now = yield Action.MOVE, cursor
        cursor.last_redirect = None
        cursor.failures += has_failed
        yield Action.TO_ORIGIN, cursor

    def move_to(self, chunk: Chunk, now: float) -> tuple[C, list[C]]:
        """The cursor for a request within this chunk, and those whose streams are to be released first."""
        cursor, leaving = self._cursors.get(chunk.rendition), []
        # A player that reads several renditions in turn, as ffmpeg does, has not switched between them.
        if cursor is None or now >= cursor.idle_at:
            alike = (each for each in self._cursors.values() if each.chunk.audio == chunk.audio)
            leaving = [each for each in alike if each is not cursor]
        if cursor is None or cursor.chunk.id != chunk.id:
            leaving += [cursor] if cursor else []
            cursor = self._cursors[chunk.rendition] = self._new_cursor(chunk)
        cursor.chunk, cursor.is_left = chunk, False  # a chunk with equal bytes may lie in other files
        return cursor, self._leave(leaving, now) if leaving else leaving

    def end(self, now: float) -> list[C]:
        """The cursors whose streams are to be released."""
        return self._leave(list(self._cursors.values()), now)

    def _leave(self, cursors: list[C], now: float) -> list[C]:
        """One that is still in use is left to the timers."""
        unused = []
        for cursor in cursors:
            cursor.is_left = True
            if cursor.users:
                self._timers.look_at(cursor, now)
            elif cursor.holds:
                cursor.holds = False
                unused.append(cursor)
        return unused

    def get_stream(self, cursor: C, now: float) -> Generator[Step[C], float, float]:
        """The steps that give the cursor a stream, if it is to have one. Returns the time after them."""
        if not cursor.holds:
            cursor.holds = True
            self._timers.look_at(cursor, now)
        if cursor.outcome in _UNDECIDED:
            cursor.continues, cursor.denial = cursor.chunk.audio in self._begun, None
            now = yield from self._wait_for(Action.ADMIT, cursor)
            # An address at its limit starts no viewing, but one that has begun goes on at the origin.
            if cursor.denial is not None and not (cursor.denial.status == 429 and self._begun):
                raise cursor.denial
            if cursor.outcome not in _UNDECIDED:
                self._begun.add(cursor.chunk.audio)
        elif cursor.box is None and cursor.may_return():
            now = yield from self._wait_for(Action.READMIT, cursor)
        cursor.touch(now)
        return now

    def _wait_for(self, action: Action, cursor: C) -> Generator[Step[C], float, float]:
        cursor.users += 1
        try:
            return (yield action, cursor)
        finally:
            cursor.users -= 1
