"""The paper's Theorem 2: the best placement for p2p mode in the limit of many boxes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def hot_warm_cold_shares(popularity: ArrayLike, storage: int, load: float) -> NDArray[np.float64]:
    """The share of boxes that should hold each title, in the order given.

    The `storage` - 1 most popular titles are on every box. The last place goes to the next ones, a share
    r / (1 + r) each, where r is the title's load. If that leaves boxes over, which the theorem does not
    foresee, they go to the most popular of those titles, where a copy saves the most uploads.
    """
    weights = np.asarray(popularity, dtype=np.float64)
    ranked = np.argsort(-weights, kind="stable")
    shares = np.zeros(len(weights))
    if storage >= len(weights):
        return shares + 1
    if storage < 1:
        return shares
    shares[ranked[: storage - 1]] = 1
    rest = ranked[storage - 1 :]
    loads = load * weights[rest] / weights.sum()
    shares[rest] = np.diff(np.minimum(np.cumsum(loads / (1 + loads)), 1), prepend=0)
    shares[rest[0]] += max(0.0, 1 - shares[rest].sum())
    return shares
