"""Carries out what policies propose, checks each step against the limits, and takes back what fails."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from boxfleet_wire.errors import InputError, PolicyError
from tracker.core.blame import Invalid, describe, overridden
from tracker.core.fleet import Fleet
from tracker.core.instructions import ORIGIN, Evict, Fill, Instruction, Move
from tracker.policy import Admission, Copy, Placement, Policy, Repack, Stream


class Enforcer:
    def __init__(self, fleet: Fleet, placement: Placement, admission: Admission, strict: bool) -> None:
        self.fleet = fleet
        self.placement = placement
        self.admission = admission
        self.strict = strict
        self.out: list[Instruction] = []
        self.fills_allowed = True
        self.policy_errors = 0
        self.last_policy_error: str | None = None
        self._feeds: dict[Stream, int] = {}  # the box that each box-to-box stream fills
        self._started = overridden(admission, Admission, "started")
        self._ended = overridden(admission, Admission, "ended")
        self._added = overridden(placement, Placement, "added")
        self._removed = overridden(placement, Placement, "removed")

    def _blame(self, policy: Policy, method: str, error: Exception) -> None:
        if isinstance(error, PolicyError | InputError) and self.strict:  # already says what is wrong
            raise error
        self.policy_errors += 1
        self.last_policy_error = describe(type(policy), method, error)
        if self.strict:
            raise PolicyError(self.last_policy_error) from error

    def _tell(self, policy: Policy, method: str, *arguments: Any) -> None:
        try:
            getattr(policy, method)(*arguments)
        except Exception as error:
            self._blame(policy, method, error)

    # Streams

    def _start(self, part: int, box: int, ends: float, movable: bool) -> Stream:
        stream = Stream(part, box, movable, ends)
        self.fleet.attach(stream, box)
        if self._started:
            self._tell(self.admission, "started", stream)
        return stream

    def _interrupt(self, stream: Stream, source: int, now: float) -> None:
        """Give up on a stream that has left `source`."""
        self.out.append(Move(stream, source, ORIGIN))
        if stream in self._feeds:
            box = self._feeds.pop(stream)
            del self.fleet.arriving[box, stream.part]
            self._discard(box, stream.part, now)
            self.out.append(Evict(box, stream.part))
        elif self._ended:
            self._tell(self.admission, "ended", stream)

    def _make_moves(self, moves: Iterable[tuple[Stream, int | None]], now: float) -> None:
        fleet = self.fleet
        for stream, wanted in moves:
            if not isinstance(stream, Stream) or stream not in fleet.streams[stream.box]:
                raise Invalid(f"moved {stream!r}, which is not a running stream")
            if not stream.movable:
                raise Invalid(f"moved a pinned stream off box {stream.box}")
            source = stream.box
            if wanted is None:
                fleet.detach(stream)
                self._interrupt(stream, source, now)
            elif wanted != source:
                target = self._free_holder(wanted if type(wanted) is int else self._box(wanted), stream.part)
                fleet.detach(stream)
                fleet.attach(stream, target)
                self.out.append(Move(stream, source, target))

    def _follow(self, decision: object, now: float) -> int:
        """Make an admission's moves, and return its box."""
        if isinstance(decision, Repack):
            self._make_moves(decision.moves, now)
            decision = decision.box
        return decision if type(decision) is int else self._box(decision)

    def _find_holder(self, part: int, now: float) -> int | None:
        """A holder with a free slot for a stream that is already under way."""
        mark = len(self.out)
        try:
            decision = self.admission.rescue(part, now)
            return None if decision is None else self._free_holder(self._follow(decision, now), part)
        except Exception as error:
            self._undo(mark, now)
            self._blame(self.admission, "rescue", error)
            return None

    def _rescue(self, streams: Iterable[Stream], now: float, *, attempt: bool = True) -> None:
        """Move streams whose box no longer offers their part, the soonest to end first."""
        orphans = [(stream, stream.box) for stream in sorted(streams, key=operator.attrgetter("ends"))]
        for stream, _ in orphans:
            self.fleet.detach(stream)
        hopeless = set()
        for stream, source in orphans:
            target = None
            if attempt and stream.movable and stream.part not in hopeless:
                mark = len(self.out)
                target = self._find_holder(stream.part, now)
                if target is None or any(isinstance(m, Move) and m.target == ORIGIN for m in self.out[mark:]):
                    hopeless.add(stream.part)
            if target is None:
                self._interrupt(stream, source, now)
            else:
                self.fleet.attach(stream, target)
                self.out.append(Move(stream, source, target))

    # Copies

    def _store(self, box: int, part: int, now: float, *, usable: bool = True) -> None:
        self.fleet.store(box, part)
        if usable:
            self.fleet.offer(box, part)
        if self._added:
            self._tell(self.placement, "added", box, part, now)

    def _discard(self, box: int, part: int, now: float) -> None:
        self.fleet.discard(box, part)
        if self._removed:
            self._tell(self.placement, "removed", box, part, now)

    def _drop(self, box: int, parts: Sequence[int], now: float, *, rescue: bool = True) -> None:
        """Forget copies, and see to the streams that read or feed them."""
        fleet = self.fleet
        for part in parts:
            feed = fleet.arriving.pop((box, part), None)
            if feed is not None:
                del self._feeds[feed]
                self.out.append(Move(feed, feed.box, ORIGIN))
                fleet.detach(feed)
            self._discard(box, part, now)
        held = fleet.holdings[box]
        orphans = [stream for stream in fleet.streams[box] if stream.part not in held]
        if orphans:
            self._rescue(orphans, now, attempt=rescue)

    def _evict(self, box: int, parts: Sequence[int], now: float, *, rescue: bool = True) -> None:
        self._drop(box, parts, now, rescue=rescue)
        for part in parts:
            self.out.append(Evict(box, part))

    def _make_copy(self, copy: object, now: float) -> bool:
        """False if it had to be skipped. Then, as after an exception, the caller undoes what was begun."""
        if not isinstance(copy, Copy):
            raise Invalid(f"returned {copy!r} where a Copy was expected")
        fleet = self.fleet
        box, part = self._box(copy.box), self._part(copy.part)
        if not fleet.in_service[box] or part in fleet.retired:
            return False
        held = fleet.holdings[box]
        if part in held:
            raise Invalid(f"copied part {part} to box {box}, which has it")
        victims: list[int] = []
        room = fleet.room[box]
        for victim in copy.evict:
            if victim not in held or victim in victims:
                raise Invalid(f"evicted part {victim!r} from box {box}, which does not have it")
            victims.append(operator.index(victim))
            room += fleet.footprint(box, victim)
        if room < fleet.footprint(box, part):
            raise Invalid(f"copied part {part} to box {box} without evicting enough to make room")
        if copy.source is not None:
            self._free_holder(self._box(copy.source), part)
        self._make_moves(copy.moves, now)
        if victims:
            if any(not stream.movable and stream.part in victims for stream in fleet.streams[box]):
                return False
            if fleet.arriving and any((box, victim) in fleet.arriving for victim in victims):
                return False
            self._evict(box, victims, now, rescue=self.admission.rescues_evicted)
        feed = None
        if copy.source is not None:
            if not fleet.free[copy.source]:  # taken by a stream that had to move
                return False
            feed = Stream(part, operator.index(copy.source), False, now + fleet.durations[part])
            fleet.attach(feed, feed.box)
            fleet.arriving[box, part] = feed
            self._feeds[feed] = box
        self._store(box, part, now, usable=feed is None)
        self.out.append(Fill(box, part, feed))
        return True

    def _push(self, method: str, copies: Iterable[Copy], now: float) -> None:
        mark = len(self.out)
        try:
            for copy in copies:
                if self.fills_allowed and not self._make_copy(copy, now):
                    self._undo(mark, now)
                mark = len(self.out)
        except Exception as error:
            self._undo(mark, now)
            self._blame(self.placement, method, error)

    def _idle_victims(self, box: int, part: int, order: Callable[[int], float]) -> list[int] | None:
        """Copies that nobody is reading, lowest `order` first, whose eviction makes room for the part."""
        fleet = self.fleet
        busy = {stream.part for stream in fleet.streams[box]}
        idle = [p for p in fleet.holdings[box] if p not in busy and (box, p) not in fleet.arriving]
        lacking = fleet.footprint(box, part) - fleet.room[box]
        victims = []
        for victim in sorted(idle, key=order):
            if lacking <= 0:
                break
            victims.append(victim)
            lacking -= fleet.footprint(box, victim)
        return victims if lacking <= 0 else None

    def _undo(self, mark: int, now: float) -> None:
        """Take back the instructions from `out[mark]` on, none of which is a box-to-box fill."""
        fleet = self.fleet
        undone = self.out[mark:][::-1]
        del self.out[mark:]
        first_box = {move.stream: move.source for move in undone if isinstance(move, Move)}
        interrupted = [stream for stream in first_box if stream.box == ORIGIN]
        for stream in first_box:
            if stream.box != ORIGIN:
                fleet.detach(stream)
        for step in undone:
            if isinstance(step, Fill):
                self._discard(step.box, step.part, now)
            elif isinstance(step, Evict):
                self._store(step.box, step.part, now)
        for stream, box in first_box.items():
            fleet.attach(stream, box)
        for stream in interrupted:
            self._tell(self.admission, "started", stream)

    # What a policy names

    def _box(self, value: Any) -> int:
        box = _number(value, "box")
        if not 0 <= box < len(self.fleet.slots):
            raise Invalid(f"named box {box}, which does not exist")
        return box

    def _part(self, value: Any) -> int:
        part = _number(value, "part")
        if not 0 <= part < len(self.fleet.sizes):
            raise Invalid(f"named part {part}, which is not in the catalogue")
        return part

    def _free_holder(self, box: int, part: int) -> int:
        if box not in self.fleet.holders[part]:
            raise Invalid(f"chose box {self._box(box)}, which has no usable copy of part {part}")
        if not self.fleet.free[box]:
            raise Invalid(f"chose box {box}, which has no free slot")
        return box


def _number(value: Any, kind: str) -> int:
    if type(value) is int:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise Invalid(f"gave {value!r} where a {kind} was expected")
    return operator.index(value)
