"""Finds the box for a new copy, and the copies that it displaces. It never interrupts a stream.

A copy's price is its worth for the room that it takes. `streams` is always how many streams of the new
copy its box must be able to send at once.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from random import Random

import numpy as np

from tracker.placement.adaptive.area import Area
from tracker.placement.adaptive.demand import DemandModel
from tracker.placement.adaptive.holders import Holders
from tracker.placement.adaptive.markets import Market, Markets
from tracker.placement.adaptive.valuation import Valuation, Values
from tracker.policy import Copy, FleetView, Stream

_CHOICES = 3  # places compared for one copy
_MOST_TRIES = 15
_BARGAIN = 3  # a copy worth this many times what it displaces justifies a wider search, and moves
_BALANCE = 0.05  # worth given up to put a busy title on a quiet box, per stream of each
_NEIGHBOUR_MARGIN = 2  # times the going rate, paid to put a chunk beside its neighbours
_MOST_LOOKED_AT = 64  # copies of one box, or holders of one part


class Evictor:
    def __init__(
        self,
        fleet: FleetView,
        model: DemandModel,
        area: Area,
        holders: Holders,
        valuation: Valuation,
        markets: Markets,
        random: Random,
    ) -> None:
        self._fleet, self._model, self._valuation = fleet, model, valuation
        self._pool, self._stock, self._pressure = area.pool, area.stock, area.pressure
        self._holders, self._markets, self._random = holders, markets, random
        self._last_box: dict[tuple[int, int, int], int] = {}  # by title, rendition and number of the copy
        self._mean_streams = 1.0  # that a box can carry

        # For boxes with many copies, these are worked out once in a round of the samples.
        self._cheapest_on: dict[int, list[int]] = {}
        self._burden_on: dict[int, float] = {}

    def rank(self, values: Values, expected_evictions: int) -> None:
        self._markets.rank(values, expected_evictions + 4 * _MOST_TRIES)
        streams = self._pressure.streams(self._pressure.stream_rate)
        self._mean_streams = streams / (len(self._pool.boxes()) or 1) or 1
        if self._valuation.reviews % self._valuation.stride == 0:
            self._cheapest_on.clear()
            self._burden_on.clear()

    def place(self, part: int, demand: float, limit: float, streams: int) -> Copy | None:
        """A copy in spare room, or one that displaces no more than `limit`, a worth, on a usual box.

        A chunk goes beside its neighbours if that costs little more. A viewer then keeps its room on one
        box from chunk to chunk, and is turned away less often.
        """
        fleet, parts, going_rate = self._fleet, self._model.parts, self._markets.going_rate(part)
        if going_rate > max(limit, 0):
            return None
        market = self._markets.of(part)
        run = fleet.title(part), fleet.rendition(part), self._stock.count[part]
        copy = None
        if (box := self._last_box.get(run)) is not None and fleet.zone(box) == self._valuation.zone:
            most = min(self._limit_on(box, part, demand, limit), going_rate * _NEIGHBOUR_MARGIN)
            copy = self.on_box(box, part, most, streams)
        if copy is None and market.roomy:
            copy = self._in_spare_room(market, part, streams)
        copy = copy or self._in_place_of_cheaper(market, part, demand, limit, streams)
        if copy and parts.cell[part]:
            self._last_box[run] = copy.box
        return copy

    def _limit_on(self, box: int, part: int, demand: float, limit: float) -> float:
        """A copy may displace more on a box with more lanes than usual, since it serves more there."""
        if limit == math.inf or self._holders.are_equal:
            return limit
        usual = self._valuation.worth_adding(part, demand)
        return (
            limit * self._valuation.worth_adding(part, demand, box) / usual if 0 < usual < math.inf else limit
        )

    def _in_spare_room(self, market: Market, part: int, streams: int) -> Copy | None:
        fleet = self._fleet
        candidates = self._some_roomy_boxes(market)
        if streams:
            candidates = chain(
                islice(self._pool.idle_boxes(), 1), candidates, islice(self._pool.idle_boxes(), 1, _CHOICES)
            )
        boxes = (
            box
            for box in candidates
            if self._holders.spare_room(box) >= fleet.footprint(box, part) and self._suits(box, part, streams)
        )
        best = min(islice(boxes, _CHOICES), key=self._strain, default=None)
        return None if best is None else self.on_box(best, part, 0.0, streams)

    def _some_roomy_boxes(self, market: Market) -> Iterator[int]:
        """At random. Those found to be full leave the list."""
        fleet, roomy = self._fleet, market.roomy
        for _ in range(2 * _CHOICES):
            if roomy:
                place = int(self._random.random() * len(roomy))
                box = roomy[place]
                if self._holders.spare_room(box) < fleet.footprint(box, market.small_part):
                    roomy[place] = roomy[-1]
                    roomy.pop()
                yield box

    def on_box(self, box: int, part: int, limit: float, streams: int = 0) -> Copy | None:
        offer = self._clear(box, part, [], 0.0, limit) if self._suits(box, part, streams) else None
        return offer[1] if offer else None

    def _suits(self, box: int, part: int, streams: int) -> bool:
        fleet, needed = self._fleet, self._fleet.slots_needed(box, part)
        has_slots = fleet.free_slots(box) >= streams * needed if streams else fleet.slots(box) >= needed
        return has_slots and part not in fleet.holdings(box) and self._holders.lanes(box, part) > 0

    def _in_place_of_cheaper(
        self, market: Market, part: int, demand: float, limit: float, streams: int
    ) -> Copy | None:
        fleet, valuation, heap, parts = self._fleet, self._valuation, market.cheapest, self._model.parts
        most = limit * parts.title_size[part] if self._markets.by_count else limit
        if heap and heap[0][0] > most:
            return None
        burden = min(demand * fleet.duration(part) / self._model.duration / (self._stock.count[part] + 1), 2)
        offers: list[tuple[float, Copy]] = []
        put_back: list[tuple[float, int]] = []
        # Little hangs on where one chunk goes.
        tries, choices = (_CHOICES, 1) if parts.cell[part] else (_MOST_TRIES, _CHOICES)
        for _ in range(_MOST_TRIES):
            if not heap or heap[0][0] > most or len(offers) >= choices or len(put_back) >= tries:
                break
            old_price, victim = heapq.heappop(heap)
            is_last = self._model.stock.count[victim] == 1
            if not self._stock.count[victim] or (is_last and fleet.stream_count(victim)):
                continue
            boxes = self._some_holders(victim, part)
            if not boxes:
                continue
            worth = valuation.worth_keeping(victim, boxes[0])
            price = worth * parts.title_size[victim] if self._markets.by_count else worth
            if price > 1.2 * old_price:
                heapq.heappush(heap, (price, victim))
                continue
            put_back.append((price, victim))
            for box in boxes:
                if not self._suits(box, part, streams):
                    continue
                if box != boxes[0] and not self._holders.are_equal:
                    worth = valuation.worth_keeping(victim, box)
                limit_here = self._limit_on(box, part, demand, limit)
                if offer := self._displace(box, part, victim, worth, limit_here):
                    forgone = limit - limit_here if limit < math.inf else 0.0
                    relief = self._stock.burden[victim]
                    strain = self._strain(box) - relief - valuation.mean_burden
                    balance = _BALANCE * (burden - relief) * strain / self._pressure.stream_length
                    offers.append((offer[0] + balance + forgone, offer[1]))
        for entry in put_back:
            heapq.heappush(heap, entry)
        if offers:
            return min(offers, key=lambda offer: offer[0])[1]
        if heap and heap[0][0] * _BARGAIN > most:
            return None
        idle = (
            box for box in islice(self._pool.idle_boxes(), _MOST_LOOKED_AT) if part not in fleet.holdings(box)
        )
        for box in islice(idle, _CHOICES):
            if copy := self.on_box(box, part, limit / _BARGAIN, streams):
                return copy
        return None

    def _some_holders(self, victim: int, part: int) -> list[int]:
        """A few of the victim's holders, the slowest first, without any that are too slow for the part."""
        pool, stock, holders = self._pool, self._stock, self._holders
        boxes = list(islice(pool.holders(victim), 5))
        if len(boxes) > 4:
            idlest = pool.idlest_holder(victim)
            boxes = boxes[:3] if idlest is None else [idlest, *boxes[:3]]
        if stock.slowest[victim] < stock.fastest[victim]:
            return sorted((box for box in boxes if holders.lanes(box, part)), key=holders.speed)
        return boxes

    def _displace(
        self, box: int, part: int, victim: int, worth: float, limit: float
    ) -> tuple[float, Copy] | None:
        fleet, sizes = self._fleet, self._model.parts.size
        if fleet.room(box) >= fleet.footprint(box, part):
            return 0.0, Copy(box, part)
        cost = worth * sizes[victim] / sizes[part]
        streams = [stream for stream in fleet.streams_on(box) if stream.part == victim]
        if streams:
            fits = fleet.room(box) + fleet.footprint(box, victim) >= fleet.footprint(box, part)
            moves = self._hand_over(streams) if fits and cost * _BARGAIN < limit < math.inf else None
            return (cost + limit / _BARGAIN, Copy(box, part, (victim,), None, moves)) if moves else None
        return self._clear(box, part, [victim], cost, limit)

    def _clear(
        self, box: int, part: int, victims: list[int], cost: float, limit: float
    ) -> tuple[float, Copy] | None:
        """Add the box's cheapest idle copies to `victims` until the part fits. Costs are in its worth."""
        fleet, sizes = self._fleet, self._model.parts.size
        lacking = fleet.footprint(box, part) - fleet.room(box) - sum(fleet.footprint(box, v) for v in victims)
        if lacking > 0:
            busy = {stream.part for stream in fleet.streams_on(box)}.union(victims)
            for held in chain(self._holders.stranded[box], self._by_price(box)):
                if held not in busy and box in fleet.holders(held):
                    busy.add(held)
                    victims.append(held)
                    cost += self._valuation.worth_keeping(held, box) * sizes[held] / sizes[part]
                    lacking -= fleet.footprint(box, held)
                    if lacking <= 0 or cost > limit:
                        break
        # A preheated copy is worth infinitely much, and so is a relay.
        return (cost, Copy(box, part, victims)) if lacking <= 0 and math.inf > cost <= limit else None

    def _by_price(self, box: int) -> list[int]:
        """The box's cheapest copies, as they were last valued, but for the stranded ones."""
        parts, held = self._model.parts, self._fleet.holdings(box)
        known = self._cheapest_on.get(box)
        while known and known[0] not in held:
            del known[0]
        if known and len(known) > _MOST_LOOKED_AT // 2:
            return known
        for part in held if len(held) <= _MOST_TRIES else ():
            self._valuation.worth_keeping(part, box)
        copies = np.fromiter(held, np.int64, len(held))
        lanes = self._holders.lanes_of(box, copies)
        copies, lanes = copies[lanes > 0], lanes[lanes > 0]
        worths = self._stock.read(self._stock.worth, copies)
        prices = worths * lanes * (parts.title_sizes[copies] if self._markets.by_count else 1)
        known = list(copies[prices.argsort(kind="stable")].tolist())
        if len(held) > _MOST_LOOKED_AT:
            self._cheapest_on[box] = known[:_MOST_LOOKED_AT]
        return known

    def _hand_over(self, streams: Sequence[Stream]) -> list[tuple[Stream, int]] | None:
        """Room on another holder in the zone for each of one copy's streams."""
        fleet, part = self._fleet, streams[0].part
        others = (box for box in islice(self._pool.holders(part), _MOST_LOOKED_AT) if box != streams[0].box)
        slots = (box for box in others for _ in range(fleet.free_slots(box) // fleet.slots_needed(box, part)))
        moves = [(stream, box) for stream, box in zip(streams, slots, strict=False) if stream.movable]
        return moves if len(moves) == len(streams) else None

    def _strain(self, box: int) -> float:
        """The streams that the box should expect, less a little for each slot free now, in average boxes."""
        fleet = self._fleet
        expected = self._burden_on.get(box)
        if expected is None:
            held = fleet.holdings(box)
            expected = sum(map(self._stock.burden.__getitem__, held))
            if len(held) > _MOST_LOOKED_AT:
                self._burden_on[box] = expected
        slots = fleet.slots(box)
        streams = slots / self._pressure.stream_rate if fleet.uplink(box) else slots
        return (expected / (streams or 1) - fleet.free_slots(box) / slots / 4) * self._mean_streams
