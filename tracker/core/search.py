"""Repacking: the shortest chain of moves that frees a slot (an augmenting path, searched over parts).

A failed search has found a jam: full boxes whose movable streams can go only to each other. The fleet
remembers it as `jammed_boxes` and `jammed_parts`, and notes in `loosened` each of those boxes on which
something has changed since. Showing that the jam still stands then costs a look at those boxes alone.
"""

from collections.abc import Collection, Iterable
from itertools import chain

from tracker.core.fleet import Fleet
from tracker.policy import Repack, Stream

# When the boxes with a free slot hold no more than this, listing their parts first spares many look-ups.
_FEW_COPIES = 100


class Search:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._wasted = 0  # boxes visited by failed searches that the remembered jam did not spare us

    def shortest_repack(self, part: int, max_moves: int | None = None) -> int | Repack | None:
        fleet = self._fleet
        if not fleet.total_free:
            return None
        box = fleet.idlest_holder(part)
        if box is not None:
            return box
        holders = fleet.holders[part]
        if not holders or (part in fleet.jammed_parts and self._jam_stands()):
            return None
        return self._explore(holders, {part: None}, max_moves)

    def vacate(self, box: int, max_moves: int | None = None) -> Repack | None:
        fleet = self._fleet
        if fleet.free[box]:
            return Repack(box, ())
        if not fleet.total_free or not fleet.in_service[box]:
            return None
        if box in fleet.jammed_boxes and self._jam_stands():
            return None
        return self._explore((box,), {}, max_moves)

    def _explore(
        self, start: Iterable[int], reached: dict[int, Stream | None], max_moves: int | None
    ) -> Repack | None:
        """Breadth first from the full boxes in `start`. `reached` has the stream that led to each part."""
        fleet = self._fleet
        streams, holders, idlest_holder = fleet.streams, fleet.holders, fleet.idlest_holder
        known: Collection[int] = () if fleet.loosened else fleet.jammed_parts
        likely = None
        if fleet.total_free * len(fleet.holdings[next(fleet.idle_boxes())]) <= _FEW_COPIES:
            likely = set(chain.from_iterable(map(fleet.holdings.__getitem__, fleet.idle_boxes())))
        wanted_by: dict[int, Stream | None] = {}  # the stream that would take a slot freed on each box
        frontier: list[tuple[Stream | None, Iterable[int]]] = [(None, start)]
        moves = 0
        while frontier:
            if moves == max_moves:
                return None
            moves += 1
            current, frontier = frontier, []
            for mover, boxes in current:
                for box in boxes:
                    if box in wanted_by:
                        continue
                    wanted_by[box] = mover
                    for stream in streams[box]:
                        part = stream.part
                        if part in reached or not stream.movable or part in known:
                            continue
                        if (likely is None or part in likely) and (target := idlest_holder(part)) is not None:
                            return _chain(stream, target, wanted_by)
                        reached[part] = stream
                        frontier.append((stream, holders[part]))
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

    def _jam_stands(self) -> bool:
        fleet = self._fleet
        loosened, parts = fleet.loosened, fleet.jammed_parts
        while loosened:
            box = next(reversed(loosened))
            if fleet.free[box]:
                return False
            strays = [s.part for s in fleet.streams[box] if s.movable and s.part not in parts]
            if any(fleet.idlest_holder(part) is not None for part in strays):
                return False
            del loosened[box]
            for part in strays:
                parts.add(part)
                for holder in fleet.holders[part]:
                    if holder not in fleet.jammed_boxes:
                        fleet.jammed_boxes.add(holder)
                        loosened[holder] = None
        self._wasted = 0
        return True


def _chain(last: Stream, target: int, wanted_by: dict[int, Stream | None]) -> Repack:
    moves = []
    stream: Stream | None = last
    while stream is not None:
        moves.append((stream, target))
        target = stream.box
        stream = wanted_by[target]
    return Repack(target, moves)
