"""Repacking: the shortest chain of moves that frees a slot (an augmenting path, searched over parts).

A failed search has found a jam: full boxes whose movable streams can go only to each other. The fleet
remembers it as `jammed_boxes` and `jammed_parts`, and notes in `loosened` each of those boxes on which
something has changed since. Showing that the jam still stands then costs a look at those boxes alone.
"""

from collections.abc import Collection, Iterable
from itertools import islice

from tracker.core.bounded_search import MOST_BOXES, chain_back, find_room
from tracker.core.state import FleetState
from tracker.core.zone_search import ZoneSearch
from tracker.policy import Repack, Stream

# When the boxes with a free slot hold no more than this, listing their parts first spares many look-ups.
_FEW_COPIES = 130
_MOST_FREE_IN_JAM = 16  # with more, it is no jam any longer


class Search:
    def __init__(self, fleet: FleetState) -> None:
        self._fleet = fleet
        self.by_zone = ZoneSearch(fleet)
        self._wasted = 0  # boxes visited by failed searches that the remembered jam did not spare us

    def shortest_repack(
        self, part: int, max_moves: int | None = None, most_boxes: int | None = None
    ) -> int | Repack | None:
        fleet = self._fleet
        if not fleet.total_free:
            return None
        box = fleet.idlest_holder(part)
        if box is not None:
            return box
        holders = fleet.holders[part]
        if fleet.has_uplinks or most_boxes:
            most_boxes = most_boxes or self._most_boxes()
            return find_room(fleet, holders, part, max_moves, most_boxes) if holders else None
        idle = self._free_in_jam() if part in fleet.jammed_parts else None
        if not holders or idle == []:
            return None
        return self._explore(holders, {part: None}, max_moves, idle)

    def vacate(self, box: int, max_moves: int | None = None, part: int | None = None) -> Repack | None:
        fleet = self._fleet
        if part is None and fleet.uplinks[box]:
            raise TypeError("to vacate a box that has an uplink, name the part that it is to send")
        if fleet.free[box] if part is None else fleet.can_send(box, part):
            return Repack(box, ())
        if not fleet.total_free or not fleet.in_service[box]:
            return None
        if fleet.pools:
            return self.by_zone.make_room((box,), part or 0, 0, max_moves, None)
        if fleet.has_uplinks:
            return find_room(fleet, (box,), part or 0, max_moves, self._most_boxes())
        return self._explore((box,), {}, max_moves, None)

    def _most_boxes(self) -> int | None:
        return None if self._fleet.table.equal_rates else MOST_BOXES

    def _explore(
        self,
        start: Iterable[int],
        reached: dict[int, Stream | None],
        max_moves: int | None,
        idle: list[int] | None,
    ) -> Repack | None:
        """Breadth first from the full boxes in `start`, and back from the free slots when that is cheaper.

        `reached` has the stream that led to each part. `idle`, if known, has every free box within reach.
        """
        fleet = self._fleet
        streams, holders, idlest_holder = fleet.streams, fleet.holders, fleet.idlest_holder
        known: Collection[int] = () if fleet.loosened else fleet.jammed_parts
        wanted_by: dict[int, Stream | None] = {}  # the stream that would take a slot freed on each box
        frontier: list[tuple[Stream | None, Iterable[int]]] = [(None, start)]
        idle_copies = fleet.total_free * (1 + len(fleet.holdings[next(fleet.idle_boxes())]))
        exits = _Exits(fleet, idle or fleet.idle_boxes()) if idle or idle_copies <= _FEW_COPIES else None
        width = moves = 0
        while frontier:
            if moves == max_moves:
                return None
            moves += 1
            if exits is None and idle_copies < width:
                exits = _Exits(fleet, fleet.idle_boxes())
            if exits and width and exits.narrower_than(width):
                stream = exits.widen(reached)
                if stream is not None:
                    return chain_back(exits.moves_for(stream), wanted_by)
                if not exits.frontier:
                    return None
                continue
            current, frontier, width = frontier, [], 0
            for mover, boxes in current:
                for box in boxes:
                    if box in wanted_by:
                        continue
                    wanted_by[box] = mover
                    for stream in streams[box]:
                        part = stream.part
                        if part in reached or not stream.movable or part in known:
                            continue
                        if exits is None:
                            if (target := idlest_holder(part)) is not None:
                                return chain_back([(stream, target)], wanted_by)
                        elif part in exits.target:
                            return chain_back(exits.moves_for(stream), wanted_by)
                        reached[part] = stream
                        frontier.append((stream, holders[part]))
                        width += len(holders[part])
        self._remember(wanted_by, reached)
        return None

    def _remember(self, boxes: Collection[int], parts: Iterable[int]) -> None:
        fleet = self._fleet
        if fleet.loosened:
            # A large jam that has a slot free for the moment is worth more than a small one that stands.
            self._wasted += len(boxes)
            if self._wasted < len(fleet.jammed_boxes):
                return
            fleet.jammed_boxes.clear()
            fleet.jammed_parts.clear()
            fleet.loosened.clear()
        self._wasted = 0
        fleet.jammed_boxes.update(boxes)
        fleet.jammed_parts.update(parts)

    def _free_in_jam(self) -> list[int] | None:
        """The only boxes with a free slot that the jam's parts can reach; None if that is not known."""
        fleet = self._fleet
        loosened, parts = fleet.loosened, fleet.jammed_parts
        if min(fleet.total_free, len(loosened)) > _MOST_FREE_IN_JAM:
            # A jam that dissolved long ago has thousands of loosened boxes; the idle ones show it sooner.
            idle = filter(loosened.__contains__, islice(fleet.idle_boxes(), len(loosened)))
            if next(islice(idle, _MOST_FREE_IN_JAM, None), None) is not None:
                return None
        free: list[int] = []
        unchecked = list(loosened)
        while unchecked:
            box = unchecked.pop()
            if fleet.free[box]:
                free.append(box)
                if len(free) > _MOST_FREE_IN_JAM:
                    return None
                continue
            strays = [s.part for s in fleet.streams[box] if s.movable and s.part not in parts]
            if any(fleet.idlest_holder(part) is not None for part in strays):
                return None
            del loosened[box]
            for part in strays:
                parts.add(part)
                for holder in fleet.holders[part]:
                    if holder not in fleet.jammed_boxes:
                        fleet.jammed_boxes.add(holder)
                        loosened[holder] = None
                        unchecked.append(holder)
        if not free:
            self._wasted = 0
        return free


class _Exits:
    """The search from the other end: the parts whose streams can be moved, and where to."""

    __slots__ = ("_fleet", "_leaving", "frontier", "target")

    def __init__(self, fleet: FleetState, idle: Iterable[int]) -> None:
        self._fleet = fleet
        self._leaving: dict[int, Stream] = {}  # the stream that makes way on each full box
        self.target: dict[int, int] = {}
        holders, target = fleet.holders, self.target
        for box in idle:
            for part in fleet.holdings[box]:
                if part not in target and box in holders[part]:
                    target[part] = box
        self.frontier: Collection[int] = target

    def narrower_than(self, width: int) -> bool:
        return sum(map(self._fleet.holder_counts.__getitem__, self.frontier)) < width

    def widen(self, reached: dict[int, Stream | None]) -> Stream | None:
        """Allow one more move. Returns a stream in `reached` that can then be moved, if there is one."""
        fleet, target, leaving = self._fleet, self.target, self._leaving
        holders, free = fleet.holders, fleet.free
        current, found = list(self.frontier), []
        for movable in current:
            for box in holders[movable] if fleet.stream_counts[movable] else ():
                if box in leaving or free[box]:
                    continue
                for stream in fleet.streams[box]:
                    if stream.part == movable and stream.movable:
                        leaving[box] = stream
                        break
                else:
                    continue
                for part in fleet.holdings[box]:
                    if part not in target and box in holders[part]:
                        target[part] = box
                        if part in reached:
                            return reached[part]
                        found.append(part)
        self.frontier = found
        return None

    def moves_for(self, first: Stream) -> list[tuple[Stream, int]]:
        """The moves that end with this stream's."""
        moves = []
        stream: Stream | None = first
        while stream is not None:
            moves.append((stream, self.target[stream.part]))
            stream = self._leaving.get(self.target[stream.part])
        moves.reverse()
        return moves
