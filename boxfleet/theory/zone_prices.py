"""The least that misses cost when each zone has only so much room, and the fleet has what any zone has.

That is a linear program, and this solves its dual. Each zone's room gets a price, and each item then chooses
its copies alone. Any prices give a lower bound, so the search for good ones may be rough and use a sample.
"""

from collections.abc import Iterable

import numpy as np

from boxfleet.arrays import Floats, Ints

_SAMPLED = 2000  # items, at most
_SAMPLED_COPIES = 200_000  # items times zones, at most
_STEPS = np.geomspace(1, 0.002, 200)  # how far a price may move in each round, on a scale of logarithms


def sample_of(misses: Floats, rooms: Floats, zones: int) -> tuple[Ints, Floats]:
    """Some items, and how many times its own room each stands for. The best items stand for the fewest."""
    order = np.argsort(-misses / rooms)
    count = min(_SAMPLED, _SAMPLED_COPIES // zones)
    edges = np.unique(np.geomspace(1, len(order) + 1, count).round().astype(np.int64)) - 1
    sample = order[(edges[:-1] + edges[1:] - 1) // 2]
    return sample, np.add.reduceat(rooms[order], edges[:-1]) / rooms[sample]


def good_prices(misses: Floats, rooms: Floats, zone_rooms: Floats, least: Floats) -> tuple[Floats, Floats]:
    """The price of each zone's room, and how far each row's loss is to be judged by its misses.

    `misses` has a column for each item. Its first row is what the item costs if no zone has it, and each
    further row what it costs if that zone lacks it. `least` is what each row loses whatever is stored.
    """
    worth, totals = misses / rooms, np.maximum(misses.sum(axis=1), 1e-30)
    prices, trust = np.full(len(zone_rooms), totals.sum() / rooms.sum()), np.ones(len(misses))
    highest, best = -np.inf, (prices, trust)
    for step in _STEPS:
        fleet, *zones = trust[:, None] * misses
        bound = least_misses(fleet, zones, rooms, zone_rooms, prices) + float((1 - trust) @ least)
        if bound > highest:
            highest, best = bound, (prices, trust)

        held = _chosen_copies(trust[:, None] * worth, prices, step)
        prices = prices * _factors(held[1:] @ rooms, zone_rooms) ** step
        lost = totals - np.einsum("ij,ij->i", held, misses)
        trust = np.minimum(trust * _factors(lost, least) ** step, 1)
    return best


def _factors(found: Floats, allowed: Floats) -> Floats:
    """The one over the other, but never so far from 1 that a single round could undo the search."""
    return np.clip((found + 1e-12) / (allowed + 1e-15), 0.2, 5)


def _chosen_copies(worth: Floats, prices: Floats, softness: float) -> Floats:
    """By row and item, whether it is held. A lone copy is spread over the zones that are nearly the best."""
    gains = worth[1:] - prices[:, None]
    best = gains.max(axis=0)
    held = np.vstack([worth[0] + best > 0, gains > 0]).astype(float)
    lone = np.flatnonzero((best <= 0) & (held[0] > 0))
    nearly = softness * prices[gains[:, lone].argmax(axis=0)]
    liking = np.exp(np.maximum((gains[:, lone] - best[lone]) / nearly, -50))
    held[1:, lone] = liking / liking.sum(axis=0)
    return held


def least_misses(
    fleet: Floats, zones: Iterable[Floats], rooms: Floats, zone_rooms: Floats, prices: Floats
) -> float:
    """No placement that fits loses less. `fleet` and `zones` are the rows of misses, as for `good_prices`."""
    paid, cheapest_copy = -float(prices @ zone_rooms), fleet.copy()
    for misses, price in zip(zones, prices, strict=True):
        rent = price * rooms
        own = np.minimum(misses, rent)  # the zone misses the item or holds it, whichever is cheaper
        paid += float(own.sum())
        np.minimum(cheapest_copy, rent - own, out=cheapest_copy)  # and so does the fleet
    return paid + float(cheapest_copy.sum())
