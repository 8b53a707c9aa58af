"""Repacking that looks at a limited number of boxes, and takes streams of any rate.

It goes breadth first along chains in which each stream makes way for one that fits in its place. On the
last box of a chain, several small streams may make way for a large one. With equal rates and no limit it
finds a chain whenever there is one. With unequal rates that problem is NP-hard, so it may miss some.
"""

from collections.abc import Callable, Iterable

from tracker.core.pool import Pool
from tracker.core.state import FleetState
from tracker.policy import Repack, Stream

MOST_BOXES = 64  # looked at unless the caller says otherwise; chains that need more are rare

WantedBy = dict[int, Stream | None]  # the stream that would take the room freed on each box


def find_room(
    fleet: FleetState,
    boxes: Iterable[int],
    part: int,
    max_moves: int | None,
    most_boxes: int | None,
    pool_for: Callable[[Stream], Pool] | None = None,
) -> Repack | None:
    """The moves that let one of these boxes send the part. None of them can as it is.

    `pool_for` gives the boxes that a stream may move to, if that is not the whole fleet.
    """
    streams, holders, free = fleet.streams, fleet.holders, fleet.free
    wanted_by: WantedBy = {}
    reached = set()
    frontier: list[tuple[Stream | None, int, Iterable[int]]] = [(None, part, boxes)]
    moves_left = len(free) if max_moves is None else max_moves
    while frontier and moves_left:
        current, frontier = frontier, []
        for mover, part, boxes in current:
            for box in boxes:
                if box in wanted_by:
                    continue
                if len(wanted_by) == most_boxes:
                    return None
                wanted_by[box] = mover
                needs = fleet.needs[box]
                lacking = still_lacking = needs[part] - free[box]
                small: list[tuple[Stream, int]] = []
                for stream in streams[box]:
                    other = stream.part
                    if other in reached or len(holders[other]) < 2 or not stream.movable:
                        continue
                    pool = pool_for(stream) if pool_for else fleet
                    target = pool.idlest_holder(other)
                    if target is not None and (target in wanted_by or small):
                        target = _target_off_chain(pool, stream, wanted_by, small)
                    if target is None:
                        if needs[other] >= lacking:
                            reached.add(other)
                            frontier.append((stream, other, pool.holders[other]))
                    elif needs[other] >= lacking:
                        return chain_back([(stream, target)], wanted_by)
                    elif still_lacking > 0:
                        small.append((stream, target))
                        still_lacking -= needs[other]
                if small and still_lacking <= 0 and len(small) <= moves_left:
                    return chain_back(small, wanted_by)
        moves_left -= 1
    return None


def _target_off_chain(
    pool: Pool, stream: Stream, wanted_by: WantedBy, planned: list[tuple[Stream, int]]
) -> int | None:
    """A holder with room for the stream, other than those whose room this chain already counts on."""
    taken = {stream.box, *(target for _, target in planned)}
    mover = wanted_by[stream.box]
    while mover is not None:
        taken.add(mover.box)
        mover = wanted_by[mover.box]
    for box in pool.holders[stream.part]:
        if box not in taken and pool.can_send(box, stream.part):
            return box
    return None


def chain_back(moves: list[tuple[Stream, int]], wanted_by: WantedBy) -> Repack:
    """Go on from those moves to the start of the search, each stream taking the room just left."""
    box = moves[-1][0].box
    while (stream := wanted_by[box]) is not None:
        moves.append((stream, box))
        box = stream.box
    return Repack(box, moves)
