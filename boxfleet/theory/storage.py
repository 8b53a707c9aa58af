"""Floors on loss that come from having only so many copies to share out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.theory.arguments import amount, amounts, count, shares
from boxfleet.theory.erlang import erlang_loss
from boxfleet_wire.errors import InputError

# Erlang's recursion takes a step a slot. A title with more demand than this is taken to lose nothing once it
# has a slot a stream, which can only lower the floor.
_MOST_STEPPED_DEMAND = 5000.0
_NEGLIGIBLE_LOSS = 1e-13


def best_value(values: Floats, costs: Floats, budget: float) -> float:
    """The most value that `budget` buys when items can be split: the fractional knapsack."""
    return _buy(values, costs, budget)[0]


def _buy(values: Floats, costs: Floats, budget: float) -> tuple[float, float]:
    """The best value, and the value for its cost of the first item that does not fit (0 if all do)."""
    if costs.sum() <= budget:
        return float(values.sum()), 0.0
    worth = values / costs
    order = np.argsort(-worth)
    spent = np.cumsum(costs[order])
    whole = min(int(np.searchsorted(spent, budget, side="right")), len(order) - 1)
    left = budget - (spent[whole - 1] if whole else 0.0)
    margin = float(worth[order[whole]])
    return float(values[order[:whole]].sum() + left * margin), margin


def shared_copies_floor(weights: Floats, demand: Floats, costs: Floats, budget: float, slots: int) -> float:
    """The least weighted mean of E(demand, slots x copies) over all ways to spend `budget` on copies.

    Each further copy of a title averts less loss than the one before, so the best copies can be picked
    greedily. They are priced a round at a time, and a title drops out once its copies miss the cut.
    """
    heavy = demand > _MOST_STEPPED_DEMAND
    values, prices = [weights[heavy]], [costs[heavy] * demand[heavy] / slots]
    stepped = ~heavy & (demand > 0)
    weights, demand, costs = weights[stepped], demand[stepped], costs[stepped]
    loss = np.ones(len(demand))
    copies, cut = 0, 0.0
    while len(loss):
        before = loss
        for slot in range(copies * slots + 1, (copies + 1) * slots + 1):
            overflow = demand * loss
            loss = overflow / (slot + overflow)
            if slot % 64 == 0 and loss.max() < _NEGLIGIBLE_LOSS:
                break
        loss[loss < _NEGLIGIBLE_LOSS] = 0.0
        copies += 1
        averted = weights * (before - loss)
        values.append(averted)
        prices.append(costs)
        if copies.bit_count() == 1:
            value, price = np.concatenate(values), np.concatenate(prices)
            cut = _buy(value, price, budget)[1]
            kept = value / price >= cut
            values, prices = [value[kept]], [price[kept]]
        going = (loss > 0) & (averted / costs >= cut)
        weights, demand, costs, loss = weights[going], demand[going], costs[going], loss[going]
    return max(0.0, 1 - best_value(np.concatenate(values), np.concatenate(prices), budget))


def fixed_placement_floor(
    popularity: ArrayLike, *, boxes: int, storage: int, slots: int, load: float
) -> float:
    """A floor on the loss of every placement that never changes, for outside viewers.

    Each title is given its holders' slots all to itself, and the boxes x storage copies are shared out
    in the best way. It ignores that titles compete for slots, so `erlang_loss` may be the higher floor.
    """
    weights = shares("popularity", popularity)
    boxes, storage, slots = count("boxes", boxes), count("storage", storage), count("slots", slots)
    demand = weights * amount("load", load, positive=True) * boxes * slots
    return shared_copies_floor(weights, demand, np.ones(len(weights)), boxes * storage, slots)


def large_catalogue_floor(titles_per_box: ArrayLike, demand: ArrayLike, *, storage: int, slots: int) -> float:
    """Lemma 1: the loss that no number of boxes removes when the catalogue grows with the fleet.

    Class i has titles_per_box[i] titles for each box, and each of those has demand[i] streams. Half of
    the titles have few copies. That half is weighted by its least possible share of the requests.
    """
    sizes, rates = amounts("titles_per_box", titles_per_box), amounts("demand", demand)
    storage, slots = count("storage", storage), count("slots", slots)
    if len(sizes) != len(rates):
        raise InputError(f"titles_per_box has {len(sizes)} classes, but demand has {len(rates)}")
    if not (sizes.all() and rates.all()):
        raise InputError("every class needs titles_per_box and demand above 0")
    few_copies = math.ceil(2 * storage / sizes.sum())
    least_share = sizes.sum() / 2 * rates.min() / (sizes @ rates)
    return float(least_share) * erlang_loss(float(rates.min()), few_copies * slots)
