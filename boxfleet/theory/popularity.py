"""The paper's two distributions: of requests over titles, and of a box's holdings."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from boxfleet.arrays import Floats
from boxfleet.theory.arguments import amount, count, shares
from boxfleet.workload.requests import zipf_shares
from boxfleet_wire.errors import InputError

_MOST_HOLDINGS = 200_000  # each is a Python set


def zipf_popularity(titles: int, zipf: float = 0.8, zipf_shift: float = 0.0) -> Floats:
    """Each title's share of requests, in proportion to (zipf_shift + rank) ** -zipf."""
    return zipf_shares(count("titles", titles), amount("zipf", zipf), amount("zipf_shift", zipf_shift))


def product_law(popularity: ArrayLike, storage: int) -> dict[frozenset[int], float]:
    """Proportional-to-product placement: the chance of each set of `storage` titles, by enumeration."""
    weights, storage = shares("popularity", popularity), count("storage", storage)
    wanted = np.flatnonzero(weights).tolist()
    if storage > len(wanted):
        raise InputError(f"storage is {storage}, but only {len(wanted)} titles have any popularity")
    if math.comb(len(wanted), storage) > _MOST_HOLDINGS:
        raise InputError(
            f"there are more than {_MOST_HOLDINGS:,} ways to choose {storage} of {len(wanted)} titles: "
            "too many to list"
        )
    holdings = list(itertools.combinations(wanted, storage))
    logs = np.log(weights[np.array(holdings)]).sum(axis=1)
    chances = shares("popularity", np.exp(logs - logs.max()))
    return dict(zip(map(frozenset, holdings), chances.tolist(), strict=True))
