"""Finds the box for a new copy, and the copies that it displaces. It never interrupts a stream.

Prices here are a copy's worth times its size: bytes that the origin is spared a title duration.
"""

import heapq
from collections.abc import Sequence
from itertools import islice
from random import Random

import numpy as np

from tracker.placement.adaptive.appraiser import Appraisal, Appraiser
from tracker.placement.adaptive.forecast import Floats
from tracker.placement.room import make_room
from tracker.policy import Copy, FleetView, Stream

_CHOICES = 3  # places compared for one copy
_MOST_TRIES = 15
_BARGAIN = 3  # a copy worth this many times what it displaces justifies a wider search, and moves
_BALANCE = 0.05  # worth given up to put a busy title on a quiet box, per stream of each
_MOST_LOOKED_AT = 64  # copies of one box, or holders of one part
_MOST_SUMMED = 500


class Shelves:
    def __init__(self, fleet: FleetView, appraiser: Appraiser, random: Random) -> None:
        self._fleet = fleet
        self._appraiser = appraiser
        self._random = random
        self._cheapest: list[tuple[float, int]] = []  # a heap of parts, by the price of their storage
        self._by_count = True  # whether storage is in titles, so that a large one costs no more room
        self._surveyed: Sequence[int] = ()
        self._roomy: list[int] = []
        self._typical_part = -1

    def restock(self, appraisal: Appraisal, expected_evictions: int) -> None:
        parts, sizes = appraisal.parts, self._appraiser.sizes_of(appraisal.parts)
        self._typical_part = int(parts[np.argpartition(sizes, len(parts) // 4)[len(parts) // 4]])
        self._survey(self._typical_part)
        keys = appraisal.last_copy * sizes if self._by_count else appraisal.last_copy
        order = np.argsort(keys)[: expected_evictions + 4 * _MOST_TRIES]
        self._cheapest = list(zip(keys[order].tolist(), parts[order].tolist(), strict=True))

    def has_room(self, part: int) -> bool:
        if self._surveyed is not self._fleet.boxes():
            self._survey(part)
        return bool(self._roomy)

    def going_rate(self, sizes: Floats) -> Floats | float:
        """The worth that a copy of that size must have to displace the cheapest one."""
        if self._roomy or not self._cheapest:
            return 0.0
        return self._cheapest[0][0] / sizes if self._by_count else self._cheapest[0][0]

    def in_spare_room(self, part: int, needs_slot: bool) -> Copy | None:
        fleet, roomy = self._fleet, self._roomy
        candidates = list(islice(fleet.idle_boxes(), _CHOICES))
        for _ in range(2 * _CHOICES):
            if roomy:
                place = self._random.randrange(len(roomy))
                box = roomy[place]
                candidates.append(box)
                if fleet.room(box) < fleet.footprint(box, self._typical_part):
                    roomy[place] = roomy[-1]
                    roomy.pop()
        boxes = [
            box
            for box in candidates
            if (fleet.free_slots(box) or not needs_slot)
            and fleet.room(box) >= fleet.footprint(box, part)
            and part not in fleet.holdings(box)
        ]
        return Copy(min(boxes, key=self._strain), part) if boxes else None

    def in_place_of_cheaper(self, part: int, demand: float, limit: float, needs_slot: bool) -> Copy | None:
        """A copy that displaces no more than `limit`, a worth."""
        fleet, appraiser, heap = self._fleet, self._appraiser, self._cheapest
        size = appraiser.sizes[part]
        key_limit = limit * size if self._by_count else limit
        if heap and heap[0][0] > key_limit:
            return None
        burden = min(demand / (appraiser.copies[part] + 1), 2)
        offers: list[tuple[float, Copy]] = []
        put_back = []
        for _ in range(_MOST_TRIES):
            if not heap or heap[0][0] > key_limit or len(offers) >= _CHOICES:
                break
            stale_key, victim = heapq.heappop(heap)
            copies = appraiser.copies[victim]
            if not copies or (copies == 1 and fleet.stream_count(victim)):
                continue
            worth = appraiser.worth_keeping(victim)
            key = worth * appraiser.sizes[victim] if self._by_count else worth
            if key > 1.2 * stale_key:
                heapq.heappush(heap, (key, victim))
                continue
            put_back.append((key, victim))
            holders = fleet.holders(victim)
            for box in holders if copies <= 4 else (fleet.idlest_holder(victim), *islice(holders, 3)):
                if box is None or (needs_slot and not fleet.free_slots(box)) or part in fleet.holdings(box):
                    continue
                if offer := self._displace(box, part, victim, worth, limit):
                    relief = appraiser.burdens[victim]
                    strain = self._strain(box) - relief - appraiser.mean_burden
                    offers.append((offer[0] + _BALANCE * (burden - relief) * strain, offer[1]))
        for entry in put_back:
            heapq.heappush(heap, entry)
        if offers:
            return min(offers, key=lambda offer: offer[0])[1]
        if heap and heap[0][0] * _BARGAIN > key_limit:
            return None
        for box in islice(fleet.idle_boxes(), _CHOICES):
            if copy := self.on_box(box, part, limit / _BARGAIN):
                return copy
        return None

    def on_box(self, box: int, part: int, limit: float) -> Copy | None:
        if part in self._fleet.holdings(box):
            return None
        offer = self._clear(box, part, [], 0.0, limit)
        return offer[1] if offer else None

    def _displace(
        self, box: int, part: int, victim: int, worth: float, limit: float
    ) -> tuple[float, Copy] | None:
        fleet, sizes = self._fleet, self._appraiser.sizes
        if fleet.room(box) >= fleet.footprint(box, part):
            return 0.0, Copy(box, part)
        cost = worth * sizes[victim] / sizes[part]
        streams = [stream for stream in fleet.streams_on(box) if stream.part == victim]
        if streams:
            fits = fleet.room(box) + fleet.footprint(box, victim) >= fleet.footprint(box, part)
            moves = self._hand_over(streams) if fits and cost * _BARGAIN < limit else None
            return (cost + limit / _BARGAIN, Copy(box, part, (victim,), None, moves)) if moves else None
        return self._clear(box, part, [victim], cost, limit)

    def _clear(
        self, box: int, part: int, victims: list[int], cost: float, limit: float
    ) -> tuple[float, Copy] | None:
        """Add the box's cheapest idle copies to `victims` until the part fits. Costs are in its worth."""
        fleet, appraiser = self._fleet, self._appraiser
        if fleet.room(box) + sum(fleet.footprint(box, v) for v in victims) < fleet.footprint(box, part):
            busy = {stream.part for stream in fleet.streams_on(box)}.union(victims)
            costs = {
                held: appraiser.worth_keeping(held) * appraiser.sizes[held] / appraiser.sizes[part]
                for held in islice(fleet.holdings(box), _MOST_LOOKED_AT)
                if held not in busy and box in fleet.holders(held)
            }
            by_price = sorted(costs, key=lambda held: costs[held] / fleet.footprint(box, held))
            enough = make_room(fleet, box, part, victims + by_price)
            if enough is None:
                return None
            victims, cost = enough, cost + sum(costs.get(held, 0.0) for held in enough)
        return (cost, Copy(box, part, victims)) if cost <= limit else None

    def _hand_over(self, streams: Sequence[Stream]) -> list[tuple[Stream, int]] | None:
        """A free slot on another holder for each of one copy's streams."""
        fleet = self._fleet
        others = (
            box for box in islice(fleet.holders(streams[0].part), _MOST_LOOKED_AT) if box != streams[0].box
        )
        slots = (box for box in others for _ in range(fleet.free_slots(box)))
        moves = [(stream, box) for stream, box in zip(streams, slots, strict=False) if stream.movable]
        return moves if len(moves) == len(streams) else None

    def _strain(self, box: int) -> float:
        """The streams that the box should expect, less a little for each slot free now, in average boxes."""
        fleet = self._fleet
        held = fleet.holdings(box)
        if len(held) > _MOST_SUMMED:  # so many titles even out
            expected = self._appraiser.mean_burden
        else:
            expected = sum(map(self._appraiser.burdens.__getitem__, held))
        return (
            (expected - fleet.free_slots(box) / 4)
            * fleet.total_slots()
            / len(self._surveyed)
            / fleet.slots(box)
        )

    def _survey(self, part: int) -> None:
        fleet = self._fleet
        self._typical_part = part
        self._surveyed = boxes = fleet.boxes()
        self._roomy = [
            box for box in filter(fleet.room, boxes) if fleet.room(box) >= fleet.footprint(box, part)
        ]
        self._by_count = not boxes or fleet.footprint(boxes[len(boxes) // 2], part) == 1
