"""The floor on cost, which is the origin load plus a price for the bytes that cross between zones.

What a zone does not hold must enter it, from the origin or from another zone. At a price p of at most 1, the
cost is therefore at least p times all that enters the zones, plus 1 - p times the origin load. A higher price
makes nothing cheaper, so the floor at 1 holds for it too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from boxfleet.arrays import Floats
from boxfleet.theory.floors import counted_viewings, fleet_room, floors, is_steady, origin_floor
from boxfleet.theory.ladders import SteadyItems, counted_reads, room_for_chunks, steady_chunks, uplink_floor
from boxfleet.theory.zone_prices import good_prices, least_misses, sample_of
from boxfleet.workload.prepare import Prepared
from boxfleet.workload.reads import ChunkTable
from boxfleet.workload.renditions import rendition_shares
from boxfleet.workload.viewings import mean_hold_s
from boxfleet.workload.zones import popularity_by_zone
from tracker.core import Capacity

_Boxes = Sequence[Capacity]


def cost_floor(prepared: Prepared) -> float | None:
    """The best lower bound on the mean cost of a scenario with zones, or None where nothing is proved."""
    scenario = prepared.scenario
    same_viewers = prepared.has_recorded_zones and not scenario.flash_crowds
    if is_steady(scenario) or scenario.runs == 1 or same_viewers:
        return least_cost(prepared)
    return origin_floor(prepared)


def least_cost(prepared: Prepared) -> float | None:
    """The bound for one run: in the long run if demand is steady, else for just these requests."""
    scenario = prepared.scenario
    origin = max(floors(prepared, by_bytes=True).values(), default=None)
    price = min(scenario.crossing_cost, 1)
    boxes: dict[str, list[Capacity]] = {zone.name: [] for zone in scenario.zones}
    for box in prepared.boxes:
        boxes[box.zone].append(box)
    if not is_steady(scenario):
        found = price * sum(_entering(prepared, list(boxes.values()))) + (1 - price) * (origin or 0)
    elif origin is None:
        return None
    else:
        found = _steady(prepared, list(boxes.values()), price, origin)
    return max(round(found, 12), origin or 0)


def _steady(prepared: Prepared, boxes: Sequence[_Boxes], price: float, origin: float) -> float:
    """The cost of the best copies for the true demand, where what enters a zone is also at least what its
    boxes cannot send, and the origin load is at least `origin`."""
    items, all_rooms = _items_and_rooms(prepared, boxes)
    has_room, zone_rooms = all_rooms > 0, all_rooms[all_rooms > 0]
    if not has_room.any():
        return origin

    def popularities() -> Iterator[Floats]:
        common = prepared.popularity if prepared.common_popularity is None else prepared.common_popularity
        return popularity_by_zone(prepared.scenario, common)

    unsent = np.array([_unsent(prepared, *zone) for zone in zip(boxes, popularities(), strict=True)])
    without_room = sum(
        max(float(items.misses(popularity).sum()), short)
        for popularity, short in compress(zip(popularities(), unsent, strict=True), ~has_room)
    )
    least = np.array([(1 - price) * origin, *price * unsent[has_room]])

    def rows(of: SteadyItems, weights: Floats) -> Iterator[Floats]:
        yield weights[0] * (1 - price) * of.misses(prepared.popularity)
        for weight, popularity in zip(weights[1:], compress(popularities(), has_room), strict=True):
            yield weight * price * of.misses(popularity)

    places, counts = sample_of(items.misses(prepared.popularity), items.rooms, len(zone_rooms))
    sample = items.take(places)
    misses = np.array(list(rows(sample, np.ones(len(least))))) * counts
    prices, trust = good_prices(misses, sample.rooms * counts, zone_rooms, least)
    all_rows = rows(items, trust)
    with_room = least_misses(next(all_rows), all_rows, items.rooms, zone_rooms, prices) + (1 - trust) @ least
    return float(max(with_room, least.sum()) + price * without_room)


def _items_and_rooms(prepared: Prepared, boxes: Sequence[_Boxes]) -> tuple[SteadyItems, Floats]:
    """What can be stored, and each zone's room for it."""
    if prepared.workload.stretches is not None:
        items = steady_chunks(prepared, ChunkTable(prepared))
        return items, np.array([room_for_chunks(prepared, own) for own in boxes])
    titles, sizes = np.arange(len(prepared.sizes)), prepared.sizes
    items = SteadyItems(
        titles, fleet_room(prepared)[0], sizes / (prepared.popularity @ sizes), np.zeros(len(sizes))
    )
    return items, np.array([fleet_room(prepared, own)[1] for own in boxes])


def _unsent(prepared: Prepared, boxes: _Boxes, popularity: Floats) -> float:
    """The share of all demand that is of one zone, and more than that zone's boxes can send."""
    if prepared.scenario.mode == "p2p" or not popularity.any():
        return 0.0
    ladders = prepared.ladders
    holds = mean_hold_s(prepared.scenario, prepared.durations, ladders)
    sizes = ladders.rates * rendition_shares(prepared.scenario, ladders) * holds[ladders.titles]
    watched = popularity[ladders.titles] * sizes
    share = float(watched.sum() / (prepared.popularity[ladders.titles] @ sizes))
    return share * (uplink_floor(prepared, watched, boxes, share) if boxes else 1)


def _entering(prepared: Prepared, boxes: Sequence[_Boxes]) -> Iterator[float]:
    """For each zone, what it would take from the origin as a fleet of its own, over all that is watched."""
    workload = prepared.workload
    assert workload.zones is not None
    if workload.stretches is None:
        viewings, sizes = counted_viewings(prepared)
    else:
        reads, _ = counted_reads(prepared, ChunkTable(prepared))
        viewings, sizes = reads.viewings, reads.sizes(prepared.ladders)
    watched = np.bincount(workload.zones[viewings] + 1, sizes)[1:]  # without the viewers in no zone
    for place in np.flatnonzero(watched).tolist():
        alone = replace(prepared, boxes=boxes[place], workload=workload.take(workload.zones == place))
        floor = max(floors(alone, by_bytes=True).values(), default=0) if alone.boxes else 1
        yield floor * float(watched[place] / sizes.sum())
