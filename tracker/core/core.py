"""A request's way through the core: admit, else pull, else reject; then let the placement push."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from boxfleet_wire.outcomes import DECLINED, HOLDERS_FULL, LOCAL, NO_COPY, POLICY_ERROR, PULLED, SERVED
from tracker.core.blame import Invalid, overridden
from tracker.core.fleet import Fleet
from tracker.core.instructions import ORIGIN, Move
from tracker.core.membership import Membership
from tracker.core.search import Search
from tracker.core.view import View
from tracker.policy import Admission, Copy, FleetView, Placement, Stream


class Core(Membership):
    """Any call may append to `out`, in the order to carry it out. The driver empties it.

    With `strict`, a policy's mistake raises PolicyError. Otherwise it is counted and has no other effect
    than to send the request to the origin.
    """

    def __init__(
        self,
        placement: Callable[[FleetView], Placement],
        admission: Callable[[FleetView], Admission],
        *,
        segments: int = 1,
        popularity: Sequence[float] | None = None,
        strict: bool = True,
    ) -> None:
        fleet = Fleet(segments)
        self._search = Search(fleet)
        view = View(fleet, self._search, popularity)
        super().__init__(fleet, placement(view), admission(view), strict)
        self.parts = segments
        self.outcome = SERVED
        self._admit = self.admission.admit
        self._pull = overridden(self.placement, Placement, "pull")
        self._after_request = overridden(self.placement, Placement, "after_request")

    def request(
        self, title: int, now: float, ends: float, movable: bool = True, home: int = -1
    ) -> Sequence[Stream]:
        """Admit all of a title's parts or none, and set `outcome`. A part held at `home` needs no stream."""
        mark = len(self.out)
        streams: Sequence[Stream]
        if self.parts > 1:
            streams = self._request_parts(title, now, ends, movable, home)
        else:
            if home >= 0 and home in self.fleet.holders[title]:
                self.outcome, box, streams = LOCAL, home, ()
            elif (box := self._choose_box(title, now)) != ORIGIN:
                streams = (self._start(title, box, ends, movable),)
            else:
                streams = ()
            if self._after_request:
                self._learn(title, box, home, now)
        if streams and len(self.out) > mark:
            return self._hand_over(streams, mark, now)
        return streams

    def _request_parts(self, title: int, now: float, ends: float, movable: bool, home: int) -> list[Stream]:
        mark = len(self.out)
        boxes = dict.fromkeys(self.fleet.parts_of(title), home)
        streams = []
        outcome = LOCAL
        for part in boxes:
            if home not in self.fleet.holders[part]:
                boxes[part] = self._choose_box(part, now)
                outcome = max(outcome, self.outcome)
                if outcome > PULLED:
                    break
                streams.append(self._start(part, boxes[part], ends, movable))
        if outcome <= PULLED and any(stream.box == ORIGIN for stream in streams):
            outcome = HOLDERS_FULL  # one part was given the slot of another
        if outcome > PULLED:
            self._withdraw(streams, mark)
            self._undo(mark, now)
            streams = []
            boxes = dict.fromkeys(boxes, ORIGIN)
        self.outcome = outcome
        if self._after_request:
            for part, box in boxes.items():
                self._learn(part, box, home, now)
        return streams

    def _choose_box(self, part: int, now: float) -> int:
        """A box that now has the part and a free slot, or ORIGIN. Sets `outcome`."""
        fleet = self.fleet
        mark = len(self.out)
        box = None
        try:
            decision = self._admit(part, now)
            if decision is not None:
                box = decision if type(decision) is int else self._follow(decision, now)
                if box in fleet.holders[part] and fleet.free[box]:
                    self.outcome = SERVED
                    return box
                if not fleet.free[self._box(box)]:
                    raise Invalid(f"chose box {box}, which has no free slot")
                if not self._pull:
                    raise Invalid(f"chose box {box}, which lacks part {part}, and the placement never pulls")
        except Exception as error:
            return self._fail(False, error, mark, now)
        if self._pull and self.fills_allowed and (box is None or part not in fleet.holdings[box]):
            try:
                copy = self._pull(part, box, now)
                if copy is not None and self._pull_through(copy, part, box, now):
                    self.outcome = PULLED
                    return int(copy.box)
            except Exception as error:
                return self._fail(True, error, mark, now)
        if len(self.out) > mark:
            self._undo(mark, now)
        if not fleet.holders[part]:
            self.outcome = NO_COPY
        else:
            self.outcome = (
                DECLINED if fleet.total_free and fleet.idlest_holder(part) is not None else HOLDERS_FULL
            )
        return ORIGIN

    def _pull_through(self, copy: Copy, part: int, box: int | None, now: float) -> bool:
        if isinstance(copy, Copy):
            if copy.part != part or copy.source is not None or box not in (None, copy.box):
                where = "" if box is None else f" to box {box}"
                raise Invalid(f"returned {copy} when asked for part {part} from the origin{where}")
            if not (self.fleet.free[self._box(copy.box)] or copy.moves or copy.evict):
                raise Invalid(f"chose box {copy.box}, which has no free slot")
        had_slot = isinstance(copy, Copy) and self.fleet.free[copy.box] > 0
        if not self._make_copy(copy, now):
            return False
        if not self.fleet.free[copy.box] and not had_slot:
            raise Invalid(f"chose box {copy.box}, which has no free slot")
        return self.fleet.free[copy.box] > 0

    def _fail(self, in_pull: bool, error: Exception, mark: int, now: float) -> int:
        self._undo(mark, now)
        if in_pull:
            self._blame(self.placement, "pull", error)
        else:
            self._blame(self.admission, "admit", error)
        self.outcome = POLICY_ERROR
        return ORIGIN

    def _learn(self, part: int, box: int, home: int, now: float) -> None:
        try:
            copies = self.placement.after_request(
                part, None if box == ORIGIN else box, None if home < 0 else home, now
            )
            if not copies:
                return
        except Exception as error:
            self._blame(self.placement, "after_request", error)
        else:
            self._push("after_request", copies, now)

    def _hand_over(self, streams: Sequence[Stream], mark: int, now: float) -> Sequence[Stream]:
        """The viewer has not started, so a move of its own streams is no instruction, and a cut is a no."""
        for step in self.out[mark:]:
            if step[0] in streams:
                break
        else:
            return streams
        if any(stream.box == ORIGIN for stream in streams):
            self._withdraw(streams, mark)
            self.outcome = HOLDERS_FULL
            return ()
        self._forget_moves(streams, mark)
        return streams

    def _withdraw(self, streams: Sequence[Stream], mark: int) -> None:
        self._forget_moves(streams, mark)
        for stream in streams:
            if stream.box != ORIGIN:
                self.fleet.detach(stream)
                self._tell(self.admission, "ended", stream)

    def _forget_moves(self, streams: Sequence[Stream], mark: int) -> None:
        self.out[mark:] = [
            step for step in self.out[mark:] if type(step) is not Move or step[0] not in streams
        ]

    def release(self, stream: Stream, now: float) -> None:
        if stream.box == ORIGIN:
            return
        if stream in self._feeds:
            self._evict(self._feeds[stream], [stream.part], now)
            return
        self.fleet.detach(stream)
        if self._ended:
            self._tell(self.admission, "ended", stream)
        if self._retiring and stream.part in self.fleet.retired:
            self._evict_retired(now)

    def adopt(self, part: int, box: int, now: float, ends: float, movable: bool) -> Stream | None:
        """Count a stream found running on a box that has rejoined."""
        if box in self.fleet.holders[part] and self.fleet.free[box]:
            return self._start(part, box, ends, movable)
        return None

    def rehome(self, stream: Stream, now: float) -> None:
        """Its viewer cannot use its box: move it to another, or to the origin."""
        box, part = stream.box, stream.part
        if box != ORIGIN:
            self.fleet.withhold(box, part)
            self._rescue([stream], now)
            self.fleet.offer(box, part)

    def readmit(self, part: int, now: float, ends: float, movable: bool, prefer: int = -1) -> Stream | None:
        """A paused viewer returns, to `prefer` if at all possible. The placement does not hear of it."""
        box = (
            prefer
            if prefer >= 0 and self._reclaim(prefer, part, movable, now)
            else self._find_holder(part, now)
        )
        return None if box is None else self._start(part, box, ends, movable)

    def _reclaim(self, box: int, part: int, movable: bool, now: float) -> bool:
        fleet = self.fleet
        repack = self._search.vacate(box)
        if repack is None:
            return False
        if box in fleet.holders[part]:
            self._make_moves(repack.moves, now)
            return True
        if movable or not self.fills_allowed or part in fleet.holdings[box] or part in fleet.retired:
            return False
        victims = self._idle_victims(box, part, lambda victim: -len(fleet.holders[victim]))
        return victims is not None and self._make_copy(Copy(box, part, victims, None, repack.moves), now)

    def tick(self, now: float) -> None:
        if self._retiring:
            self._evict_retired(now)
        try:
            copies = self.placement.tick(now) or ()
        except Exception as error:
            self._blame(self.placement, "tick", error)
        else:
            self._push("tick", copies, now)

    def learnt(self, now: float) -> dict[int, Any]:
        try:
            return dict(self.placement.learnt(now))
        except Exception as error:
            self._blame(self.placement, "learnt", error)
            return {}

    def restore(self, learnt: Mapping[int, Any], now: float) -> None:
        self._tell(self.placement, "restore", learnt, now)

    def holders(self, part: int) -> Collection[int]:
        return self.fleet.holders[part].keys()

    def holdings(self, box: int) -> Collection[int]:
        return self.fleet.holdings[box].keys()

    def streams_on(self, box: int) -> Collection[Stream]:
        return self.fleet.streams[box].keys()

    def free_slots(self, box: int) -> int:
        return self.fleet.free[box]

    def check(self) -> None:
        self.fleet.check()
        assert self._feeds == {feed: box for (box, _), feed in self.fleet.arriving.items()}
