"""Which demand a given placement can carry: Hall's condition, and Kelly's limit built on it."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.theory.arguments import Holdings, amounts, slots_by_holding

_Boxes = list[tuple[frozenset[int], float]]  # what each holds, and its slots
_ROUNDING = 1e-11  # of a title's demand or a box's slots


@dataclass(frozen=True)
class HallViolation:
    """Titles that together want more streams than all their holders have slots."""

    titles: frozenset[int]
    streams: float
    slots: float


def hall_violation(holdings: Holdings, slots: ArrayLike, streams: ArrayLike) -> HallViolation | None:
    """None if the boxes can carry `streams[title]` streams of every title at once.

    Otherwise the smallest set of titles with the largest shortfall. `holdings` lists each box's titles;
    `slots` is one number, or one a box.
    """
    wanted = amounts("streams", streams)
    boxes = list(slots_by_holding(holdings, slots, len(wanted)).items())
    titles = _short_titles(boxes, dict(enumerate(wanted.tolist())))
    if not titles:
        return None
    reach = sum(its_slots for held, its_slots in boxes if held & titles)
    return HallViolation(titles, float(wanted[sorted(titles)].sum()), float(reach))


def kelly_loss(holdings: Holdings, slots: ArrayLike, demand: ArrayLike) -> Floats:
    """OPT 1: each title's loss under exact repacking, as slots and demand grow in proportion.

    Only their ratio matters, so `slots` may be the share of boxes with each holding, and `demand` the
    popularity times the load. The optimum splits the titles into groups that each share their holders'
    slots evenly; a group is split for as long as some part of it cannot have its even share.
    """
    wanted = amounts("demand", demand)
    boxes = [box for box in slots_by_holding(holdings, slots, len(wanted)).items() if box[1] > 0]
    loss = np.ones(len(wanted))
    groups = [(frozenset[int]().union(*(held for held, _ in boxes)), boxes)]
    while groups:
        titles, boxes = groups.pop()
        members = sorted(titles)
        total, capacity = float(wanted[members].sum()), sum(its_slots for _, its_slots in boxes)
        accepted = 1.0 if total <= capacity else capacity / total
        short = _short_titles(boxes, {title: accepted * float(wanted[title]) for title in members})
        if not short or short == titles:
            loss[members] = 1 - accepted
            continue
        groups.append((short, [(held & short, its_slots) for held, its_slots in boxes if held & short]))
        groups.append((titles - short, [box for box in boxes if not box[0] & short]))
    return loss


def _short_titles(boxes: _Boxes, streams: dict[int, float]) -> frozenset[int]:
    """Hands out slots along augmenting paths; returns the titles that the failed searches reached."""
    holders: dict[int, list[int]] = {title: [] for title in streams}
    for box, (held, _) in enumerate(boxes):
        for title in held:
            holders[title].append(box)
    flow = _Flow(holders, [its_slots for _, its_slots in boxes])
    for title in sorted(streams, key=lambda title: len(holders[title])):
        left = streams[title]
        while left > _ROUNDING * streams[title] and title not in flow.short:
            left -= flow.augment(title, left)
    return frozenset(flow.short)


class _Flow:
    def __init__(self, holders: dict[int, list[int]], slots: list[float]) -> None:
        self.holders = holders
        self.with_room = {title: list(boxes) for title, boxes in holders.items()}  # a full box stays full
        self.slots = slots
        self.free = list(slots)
        self.carried: list[dict[int, float]] = [{} for _ in slots]
        self.short: set[int] = set()

    def augment(self, start: int, wanted: float) -> float:
        """Places up to `wanted` streams of a title along one shortest path, and returns how many."""
        came_from: dict[int, tuple[int, int]] = {}  # title -> the title that takes its slots, and the box
        queue, seen = deque([start]), {start}
        if (room := self._box_with_room(start)) is not None:
            return self._shift(start, room, came_from, wanted)
        while queue:
            title = queue.popleft()
            for box in self.holders[title]:
                for other in self.carried[box]:
                    if other in seen or other in self.short:
                        continue
                    seen.add(other)
                    came_from[other] = title, box
                    if (room := self._box_with_room(other)) is not None:
                        return self._shift(other, room, came_from, wanted)
                    queue.append(other)
        self.short |= seen
        return 0.0

    def _box_with_room(self, title: int) -> int | None:
        boxes = self.with_room[title]
        while boxes and self.free[boxes[-1]] <= _ROUNDING * self.slots[boxes[-1]]:
            boxes.pop()
        return boxes[-1] if boxes else None

    def _shift(self, last: int, room: int, came_from: dict[int, tuple[int, int]], wanted: float) -> float:
        hops, title = [], last
        while title in came_from:
            taker, box = came_from[title]
            hops.append((self.carried[box], title, taker))
            title = taker
        moved = min(wanted, self.free[room], *(carried[giver] for carried, giver, _ in hops))
        self.free[room] -= moved
        self.carried[room][last] = self.carried[room].get(last, 0.0) + moved
        for carried, giver, taker in hops:
            carried[taker] = carried.get(taker, 0.0) + moved
            carried[giver] -= moved
            if carried[giver] <= _ROUNDING * moved:
                del carried[giver]
        return moved
